"""Propensities and weights on the executors."""

from dataclasses import dataclass, replace

import numpy as np

from hor_spark.engine.block import Block
from hor_spark.engine.keys import Purpose, mix, uniform
from hor_spark.nuisance.scorer import TreeSum, additive
from hor_spark.stats.cells import Array

FOLDS = 3  # for cross-fitting: a row's propensity comes from a model of the other folds
LARGEST_WEIGHT = 50.0  # an arm's propensity counts as at least a fiftieth of its share of all rows
STEPS = 255  # points of the grid on which log(propensity / share) is stored, to fit one byte
STEP = 0.05  # that grid's spacing, which resolves a propensity to about 5%


def assign_folds(seed: int, block: Block) -> Block:
    """Add each row's cross-fitting `fold` to the block, by hashing its cluster or its key."""
    fold = (uniform(block.units[0], seed, Purpose.FOLD) * FOLDS).astype(np.uint8)
    if not block.holds_many_units:
        return block.with_columns(fold=fold)
    # A row with a count is divided among the folds. In a single fold, all rows with its values
    # could be missing from the model that predicts them.
    repeated = block.take(np.repeat(np.arange(len(block)), FOLDS))
    offset = np.tile(np.arange(FOLDS, dtype=np.uint8), len(block))
    return replace(repeated, bins=np.ascontiguousarray(repeated.bins)).with_columns(
        fold=(np.repeat(fold, FOLDS) + offset) % FOLDS,
        count=(repeated["count"] + offset) // FOLDS,
        key=mix(repeated["key"], offset),
    )


@dataclass(frozen=True)
class Propensity:
    """A multinomial logit: one term for each confounder, plus boosted trees for interactions."""

    table: Array  # [confounder, bin, arm]
    trees: dict[int, TreeSum]  # by arm

    def __call__(self, bins: Array) -> Array:
        logits = additive(self.table, bins)
        for arm, trees in self.trees.items():
            logits[:, arm] += trees(bins)
        odds = np.exp(logits - logits.max(axis=1, keepdims=True))
        return odds / odds.sum(axis=1, keepdims=True)


@dataclass(frozen=True)
class Weigher:
    """Multiplies each row's weight by its arm's share of all rows over its propensity for that arm.

    The factor is corrected by `tilt` and capped at `LARGEST_WEIGHT`. The original weight is kept in
    `given_weight`, so a second call replaces the factor and does not compound it.
    """

    columns: Array  # the confounders' indices in a block's bins
    models: tuple[Propensity, ...]  # each learned without its fold
    shares: Array  # [arm]
    tilt: Array  # [confounder, bin, arm], added to the log weight

    def __call__(self, block: Block) -> Block:
        bins, arms = block.bins[self.columns], len(self.shares)
        ratio = np.empty((bins.shape[1], arms))
        for fold, model in enumerate(self.models):
            rows = block["fold"] == fold
            ratio[rows] = model(np.ascontiguousarray(bins[:, rows])) / self.shares
        log_ratio = np.log(np.maximum(ratio, 1e-300))
        at_row_arm = np.arange(len(ratio)), block.arm(arms)
        log_weight = (additive(self.tilt, bins) - log_ratio)[at_row_arm]
        given_weight = block.get("given_weight", block.weights)
        grid = np.clip(np.rint(log_ratio.T / STEP) + STEPS // 2, 0, STEPS - 1)
        return block.with_columns(
            given_weight=given_weight,
            weight=given_weight * np.exp(np.minimum(log_weight, np.log(LARGEST_WEIGHT))),
            propensity=np.ascontiguousarray(grid, dtype=np.uint8),
        )

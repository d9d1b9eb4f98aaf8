"""Propensities and weights on the executors."""

from dataclasses import dataclass, replace

import numpy as np

from hor_spark.engine.block import Block
from hor_spark.engine.keys import Purpose, mix, uniform
from hor_spark.nuisance.scorer import TreeSum, additive
from hor_spark.stats.cells import Array

FOLDS = 3
LARGEST_WEIGHT = 50.0  # an arm's propensity counts as at least a fiftieth of its share of all rows
STEPS, STEP = 255, 0.05  # the grid on which log(propensity / share) is reported


def assign_folds(seed: int, block: Block) -> Block:
    """Return the block with each row's fold."""
    fold = (uniform(block.units[0], seed, Purpose.FOLD) * FOLDS).astype(np.uint8)
    if not block.holds_many_units:
        return block.with_columns(fold=fold)
    # The rows behind a count are dealt out: together, they would be missing from their own model.
    dealt = block.take(np.repeat(np.arange(len(block)), FOLDS))
    turn = np.tile(np.arange(FOLDS, dtype=np.uint8), len(block))
    return replace(dealt, bins=np.ascontiguousarray(dealt.bins)).with_columns(
        fold=(np.repeat(fold, FOLDS) + turn) % FOLDS,
        count=(dealt["count"] + turn) // FOLDS,
        key=mix(dealt["key"], turn),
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
    """Multiplies a block's weights by its arm's share over its cross-fitted propensity."""

    columns: Array  # the confounders' places among the bins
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
        own = np.arange(len(ratio)), block.arm(arms)
        log_weight = (additive(self.tilt, bins) - log_ratio)[own]
        given = block.get("given_weight", block.weights)
        grid = np.clip(np.rint(log_ratio.T / STEP) + STEPS // 2, 0, STEPS - 1)
        return block.with_columns(
            given_weight=given,
            weight=given * np.exp(np.minimum(log_weight, np.log(LARGEST_WEIGHT))),
            propensity=np.ascontiguousarray(grid, dtype=np.uint8),
        )

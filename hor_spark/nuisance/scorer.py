"""Evaluating nuisance models on the executors, as flat trees over bins, without scikit-learn."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from hor_spark.engine.block import Block, score_steps
from hor_spark.engine.kernels import leaves
from hor_spark.model.router import Router
from hor_spark.stats.cells import Array

COARSE_STEPS = 1_000  # imputed probabilities are rounded to 0.001, so rows can be counted by them


def additive(table: Array, bins: Array) -> Array:
    """Evaluate additive models: sum each row's terms over the columns. Returns [row, model].

    `table` [column, bin, model] holds the terms, and `bins` [column, row] selects them.
    """
    total = np.zeros((bins.shape[1], table.shape[-1]))
    for by_bin, row_bins in zip(table, bins, strict=True):
        total += by_bin[row_bins]
    return total


def logistic_steps(table: Array, base: Array, block: Block) -> Array:
    """Return the probabilities [model, row] of additive logistic models, as integers.

    They are in steps of 1/`COARSE_STEPS`. `base` is the intercept; see `additive` for `table`.
    """
    chance = 1 / (1 + np.exp(-base - additive(table, block.bins)))
    return np.ascontiguousarray(np.rint(chance.T * COARSE_STEPS), dtype=np.uint16)


@dataclass(frozen=True)
class TreeSum:
    """A sum of decision trees. Called on bins [feature, row], it adds up each row's leaf values."""

    router: Router
    values: Array  # [node]

    @classmethod
    def of(cls, trees: Sequence[Any], encoding: Array, value: Callable[[Array], float]) -> Self:
        """Convert fitted scikit-learn trees, which saw each bin as `encoding[feature, bin]`.

        `value` maps a node's entry in scikit-learn's `tree_.value` to the number to add up.
        """
        roots, feature, goes_right, values = [], [], [], []
        child: list[int] = []
        for tree in (model.tree_ for model in trees):
            root = len(child)
            roots.append(root)
            order = [0]  # breadth first, which makes siblings neighbours
            for position, node in enumerate(order):
                is_leaf = tree.children_left[node] < 0
                feature.append(max(tree.feature[node], 0))
                child.append(root + (position if is_leaf else len(order)))
                goes_right.append((encoding[feature[-1]] > tree.threshold[node]) & ~is_leaf)
                values.append(value(tree.value[node, 0]))
                if not is_leaf:
                    order += [tree.children_left[node], tree.children_right[node]]
        router = Router(
            roots=np.array(roots, dtype=np.int32),
            feature=np.array(feature, dtype=np.int32),
            child=np.array(child, dtype=np.int32),
            goes_right=np.array(goes_right, dtype=np.uint8),
            depth=max((model.tree_.max_depth for model in trees), default=0),
        )
        return cls(router, np.array(values))

    def __call__(self, bins: Array) -> Array:
        total = np.zeros(bins.shape[1])
        for tree in range(len(self.router.roots)):
            total += self.values[leaves(self.router, bins, tree)]
        return total


@dataclass(frozen=True)
class Scorer:
    """Predicts the score, a row's probability of a discount had it been bought.

    The score is `base` plus the output of `trees`, passed through the logistic function or else
    clipped to [0, 1]. Called on a block, the scorer adds the column `score`.
    """

    trees: Callable[[Array], Array]
    base: float = 0.0
    logistic: bool = False

    def predict(self, bins: Array) -> Array:
        total = self.base + self.trees(bins)
        return 1 / (1 + np.exp(-total)) if self.logistic else np.clip(total, 0, 1)

    def __call__(self, block: Block) -> Block:
        return block.with_columns(score=score_steps(self.predict(block.bins)))

"""A forest's little bags (Athey, Tibshirani and Wager): which rows grow a tree, and which fill it.

A bag is a random half of the rows, and `BAG_TREES` trees share it. Each of them halves the bag
again: one part chooses its splits, and the other gives its leaves' sums. So a leaf's noise never
chose that leaf, and the bags' disagreement tells the forest's sampling error.

Bags take whole clusters. With two cluster columns, a row is in a bag only if both its clusters are.
"""

from dataclasses import dataclass
from functools import reduce

import numpy as np

from hor_spark.engine.block import Block
from hor_spark.engine.draws import RowSubset
from hor_spark.engine.kernels import kernels
from hor_spark.engine.keys import Purpose, mix, stream, uniform
from hor_spark.stats.cells import Array

BAG_TREES = 4


def unit_share(columns: int) -> float:
    """Return the share of each cluster column's values that puts half of the rows into a bag."""
    return 0.5 ** (1 / max(columns, 1))


@dataclass(frozen=True)
class Bags(RowSubset):
    """The rows that choose each tree's splits; or, if it `fills`, those that give its sums."""

    fills: bool = False

    def copies(self, block: Block, tree: int) -> Array:
        rows = self.rows(block)
        if block.holds_many_units:
            bag = self._half_of(block[self.name], block, Purpose.BAG, tree // BAG_TREES)
            filling = self._half_of(bag, block, Purpose.HONESTY, tree)
            return filling if self.fills else bag - filling
        filling = self._drawn(reduce(mix, block.units), 0.5, Purpose.HONESTY, tree)
        taken = self._in_bag(block, tree).min(axis=0) & (filling if self.fills else 1 - filling)
        return taken if rows is None else rows.astype(np.int64) * taken

    def left_out(self, block: Block, tree: int) -> Array:
        """Return the rows of which the tree saw nothing, not even through a shared cluster."""
        if block.holds_many_units:
            rows = block[self.name]
            return self._half_of(rows, block, Purpose.BAG, tree // BAG_TREES) == 0
        return self._in_bag(block, tree).max(axis=0) == 0

    def _in_bag(self, block: Block, tree: int) -> Array:
        """Return 1 for each of the row's units that the tree's bag holds: uint8 [column, row]."""
        share, first = unit_share(len(block.units)), 2 * (tree // BAG_TREES)
        columns = enumerate(block.units, first)
        return np.stack([self._drawn(keys, share, Purpose.BAG, n) for n, keys in columns])

    def _drawn(self, keys: Array, share: float, purpose: Purpose, number: int) -> Array:
        threshold = np.array([(1 - share) * 2.0**32], dtype=np.uint32)
        return kernels().count_thresholds(keys, stream(self.seed, purpose, number), threshold)

    def _half_of(self, rows: Array, block: Block, purpose: Purpose, number: int) -> Array:
        from scipy.stats import binom

        draw = uniform(block.units[0], self.seed, purpose, number)
        return np.maximum(binom.ppf(draw, rows, 0.5), 0).astype(np.int64)

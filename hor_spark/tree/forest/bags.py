"""A forest's little bags (Athey, Tibshirani and Wager): which rows each tree uses, and how.

A bag is a random half of the rows, and `BAG_TREES` trees share it. Each of them halves the bag
again: one part chooses its splits, and the other fills its leaves with sums ("honesty"). So no
leaf is estimated from the rows that chose it, and the variance between bags measures the forest's
sampling error.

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

BAG_TREES = 4  # trees that share a bag: at least 2, to tell their own noise from the bag's


def unit_share(columns: int) -> float:
    """Return the share of each cluster column's values that puts half of the rows into a bag."""
    return 0.5 ** (1 / max(columns, 1))


@dataclass(frozen=True)
class Bags(RowSubset):
    """Selects the half of a tree's bag that chooses splits or, with `fills`, the other half."""

    fills: bool = False

    is_sparse = True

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
        """Return a mask of the tree's out-of-bag rows, which share no cluster with its bag."""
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
        """Return 1 for a random `share` of the keys, and 0 for the others."""
        threshold = np.array([(1 - share) * 2.0**32], dtype=np.uint32)
        return kernels().count_thresholds(keys, stream(self.seed, purpose, number), threshold)

    def _half_of(self, rows: Array, block: Block, purpose: Purpose, number: int) -> Array:
        """Draw half of the independent rows that each row stands for: Binomial(rows, 1/2)."""
        from scipy.stats import binom

        draw = uniform(block.units[0], self.seed, purpose, number)
        return np.maximum(binom.ppf(draw, rows, 0.5), 0).astype(np.int64)

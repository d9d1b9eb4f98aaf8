"""A forest's little bags (Athey, Tibshirani and Wager): which rows each tree uses, and how.

A bag is a random half of the rows, and `BAG_TREES` trees share it. Each of them halves the bag
again: one part chooses its splits, and the other fills its leaves with sums ("honesty"). So no
leaf is estimated from the rows that chose it, and the variance between bags measures the forest's
sampling error.

Bags take whole clusters. With two cluster columns, a row is in a bag only if both its clusters are.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import reduce
from itertools import groupby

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
        if block.holds_many_units:
            bag = self._half_of(block[self.name], block, Purpose.BAG, tree // BAG_TREES)
            filling = self._half_of(bag, block, Purpose.HONESTY, tree)
            return filling if self.fills else bag - filling
        ((_, rows, counts),) = self.listed(block, [tree])
        taken = np.zeros(len(block), dtype=np.uint8)
        taken[rows] = 1
        return taken if counts is None else counts.astype(np.int64) * taken

    def listed(
        self, block: Block, trees: Iterable[int]
    ) -> Iterator[tuple[int, Array, Array | None]]:
        if block.holds_many_units:
            yield from super().listed(block, trees)
            return
        keys = reduce(mix, block.units)
        for bag, its_trees in groupby(trees, lambda tree: tree // BAG_TREES):
            in_bag = self._drawn_for(block, bag, is_in=True)
            for tree in its_trees:
                rows = self._drawn(keys, in_bag, 0.5, Purpose.HONESTY, tree, self.fills)
                yield tree, rows, self.rows(block)

    def left_out(self, block: Block, tree: int) -> Array:
        """Return a mask of the tree's out-of-bag rows, which share no cluster with its bag."""
        if block.holds_many_units:
            rows = block[self.name]
            return self._half_of(rows, block, Purpose.BAG, tree // BAG_TREES) == 0
        is_left_out = np.zeros(len(block), dtype=bool)
        is_left_out[self._drawn_for(block, tree // BAG_TREES, is_in=False)] = True
        return is_left_out

    def _drawn_for(self, block: Block, bag: int, is_in: bool) -> Array:
        """Return the indices of the rows whose units are all in the bag, or all outside it."""
        share, rows = unit_share(len(block.units)), np.arange(len(block))
        for number, keys in enumerate(block.units, 2 * bag):
            rows = self._drawn(keys, rows, share, Purpose.BAG, number, is_in)
        return rows

    def _drawn(
        self, keys: Array, rows: Array, share: float, purpose: Purpose, number: int, is_in: bool
    ) -> Array:
        """Return those `rows` whose keys are in a random `share` of all keys, or the others."""
        salt, threshold = stream(self.seed, purpose, number), int((1 - share) * 2.0**32)
        return kernels().drawn_rows(keys, rows, salt, threshold, is_in)

    def _half_of(self, rows: Array, block: Block, purpose: Purpose, number: int) -> Array:
        """Draw half of the independent rows that each row stands for: Binomial(rows, 1/2)."""
        from scipy.stats import binom

        draw = uniform(block.units[0], self.seed, purpose, number)
        return np.maximum(binom.ppf(draw, rows, 0.5), 0).astype(np.int64)

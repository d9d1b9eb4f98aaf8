"""A forest's effects for rows: sum the leaves' cell shares, then take the effect of the sums.

Averaging the trees' ratios would be wrong, because ratios are not collapsible.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np
import pyarrow as pa

from hor_spark.engine.block import BLOCK_ROWS, Block
from hor_spark.engine.kernels import kernels, leaves
from hor_spark.engine.keys import mix
from hor_spark.model.bins import Feature
from hor_spark.model.forest import Forest
from hor_spark.model.router import Router
from hor_spark.stats.cells import Array
from hor_spark.stats.equation import Equation
from hor_spark.tree.forest.bags import BAG_TREES, Bags

_CELLS_AT_ONCE = 1 << 20  # array elements per batch of rows, which bounds memory
_PROBE_ROWS = 2_000  # synthetic rows from which the intervals' shrinkage is estimated

# Gives a mask of the rows that may use a tree. It is the same for all trees of a bag.
TreeMask = Callable[[int], Array]


@dataclass(frozen=True)
class Ensemble:
    """A fitted forest in the form that executors apply."""

    router: Router
    shares: Array
    equation: Equation  # it reads sums of the shares
    features: tuple[Feature, ...]
    bias_factors: tuple[float, ...] = (1.0,)  # on the rows' variances, by treated arm

    @classmethod
    def of(cls, forest: Forest, equation: Equation) -> Self:
        return cls(*forest.flat(), equation, forest.features, forest.bias_factors or (1.0,))

    def values(self, bins: Array, mask: TreeMask | None = None) -> Array:
        """Return effects [row, treated arm] for `bins` [feature, row]. Ratios are logs.

        `mask` selects the rows that each tree predicts, such as its out-of-bag rows. Without it,
        every tree predicts every row.
        """
        return self.applied(self.point, bins, mask)

    def applied(
        self, function: Callable[[Array], Array], bins: Array, mask: TreeMask | None = None
    ) -> Array:
        """Apply `function` to each row's leaf shares, summed over the trees: [row, *cell].

        `mask` is as in `values`.
        """
        trees, shares = len(self.router.roots), self.shares.reshape(len(self.shares), -1)
        step, results = min(max(1, _CELLS_AT_ONCE // shares.shape[1]), BLOCK_ROWS), []
        masks = {first: mask(first) for first in range(0, trees, BAG_TREES)} if mask else {}
        for first_row in range(0, max(bins.shape[1], 1), step):
            batch = np.ascontiguousarray(bins[:, first_row : first_row + step])
            total, rows = np.zeros((batch.shape[1], shares.shape[1])), np.arange(batch.shape[1])
            for tree in range(trees):
                if tree in masks:
                    rows = np.flatnonzero(masks[tree][first_row : first_row + step])
                kernels().add_rows(shares, leaves(self.router, batch, tree, rows), rows, total)
            results.append(function(total.reshape(-1, *self.shares.shape[1:])))
        return np.concatenate(results)

    def routed(self, bins: Array) -> Iterator[tuple[slice, Array]]:
        """Yield (slice of rows, their leaves [tree, row]), in batches that bound memory."""
        trees = range(len(self.router.roots))
        step = max(1, _CELLS_AT_ONCE // max(self.shares[0].size, len(trees)))
        for first in range(0, max(bins.shape[1], 1), step):
            batch = np.ascontiguousarray(bins[:, first : first + step])
            by_tree = np.array([leaves(self.router, batch, tree) for tree in trees])
            yield slice(first, first + step), by_tree

    def summed(self, by_tree: Array) -> Array:
        """Add up the shares of each row's leaves [tree, row] to [row, *cell], skipping any −1."""
        flat = self.shares.reshape(len(self.shares), -1)
        total = np.zeros((by_tree.shape[1], flat.shape[1]))
        for leaf in by_tree:
            kernels().add_rows(flat, leaf, np.arange(len(leaf)), total)
        return total.reshape(-1, *self.shares.shape[1:])

    def point(self, sums: Array) -> Array:
        """Return the effects [..., treated arm] from summed shares."""
        return self.equation.point(self.equation.completed(sums))

    def probe(self) -> Array:
        """Return bins [feature, row] of synthetic rows, uniform over each feature's bins."""
        keys = np.arange(_PROBE_ROWS, dtype=np.uint64)
        drawn = [mix(keys, j) % np.uint64(feature.size) for j, feature in enumerate(self.features)]
        return np.array(drawn, dtype=np.uint8).reshape(-1, _PROBE_ROWS)

    def edges(self, count: int) -> Array:
        """Return `count` evenly spaced quantiles of the leaves' effects: [treated arm, edge].

        They serve as bin edges for the rows' effects, whose range they span.
        """
        known = [arm_values[~np.isnan(arm_values)] for arm_values in self.point(self.shares).T]
        return np.array(
            [
                np.quantile(arm_values if len(arm_values) else [0], np.linspace(0, 1, count))
                for arm_values in known
            ]
        )

    def bins(self, table: pa.Table) -> Array:
        """Return the bins [feature, row] of a table, which needs only the features in use."""
        bins = np.zeros((len(self.features), table.num_rows), dtype=np.uint8)
        inner = self.router.child != np.arange(len(self.router.child))
        for j in np.unique(self.router.feature[inner]):
            feature = self.features[j]
            bins[j] = feature.bin(table[feature.name], kernels().search_bins)
        return bins


class ExtraOutcomes(Ensemble):
    """A forest that predicts treated minus control mean outcome, whichever effect was fitted."""

    def point(self, sums: Array) -> Array:
        treated, untreated = self.equation.rates_of(sums)
        return treated - untreated


@dataclass(frozen=True)
class OutOfBagRanks:
    """Adds the column `rank` [treated arm, row]: the bin of each row's out-of-bag effect.

    Bins count from 1. A row without an out-of-bag effect gets 0.
    """

    ensemble: Ensemble
    part: Bags | None  # None uses every tree for every row
    edges: Array  # [treated arm, edge]

    def __call__(self, block: Block) -> Block:
        mask = partial(self.part.left_out, block) if self.part else None
        values = self.ensemble.values(block.bins, mask).T
        bins = [
            edges.searchsorted(arm_values) + 1
            for edges, arm_values in zip(self.edges, values, strict=True)
        ]
        return block.with_columns(rank=np.where(np.isnan(values), 0, bins).astype(np.uint16))


def by_halves(arm: int, middle: int, block: Block) -> Array:
    """Return one column of bins: 0 without a rank, 1 up to `middle`, and 2 above it."""
    rank = block["rank"][arm]
    return ((rank > 0).astype(np.uint8) + (rank > middle))[None, :]

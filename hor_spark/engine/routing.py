"""The part of a pass that all jobs share: where each row lands in each tree, and what it adds."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from hor_spark.engine.block import Block
from hor_spark.engine.draws import RowSubset
from hor_spark.engine.kernels import leaves
from hor_spark.engine.statistics import Statistics
from hor_spark.model.router import Router
from hor_spark.stats.cells import Array

Binning = Callable[[Block], Array]  # gives bins [column, row]


def feature_bins(block: Block) -> Array:
    return block.bins


@dataclass(frozen=True)
class Routing:
    """The trees that a pass sends rows through, and what it counts of each row."""

    router: Router
    statistics: Statistics
    part: RowSubset
    bins: Binning = feature_bins  # the columns that the router's splits refer to

    def __call__(
        self, block: Block, trees: Iterable[int]
    ) -> Iterator[tuple[Array, Array | None, Array]]:
        """Yield (leaf [row], copies [row], fixed-point integers [row, integer]) for each tree.

        `copies` is how many times the tree counts each row, or None for once each. A row that it
        does not count may have any leaf.
        """
        bins, added = self.bins(block), None
        for tree in trees:
            copies = self.part.copies(block, tree)
            if self.part.is_sparse and copies is not None:
                # The other rows go to node 0, since looking up a −1 takes longer.
                leaf = leaves(self.router, bins, tree, np.flatnonzero(copies > 0)).clip(min=0)
            else:
                leaf = leaves(self.router, bins, tree)
            if added is None or self.statistics.treated or self.statistics.by_leaf:
                added = self.statistics.per_row(block, tree, leaf)
            yield leaf, copies, added

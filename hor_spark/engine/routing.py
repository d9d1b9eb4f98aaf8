"""The part of a pass that all jobs share: where each row lands in each tree, and what it adds."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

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

        `copies` is how many times the tree counts each row, or None for once each.
        """
        bins, added = self.bins(block), None
        for tree in trees:
            leaf = leaves(self.router, bins, tree)
            if added is None or self.statistics.treated or self.statistics.by_leaf:
                added = self.statistics.per_row(block, tree, leaf)
            yield leaf, self.part.copies(block, tree), added

    def listed(
        self, block: Block, trees: Iterable[int]
    ) -> Iterator[tuple[Array, Array, Array | None, Array]]:
        """Yield the indices of the rows that each tree counts, and then what a call yields.

        Only those rows are routed, so the leaves are theirs alone.
        """
        bins, added = self.bins(block), None
        for tree, rows, copies in self.part.listed(block, trees):
            leaf = leaves(self.router, bins, tree, rows)
            if added is None or self.statistics.treated:
                added = self.statistics.per_row(block, tree)
            yield rows, leaf, copies, added

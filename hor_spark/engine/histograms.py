"""The passes that count: node × feature × bin × cell tables, from packed blocks."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from hor_spark.engine.base import Blocks
from hor_spark.engine.block import Block
from hor_spark.engine.cluster_sums import ClusterJob
from hor_spark.engine.draws import RowSubset
from hor_spark.engine.kernels import kernels, leaves
from hor_spark.engine.routing import Binning, Routing, feature_bins
from hor_spark.engine.statistics import Statistics
from hor_spark.model.router import ROOT_ONLY, Router
from hor_spark.stats import cells as tables
from hor_spark.stats.cells import Array, Cells, Moment
from hor_spark.stats.clusters import ClusterSums

ONE_EACH = np.empty(0, dtype=np.uint8)  # as `copies`, tells a kernel to count each row once
BYTE_BUDGET = 64 << 20  # of one pass's sums. Nodes that do not fit wait for another pass.


def one_bin(block: Block) -> Array:
    """Return bin 0 for every row, to count rows without dividing them by a feature."""
    return np.zeros(len(block), dtype=np.uint8)


@dataclass(frozen=True)
class HistogramJob:
    """The `Job` that sums rows into histograms [slot, j, bin, cell, fixed-point integer].

    A slot is one of the nodes counted in this pass, and j indexes the features tried at it.
    """

    routing: Routing
    slot: Array  # int32 [node]: the node's place in the histogram, or −1
    features: Array  # int32 [slot, j]: the features to count at that node
    width: int
    trees: Array  # the trees that have a node to count
    by: Binning  # the bins to count by

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.features.shape, self.width, *self.routing.statistics.raw_shape)

    def add(self, block: Block, out: Array) -> None:
        bins, cell = np.atleast_2d(self.by(block)), self.routing.statistics.cells(block)
        # Each part fills histograms of its own, which pays while they have fewer cells than rows.
        has_few_cells = len(self.trees) == 1 and 4 * out[:, 0, ..., 0].size < len(block)
        if has_few_cells and self.routing.statistics.has_parts:
            self._add_in_parts(block, bins, cell, out)
            return
        if self.routing.part.is_sparse and not self.routing.statistics.by_leaf:
            for rows, leaf, copies, values in self.routing.listed(block, self.trees):
                slot, copies = self.slot.take(leaf), ONE_EACH if copies is None else copies
                kernels().accumulate_some(
                    bins, rows, slot, self.features, cell, copies, values, out
                )
            return
        for leaf, copies, values in self.routing(block, self.trees):
            slot = self.slot.take(leaf)
            copies = ONE_EACH if copies is None else copies
            kernels().accumulate(bins, slot, self.features, cell, copies, values, out)

    def _add_in_parts(self, block: Block, bins: Array, cell: Array, out: Array) -> None:
        routing, (tree,) = self.routing, self.trees
        leaf = leaves(routing.router, routing.bins(block), tree)
        slot, copies = self.slot.take(leaf), routing.part.copies(block, tree)
        for rows, columns, values in routing.statistics.parts(block, tree, leaf, slot >= 0):
            is_whole = len(columns) == out.shape[-1]
            sums = out if is_whole else np.zeros((*out.shape[:-1], len(columns)), dtype=np.int64)
            times = ONE_EACH if copies is None else copies[rows]
            kernels().accumulate(
                bins.take(rows, axis=1), slot[rows], self.features, cell[rows], times, values, sums
            )
            if not is_whole:
                out[..., columns] += sums


@dataclass(frozen=True)
class SlotJob:
    """The `Job` that sums rows' fixed-point integers by the slot that `by` gives each row.

    Cells and bins are ignored: their axes have length 1.
    """

    routing: Routing
    by: Callable[[Block], Array]  # gives slots: int32 [row]
    slots: int

    @property
    def shape(self) -> tuple[int, ...]:
        return self.slots, 1, 1, 1, self.routing.statistics.raw_shape[1]

    def add(self, block: Block, out: Array) -> None:
        ((_, copies, values),) = self.routing(block, [0])
        bins, features = one_bin(block)[None], np.zeros((self.slots, 1), dtype=np.int32)
        cell = np.zeros_like(block.cell)
        copies = ONE_EACH if copies is None else copies
        kernels().accumulate(bins, self.by(block), features, cell, copies, values, out)


@dataclass(frozen=True)
class RowCounter:
    """Counts rows at the leaves of a growing tree."""

    blocks: Blocks
    statistics: Statistics
    width: int  # bins of the widest feature
    part: RowSubset = field(default_factory=RowSubset)
    bins: Binning = feature_bins  # the columns that routers refer to
    # The groupings of clusters (first column, second, both) in which only purchases are summed,
    # which spares the shuffle most rows. They count at half their weight: if that is a baseline μ,
    # the squares of Y − μ/2 on purchases then add up to those of Y − μ on all rows, but for μ³/4.
    by_purchases: tuple[int, ...] = ()

    @property
    def byte_budget(self) -> int:
        return BYTE_BUDGET

    @property
    def can_subtract(self) -> bool:
        """Whether a node's sums are its parent's less its sibling's."""
        return not self.statistics.by_leaf

    def treating(self, treated: Callable[[Block, int], Array] | None) -> "RowCounter":
        """Return a counter that moves a share of each row from the control to arm 1.

        `treated(block, tree)` gives each row's share. With None, rows stay in their recorded arms.
        """
        return self.summing(treated=treated)

    def summing(self, **changes: Any) -> "RowCounter":
        """Return a counter with these fields of its `Statistics` changed."""
        return replace(self, statistics=replace(self.statistics, **changes))

    def of_rows(self) -> "RowCounter":
        """Return a counter that only counts the rows in each cell, without weights or sums."""
        return replace(self, statistics=self.statistics.plain()).summing(moments=((0, 0),))

    def grouped(self, bins: Binning) -> "RowCounter":
        """Return a counter whose routers split on these columns instead of the features."""
        return replace(self, bins=bins)

    def histograms(self, router: Router, nodes: Sequence[int], features: Array) -> Iterator[Cells]:
        """Yield tables [node, j, bin, *cell] for `features[node, j]`, in batches of nodes."""
        return map(self.statistics.decode, self.sums(router, nodes, features))

    def sums(self, router: Router, nodes: Sequence[int], features: Array) -> Iterator[Array]:
        """Yield the same in fixed point: [node, j, bin, cell, integer]."""
        return self._sum(router, nodes, features, self.width, self.bins)

    def tables(
        self,
        router: Router,
        nodes: Sequence[int],
        by: Binning = one_bin,
        width: int = 1,
    ) -> Cells:
        """Return tables [node, bin, *cell] over the `width` bins that `by` gives."""
        first_column = np.zeros((len(nodes), 1), dtype=np.int32)
        batches = self._sum(router, nodes, first_column, width, by)
        return np.concatenate(list(map(self.statistics.decode, batches)))[:, 0]

    def margins(self, by: Binning, columns: int, width: int) -> Cells:
        """Return tables [column, bin, *cell] of all rows, where `by` gives bins [column, row]."""
        all_columns = np.arange(columns, dtype=np.int32)[None, :]
        return self.statistics.decode(next(self._sum(ROOT_ONLY, [0], all_columns, width, by)))[0]

    def by_slot(self, router: Router, by: Callable[[Block], Array], slots: int) -> Array:
        """Return sums [slot, statistic], where `by` gives each row's slot.

        Rows are counted as the router's first tree counts them.
        """
        job = SlotJob(Routing(router, self.statistics, self.part, self.bins), by, slots)
        return self.statistics.real(self.blocks.total(job)[:, 0, 0, 0])

    def cluster_sums(
        self, router: Router, linear: tuple[Moment, ...], influences: Sequence[Mapping[int, Array]]
    ) -> list[ClusterSums]:
        """Return the sums for cluster-robust variances, one `ClusterSums` per target, in one pass.

        Each item of `influences` is a target: it maps nodes to influence functions, which are
        coefficients [*cell, linear sum, influence] on the moments in `linear`.
        """
        statistics = replace(self.statistics, moments=linear)
        job = ClusterJob.of(
            Routing(router, statistics, self.part, self.bins), influences, self.by_purchases
        )
        return job.read(self.blocks.exchange(job))

    def _sum(
        self,
        router: Router,
        nodes: Sequence[int],
        features: Array,
        width: int,
        by: Binning,
    ) -> Iterator[Array]:
        """Yield sums [node, j, bin, cell, integer], a pass per batch that fits `BYTE_BUDGET`."""
        node_bytes = 8 * features.shape[1] * width * int(np.prod(self.statistics.raw_shape))
        batch = max(1, BYTE_BUDGET // node_bytes)
        routing = Routing(router, self.statistics, self.part, self.bins)
        tree_of = router.trees()
        for first in range(0, len(nodes), batch):
            chosen = list(nodes[first : first + batch])
            slot = np.full(len(router.child), -1, dtype=np.int32)
            slot[chosen] = np.arange(len(chosen))
            tried, trees = features[first : first + batch], np.unique(tree_of[chosen])
            job = HistogramJob(routing, slot, tried, width, trees, by)
            yield self.blocks.total(job)


@dataclass(frozen=True, kw_only=True)
class KnownRoot(RowCounter):
    """A counter for one tree, whose root's histogram an earlier pass has counted."""

    root: Cells  # [feature, bin, *cell]

    def histograms(self, router: Router, nodes: Sequence[int], features: Array) -> Iterator[Cells]:
        if list(nodes) == [0]:
            return iter([self.root[features]])
        return super().histograms(router, nodes, features)

    def sums(self, router: Router, nodes: Sequence[int], features: Array) -> Iterator[Array]:
        if list(nodes) == [0] and self.statistics.raw_shape[1] == 1:
            return iter(
                [self.root[features].reshape(*features.shape, self.width, -1, 1).astype(int)]
            )
        return super().sums(router, nodes, features)

    @property
    def can_subtract(self) -> bool:
        """Only whole counts can be had in fixed point again."""
        return self.statistics.raw_shape[1] == 1


class Subtracting:
    """A source of histograms that counts only the smaller child of each split.

    It needs every level to try the same features. Sums in fixed point subtract exactly. It keeps a
    level's sums for the next level only if they came in one batch, and the next level fits the byte
    budget.
    """

    def __init__(self, counter: RowCounter) -> None:
        self._counter = counter
        self._last_level: dict[int, Array] = {}

    def histograms(self, router: Router, nodes: Sequence[int], features: Array) -> Iterator[Cells]:
        parent_sums, self._last_level = self._last_level, {}
        parents = router.parents()[list(nodes)[::2]].tolist()
        if parent_sums and all(parent in parent_sums for parent in parents):
            batches = iter([self._children(router, parents, parent_sums, features)])
        else:
            batches = self._counter.sums(router, nodes, features)
        for batch in batches:
            if len(batch) == len(nodes) and self._fits(batch):
                self._last_level = dict(zip(nodes, batch, strict=True))
            yield self._counter.statistics.decode(batch)

    def _fits(self, level: Array) -> bool:
        """Return whether the next level, which may be twice as large, fits the byte budget."""
        return 2 * level.nbytes <= self._counter.byte_budget

    def _children(
        self,
        router: Router,
        parents: list[int],
        parent_sums: dict[int, Array],
        features: Array,
    ) -> Array:
        """Return the sums of these parents' children, left then right, in one count."""
        totals = np.array([parent_sums[parent] for parent in parents])
        pair = np.arange(len(parents))
        rows = tables.rows(self._counter.statistics.decode(totals[pair, router.feature[parents]]))
        right_is_smaller = 2 * (rows * router.goes_right[parents]).sum(axis=1) < rows.sum(axis=1)
        smaller = (router.child[parents] + right_is_smaller).tolist()
        counted = np.concatenate(list(self._counter.sums(router, smaller, features[::2])))
        children = np.empty((2 * len(parents), *totals.shape[1:]), dtype=np.int64)
        children[2 * pair + right_is_smaller] = counted
        children[2 * pair + ~right_is_smaller] = totals - counted
        return children


def by_levels(counter: RowCounter) -> RowCounter | Subtracting:
    """Return the quickest source of histograms for levels that all try every feature."""
    return Subtracting(counter) if counter.can_subtract else counter

"""The passes that count: node × feature × bin × cell tables, from packed blocks."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from hor_spark.engine.base import Block, Blocks
from hor_spark.engine.clusters import ClusterJob
from hor_spark.engine.draws import Part
from hor_spark.engine.kernels import kernels
from hor_spark.engine.routing import routed
from hor_spark.engine.statistics import Statistics
from hor_spark.model.router import ROOT_ONLY, Router
from hor_spark.stats.cells import Array, Cells, Moment
from hor_spark.stats.clusters import ClusterSums

_ONE_EACH = np.empty(0, dtype=np.uint8)
BYTE_BUDGET = 64 << 20  # of one pass's sums. Nodes that do not fit wait for another pass.


def one_bin(block: Block) -> Array:
    return np.zeros(len(block["cell"]), dtype=np.uint8)


@dataclass(frozen=True)
class HistogramJob:
    router: Router
    slot: Array  # int32 [node]: the node's place in the histogram, or −1
    features: Array  # int32 [slot, j]: the features to count at that node
    width: int
    statistics: Statistics
    part: Part
    trees: Array  # those that have a node with a slot
    by: Callable[[Block], Array] | None = None  # other bins to count by, instead of the features'

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.features.shape, self.width, *self.statistics.raw_shape)

    def add(self, block: Block, out: Array) -> None:
        bins = block["bins"] if self.by is None else np.atleast_2d(self.by(block))
        for leaf, copies, values in routed(
            block, self.router, self.trees, self.statistics, self.part
        ):
            slot, copies = self.slot.take(leaf), _ONE_EACH if copies is None else copies
            kernels().accumulate(bins, slot, self.features, block["cell"], copies, values, out)


@dataclass(frozen=True)
class Counter:
    """Counts rows at the leaves of a growing tree."""

    blocks: Blocks
    statistics: Statistics
    width: int  # bins of the widest feature
    part: Part = field(default_factory=Part)

    @property
    def byte_budget(self) -> int:
        return BYTE_BUDGET

    def treating(self, treated: Callable[[Block, int], Array] | None) -> "Counter":
        """The same rows, with this share of each moved from the control to arm 1."""
        return replace(self, statistics=replace(self.statistics, treated=treated))

    def histograms(self, router: Router, nodes: Sequence[int], features: Array) -> Iterator[Cells]:
        """Tables [node, j, bin, *cell] for `features[node, j]`, in batches of nodes."""
        return self._count(router, nodes, features, self.width, None)

    def tables(
        self,
        router: Router,
        nodes: Sequence[int],
        by: Callable[[Block], Array] = one_bin,
        width: int = 1,
    ) -> Cells:
        """Tables [node, bin, *cell] over the `width` bins that `by` gives."""
        only = np.zeros((len(nodes), 1), dtype=np.int32)
        return np.concatenate(list(self._count(router, nodes, only, width, by)))[:, 0]

    def margins(self, by: Callable[[Block], Array], columns: int, width: int) -> Cells:
        """Tables [column, bin, *cell] of all rows, where `by` gives bins [column, row]."""
        every = np.arange(columns, dtype=np.int32)[None, :]
        return next(self._count(ROOT_ONLY, [0], every, width, by))[0]

    def cluster_sums(
        self, router: Router, linear: tuple[Moment, ...], forms: Sequence[Mapping[int, Array]]
    ) -> list[ClusterSums]:
        """For each target, sums over clusters. It has a linear form for each of its nodes."""
        job = ClusterJob.of(router, forms, replace(self.statistics, moments=linear), self.part)
        return job.read(self.blocks.exchange(job))

    def _count(
        self,
        router: Router,
        nodes: Sequence[int],
        features: Array,
        width: int,
        by: Callable[[Block], Array] | None,
    ) -> Iterator[Cells]:
        node_bytes = 8 * features.shape[1] * width * int(np.prod(self.statistics.raw_shape))
        batch = max(1, BYTE_BUDGET // node_bytes)
        tree_of = router.trees()
        for first in range(0, len(nodes), batch):
            chosen = list(nodes[first : first + batch])
            slot = np.full(len(router.child), -1, dtype=np.int32)
            slot[chosen] = np.arange(len(chosen))
            tried, trees = features[first : first + batch], np.unique(tree_of[chosen])
            job = HistogramJob(router, slot, tried, width, self.statistics, self.part, trees, by)
            yield self.statistics.decode(self.blocks.total(job))

"""The passes that count: node × feature × bin × cell tables, from packed blocks."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from hor_spark.engine.base import Block, Blocks
from hor_spark.engine.kernels import kernels, leaves
from hor_spark.engine.statistics import Statistics
from hor_spark.model.router import Router
from hor_spark.stats.cells import Array, Cells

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
    by: Callable[[Block], Array] | None = None  # other bins to count by, instead of the features'

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.features.shape, self.width, *self.statistics.raw_shape)

    def add(self, block: Block, out: Array) -> None:
        bins = block["bins"] if self.by is None else self.by(block)[None, :]
        slot = self.slot[leaves(self.router, block["bins"])]
        for cell, values in self.statistics.contributions(block):
            kernels().accumulate(bins, slot, self.features, cell, values, out)


@dataclass(frozen=True)
class Counter:
    """Counts rows at the leaves of a growing tree."""

    blocks: Blocks
    statistics: Statistics
    width: int  # bins of the widest feature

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
        for first in range(0, len(nodes), batch):
            chosen = list(nodes[first : first + batch])
            slot = np.full(len(router.child), -1, dtype=np.int32)
            slot[chosen] = np.arange(len(chosen))
            job = HistogramJob(
                router, slot, features[first : first + batch], width, self.statistics, by
            )
            yield self.statistics.decode(self.blocks.total(job))

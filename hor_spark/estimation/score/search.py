"""Growing a tree whose every node is counted at its own estimate.

A cut's children are then compared at their parent's estimate. That is what keeps the test exact
where they share one effect, however their doses differ.
"""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from hor_spark.engine.histograms import RowCounter
from hor_spark.estimation.score.leaves import NodeModel
from hor_spark.model.router import Router
from hor_spark.stats.cells import Array, Cells, Moment
from hor_spark.stats.clusters import ClusterSums
from hor_spark.tree.growing import GrowingNode


class AtNodeEstimates:
    """The grower's `Counts`. `counter` counts at `model`, which is the fit of all rows."""

    def __init__(self, counter: RowCounter, model: NodeModel) -> None:
        self._counter, self._model = counter, model
        self._fitted: dict[int, Array] = {}

    def follow(self, router: Router, nodes: Sequence[GrowingNode]) -> None:
        """Give the nodes their own parameters, from the tables that their parents' search made."""
        new = [node for node in nodes if node.depth and node.id not in self._fitted]
        if new:
            ids, cells = [node.id for node in new], np.array([node.table() for node in new])
            refitted = self._model.refitted(self.parameters(router)[ids], cells)
            self._fitted |= zip(ids, refitted, strict=True)

    def parameters(self, router: Router) -> Array:
        """Return each node's parameters; its parent's where it has none of its own."""
        found = np.repeat(self._model.parameters, len(router.child), axis=0)
        for node, parent in enumerate(router.parents()):  # parents come before their children
            if parent >= 0:
                found[node] = self._fitted.get(node, found[parent])
        return found

    def _at(self, router: Router) -> RowCounter:
        return self._counter.summing(model=self._model.at(self.parameters(router)))

    def histograms(self, router: Router, nodes: Sequence[int], features: Array) -> Iterator[Cells]:
        return self._at(router).histograms(router, nodes, features)

    def cluster_sums(
        self, router: Router, linear: tuple[Moment, ...], influences: Sequence[Mapping[int, Array]]
    ) -> list[ClusterSums]:
        return self._at(router).cluster_sums(router, linear, influences)

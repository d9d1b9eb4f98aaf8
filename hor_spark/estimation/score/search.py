"""Counts for a split search in which each node's rows are counted at that node's estimate.

The two children of a cut are then compared at their parent's estimate. That keeps the test valid
where they share one effect, however much their doses differ.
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
    """The grower's `Counts`, with model parameters for each node that are refitted by level.

    `model` is the fit of all rows, and `counter` counts at that fit.
    """

    def __init__(self, counter: RowCounter, model: NodeModel) -> None:
        self._counter, self._model = counter, model
        self._fitted: dict[int, Array] = {}

    def follow(self, router: Router, nodes: Sequence[GrowingNode]) -> None:
        """Fit parameters for the nodes that have none, from the tables of their parents' splits."""
        new_nodes = [node for node in nodes if node.depth and node.id not in self._fitted]
        if new_nodes:
            ids = [node.id for node in new_nodes]
            cells = np.array([node.table() for node in new_nodes])
            refitted = self._model.refitted(self.parameters(router)[ids], cells)
            self._fitted |= zip(ids, refitted, strict=True)

    def parameters(self, router: Router) -> Array:
        """Return the parameters [node, parameter]. A node not yet fitted gets its parent's."""
        parameters = np.repeat(self._model.parameters, len(router.child), axis=0)
        for node, parent in enumerate(router.parents()):  # parents come before their children
            if parent >= 0:
                parameters[node] = self._fitted.get(node, parameters[parent])
        return parameters

    def _counter_for(self, router: Router) -> RowCounter:
        return self._counter.summing(model=self._model.at(self.parameters(router)))

    def histograms(self, router: Router, nodes: Sequence[int], features: Array) -> Iterator[Cells]:
        return self._counter_for(router).histograms(router, nodes, features)

    def cluster_sums(
        self, router: Router, linear: tuple[Moment, ...], influences: Sequence[Mapping[int, Array]]
    ) -> list[ClusterSums]:
        return self._counter_for(router).cluster_sums(router, linear, influences)

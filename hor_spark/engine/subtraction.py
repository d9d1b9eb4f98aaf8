"""Histogram subtraction: count the smaller sibling, and subtract it from the parent."""

from collections.abc import Iterator, Sequence

import numpy as np

from hor_spark.engine.histograms import RowCounter
from hor_spark.model.router import Router
from hor_spark.stats import cells as tables
from hor_spark.stats.cells import Array, Cells


class Subtracting:
    """A source of histograms that counts only the smaller child of each split.

    It needs every level to try the same features, and integer counts, which subtract exactly. It
    keeps a level's histograms for the next level only if they came in one batch, and the next level
    fits the byte budget.
    """

    def __init__(self, counter: RowCounter) -> None:
        self._counter = counter
        self._last_level: dict[int, Cells] = {}

    def histograms(self, router: Router, nodes: Sequence[int], features: Array) -> Iterator[Cells]:
        parent_histograms, self._last_level = self._last_level, {}
        parents = router.parents()[list(nodes)[::2]].tolist()
        if parent_histograms and all(parent in parent_histograms for parent in parents):
            batches = iter([self._children(router, parents, parent_histograms, features)])
        else:
            batches = self._counter.histograms(router, nodes, features)
        for batch in batches:
            if len(batch) == len(nodes) and self._fits(batch):
                self._last_level = dict(zip(nodes, batch, strict=True))
            yield batch

    def _fits(self, level: Cells) -> bool:
        """Return whether the next level, which may be twice as large, fits the byte budget."""
        return 2 * level.nbytes <= self._counter.byte_budget

    def _children(
        self,
        router: Router,
        parents: list[int],
        parent_histograms: dict[int, Cells],
        features: Array,
    ) -> Cells:
        """Return the histograms of these parents' children, left then right, in one count."""
        totals = np.array([parent_histograms[parent] for parent in parents])
        pair = np.arange(len(parents))
        rows = tables.rows(totals[pair, router.feature[parents]])
        right_is_smaller = 2 * (rows * router.goes_right[parents]).sum(axis=1) < rows.sum(axis=1)
        smaller = (router.child[parents] + right_is_smaller).tolist()
        counted = np.concatenate(list(self._counter.histograms(router, smaller, features[::2])))
        children = np.empty((2 * len(parents), *totals.shape[1:]))
        children[2 * pair + right_is_smaller] = counted
        children[2 * pair + ~right_is_smaller] = totals - counted
        return children

"""Counting only the smaller of two siblings: the other is their parent less that one."""

from collections.abc import Iterator, Sequence

import numpy as np

from hor_spark.engine.histograms import RowCounter
from hor_spark.model.router import Router
from hor_spark.stats import cells as tables
from hor_spark.stats.cells import Array, Cells


class Subtracting:
    """For levels that try the same features, and for whole counts, which subtract exactly.

    It keeps a level's histograms if they came in one batch, and so fit the byte budget.
    """

    def __init__(self, counter: RowCounter) -> None:
        self._counter = counter
        self._kept: dict[int, Cells] = {}

    def histograms(self, router: Router, nodes: Sequence[int], features: Array) -> Iterator[Cells]:
        kept, self._kept = self._kept, {}
        parents = router.parents()[list(nodes)[::2]].tolist()
        if kept and all(parent in kept for parent in parents):
            batches = iter([self._children(router, parents, kept, features)])
        else:
            batches = self._counter.histograms(router, nodes, features)
        for batch in batches:
            if len(batch) == len(nodes) and self._fits(batch):
                self._kept = dict(zip(nodes, batch, strict=True))
            yield batch

    def _fits(self, level: Cells) -> bool:
        """Return whether the next level, which may be twice as large, fits the byte budget."""
        return 2 * level.nbytes <= self._counter.byte_budget

    def _children(
        self, router: Router, parents: list[int], kept: dict[int, Cells], features: Array
    ) -> Cells:
        whole = np.array([kept[parent] for parent in parents])
        pair = np.arange(len(parents))
        rows = tables.rows(whole[pair, router.feature[parents]])
        right_is_smaller = 2 * (rows * router.goes_right[parents]).sum(axis=1) < rows.sum(axis=1)
        smaller = (router.child[parents] + right_is_smaller).tolist()
        counted = np.concatenate(list(self._counter.histograms(router, smaller, features[::2])))
        both = np.empty((2 * len(parents), *whole.shape[1:]))
        both[2 * pair + right_is_smaller], both[2 * pair + ~right_is_smaller] = (
            counted,
            whole - counted,
        )
        return both

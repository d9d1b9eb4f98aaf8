"""Statistics that are products of more terms than a weight and a value.

A model of the rows supplies the terms, such as a row's fitted mean. Its parameters may differ
between the nodes of a tree, so that each node is counted at its own estimate.
"""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from hor_spark.engine.block import Block
from hor_spark.engine.histograms import RowCounter
from hor_spark.engine.kernels import kernels
from hor_spark.engine.statistics import Statistics, Terms, power_above
from hor_spark.stats.cells import Array, Moment


class RowModel(Protocol):
    """What a row's terms are."""

    @property
    def by_leaf(self) -> bool:
        """Whether they depend on the leaf that it is in."""

    def bounds(self, weight: float, value: float) -> tuple[float, ...]:
        """Return the largest size of each term, given those of the rows' own two."""

    def terms(self, block: Block, own: Terms, leaf: Array | None) -> Array:
        """Return [term, row], for rows in these leaves."""


@dataclass(frozen=True, kw_only=True)
class Products(Statistics):
    """A moment holds a power for each of the model's first terms."""

    model: RowModel
    is_coarse: bool = False  # one integer holds a statistic, which halves the work

    @property
    def by_leaf(self) -> bool:
        return self.model.by_leaf

    def resolution(self, moment: Moment) -> float:
        """Return the smallest amount of this statistic that a coarse row can add."""
        return self._unit(moment) / self._scale

    def _pieces(self, moment: Moment) -> int:
        return 1 if self.is_coarse else super()._pieces(moment)

    @property
    def _bounds(self) -> tuple[float, ...]:
        return self.model.bounds(self.largest_weight, self.largest_value)

    def per_row(self, block: Block, tree: int, leaf: Array | None = None) -> Array:
        terms = self.model.terms(block, self.terms(block), leaf)
        factors = np.full((len(self.moments), max(map(sum, self.moments))), -1, dtype=np.int32)
        for listed, moment in zip(factors, self.moments, strict=True):
            listed[: sum(moment)] = np.repeat(np.arange(len(moment)), moment)
        units = np.array([power_above(bound) for bound in self._bounds])
        whole = kernels().fixed_products(
            terms / units[:, None], factors, self._scale, not self.is_coarse
        )
        if self.treated is None:
            return whole
        if not any(self.moments[0]):
            whole[:, 0] = self._scale
        moved = np.rint(whole * self.treated(block, tree)[:, None]).astype(np.int64)
        return np.hstack([whole - moved, moved])


def counting(counter: RowCounter, model: RowModel, moments: tuple[Moment, ...]) -> RowCounter:
    """Return a counter of the same rows, which sums these products of the model's terms."""
    kept = vars(counter.statistics.plain())
    return replace(counter, statistics=replace(Products(**kept, model=model), moments=moments))

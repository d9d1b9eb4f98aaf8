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
    """Computes per-row quantities ("terms"), such as a fitted mean, whose products are summed."""

    @property
    def by_leaf(self) -> bool:
        """Whether a row's terms depend on the leaf that the row is in."""

    def bounds(self, weight: float, value: float) -> tuple[float, ...]:
        """Return each term's largest absolute value, given the largest weight and value."""

    def terms(self, block: Block, base_terms: Terms, leaf: Array | None) -> Array:
        """Return the terms [term, row], given the rows' (weight, value) and their leaves."""


@dataclass(frozen=True, kw_only=True)
class Products(Statistics):
    """`Statistics` whose moments are products of a `RowModel`'s terms.

    A moment lists a power for each term: (1, 0, 2) stands for Σ term₀ · term₂².
    """

    model: RowModel
    is_coarse: bool = False  # one integer holds a statistic, which halves the work

    @property
    def by_leaf(self) -> bool:
        return self.model.by_leaf

    def resolution(self, moment: Moment) -> float:
        """Return the step to which a row's statistic is rounded when `is_coarse` is set."""
        return self._unit(moment) / self._scale

    def _pieces(self, moment: Moment) -> int:
        return 1 if self.is_coarse else super()._pieces(moment)

    @property
    def _bounds(self) -> tuple[float, ...]:
        return self.model.bounds(self.largest_weight, self.largest_value)

    def per_row(self, block: Block, tree: int, leaf: Array | None = None) -> Array:
        terms = self.model.terms(block, self.terms(block), leaf)
        factors = np.full((len(self.moments), max(map(sum, self.moments))), -1, dtype=np.int32)
        for product_terms, moment in zip(factors, self.moments, strict=True):
            product_terms[: sum(moment)] = np.repeat(np.arange(len(moment)), moment)
        units = np.array([power_above(bound) for bound in self._bounds])
        integers = kernels().fixed_products(
            terms / units[:, None], factors, self._scale, not self.is_coarse
        )
        if self.treated is None:
            return integers
        if not any(self.moments[0]):
            integers[:, 0] = self._scale
        moved = np.rint(integers * self.treated(block, tree)[:, None]).astype(np.int64)
        return np.hstack([integers - moved, moved])


def counting(counter: RowCounter, model: RowModel, moments: tuple[Moment, ...]) -> RowCounter:
    """Return a counter of the same rows, which sums these products of the model's terms."""
    base_fields = vars(counter.statistics.plain())
    return replace(
        counter, statistics=replace(Products(**base_fields, model=model), moments=moments)
    )

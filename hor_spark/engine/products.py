"""Statistics that are products of more terms than a weight and a value.

A model of the rows supplies the terms, such as a row's fitted mean. Its parameters may differ
between the nodes of a tree, so that each node is counted at its own estimate.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from hor_spark.engine.block import Block
from hor_spark.engine.histograms import RowCounter
from hor_spark.engine.kernels import kernels
from hor_spark.engine.statistics import Part, Statistics, Terms
from hor_spark.stats.cells import Array, Moment

_MANY_MOMENTS = 16  # from this many on, it pays to leave out those that are 0 without a purchase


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

    @cached_property
    def _factors(self) -> Array:
        """The terms of each moment, as `fixed_products` takes them: int32 [moment, factor]."""
        factors = np.full((len(self.moments), max(map(sum, self.moments))), -1, dtype=np.int32)
        for product_terms, moment in zip(factors, self.moments, strict=True):
            product_terms[: sum(moment)] = np.repeat(np.arange(len(moment)), moment)
        return factors

    def _scaled_terms(self, block: Block, leaf: Array | None) -> Array:
        """Return the rows' terms [term, row], each over a power of two above its bound."""
        units = np.array(self._term_units)[:, None]
        return self.model.terms(block, self.terms(block), leaf) / units

    def per_row(self, block: Block, tree: int, leaf: Array | None = None) -> Array:
        integers = self._products(self._scaled_terms(block, leaf), self._factors)
        if self.treated is None:
            return integers
        if not any(self.moments[0]):
            integers[:, 0] = self._scale
        moved = np.rint(integers * self.treated(block, tree)[:, None]).astype(np.int64)
        return np.hstack([integers - moved, moved])

    @property
    def has_parts(self) -> bool:
        return self.treated is None and len(self.moments) >= _MANY_MOMENTS

    def parts(self, block: Block, tree: int, leaf: Array, wanted: Array) -> list[Part]:
        """Return the rows in three parts, since most terms are 0 in most rows.

        They are the purchases, the other rows that have a rare term, as beside a purchase in their
        market, and the rest.
        """
        terms = self._scaled_terms(block, leaf)
        is_nonzero, is_unbought = terms != 0, wanted & ~block.bought
        is_rare = (
            2 * np.array([np.count_nonzero(own & is_unbought) for own in is_nonzero])
            < is_unbought.sum()
        )
        has_rare = is_nonzero[is_rare].any(axis=0)
        masks = wanted & block.bought, is_unbought & has_rare, is_unbought & ~has_rare
        return [self._part(terms, np.flatnonzero(mask)) for mask in masks if mask.any()]

    def _part(self, terms: Array, rows: Array) -> Part:
        own_terms = terms.take(rows, axis=1)
        # The appended entry stands for the −1 that pads a product's factors.
        is_needed = np.append(own_terms.any(axis=1), True)[self._factors].all(axis=1)
        columns = np.flatnonzero(is_needed.repeat(self._pieces_by_moment))
        return Part(rows, columns, self._products(own_terms, self._factors[is_needed]))

    @cached_property
    def _pieces_by_moment(self) -> list[int]:
        return [self._pieces(moment) for moment in self.moments]

    def _products(self, terms: Array, factors: Array) -> Array:
        return kernels().fixed_products(terms, factors, self._scale, not self.is_coarse)


def counting(counter: RowCounter, model: RowModel, moments: tuple[Moment, ...]) -> RowCounter:
    """Return a counter of the same rows, which sums these products of the model's terms."""
    base_fields = vars(counter.statistics.plain())
    return replace(
        counter, statistics=replace(Products(**base_fields, model=model), moments=moments)
    )

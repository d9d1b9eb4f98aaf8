"""Money from rows: what each arm brings per row, from the sums of the rows' own amounts.

A book is an effect, whose value is the gain under a `Pricing`. Its tables hold the sums of a row's
terms and of all their products, so the variation of prices and costs is in its intervals. Term 0
is the row's weight, and the kinds follow. A *level* is one kind's mean over all of a node's rows,
had they all been untreated (side 0) or in one treated arm (side 1).
"""

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import cache
from typing import Self

import numpy as np

from hor_spark.engine.block import Block
from hor_spark.engine.statistics import Terms
from hor_spark.estimation.rows import MoneySizes
from hor_spark.model.reports import ValueLayout
from hor_spark.stats import cells as tables
from hor_spark.stats.cells import Array, Cells, Moment, divide, product
from hor_spark.stats.equation import Equation, Estimate, stratum_mix
from hor_spark.stats.pricing import (
    COST,
    KINDS,
    LISTED,
    PAID,
    REGULAR,
    Pricing,
    of_kinds,
)

_FEW_PURCHASES, _PHANTOMS = 10, 2


@cache
def _layout(terms: int) -> tuple[tuple[Moment, ...], Array]:
    """Return the moments, and the place of each product of two terms among them."""
    first, second = np.triu_indices(terms)
    places = np.empty((terms, terms), dtype=int)
    places[first, second] = places[second, first] = 1 + terms + np.arange(len(first))
    pairs = map(product, first.tolist(), second.tolist())
    return (product(), *map(product, range(terms)), *pairs), places


@dataclass(frozen=True, kw_only=True)
class ValueEquation(Equation):
    pricing: Pricing
    kinds: tuple[str, ...]
    typical: Array | None = None  # the statistics of a typical purchase; see `adjusted`

    is_ratio = False

    @property
    def terms(self) -> int:
        return 1 + len(self.kinds)

    @abstractmethod
    def arm_means(self, sums: Array) -> Array:
        """Return [..., treated arm, side, kind]. NaN is not estimable."""

    @abstractmethod
    def derivatives_of(self, coefficients: Array, sums: Array) -> Array:
        """Return the gradient of the levels' `contrast` under these coefficients."""

    @property
    def moments(self) -> tuple[Moment, ...]:
        return _layout(self.terms)[0]

    @property
    def linear(self) -> tuple[Moment, ...]:
        return self.moments[1 : 1 + self.terms]

    @property
    def layout(self) -> ValueLayout:
        """What a forest stores to build this equation again."""
        return ValueLayout(self.kinds)

    def row_terms(self, block: Block, own: Terms) -> Array:
        """Return the rows' terms: [term, row]."""
        return np.vstack([np.ones(len(block)), block["money"]]) * block.weights

    def bounds(self, sizes: MoneySizes, weight: float, value: float) -> list[float]:
        """Return the largest size of each term. See `RowModel`."""
        return [sizes.largest_weight * size for size in (1.0, *sizes.largest)]

    def squares(self, cells: Cells) -> Array:
        return cells[..., _layout(self.terms)[1]]

    def point(self, sums: Array) -> Array:
        return self.pricing.gain(self.arm_means(sums), self.kinds)

    def derivatives(self, sums: Array) -> Array:
        return self.derivatives_of(self.pricing.worth, sums)

    def means(self, sums: Array) -> Array:
        """Return what a row brings in each arm."""
        arm_means, worth = self.arm_means(sums), of_kinds(self.pricing.worth, self.kinds)
        own = np.concatenate([arm_means[..., :1, 0, :], arm_means[..., 1, :]], axis=-2)
        brings = np.where(worth != 0, own * worth, 0.0).sum(axis=-1) - self.pricing.flat_contact
        return brings[..., None, :]

    def rates(self, cells: Cells) -> tuple[Array, Array]:
        means = self.means(self.sums(cells))[..., 0, :]
        return means[..., 1:], means[..., :1] + np.zeros_like(means[..., 1:])

    def support(self, cells: Cells) -> Array:
        return tables.counts(cells)[..., 1]

    def estimate(self, cells: Cells, parent: Cells | None = None) -> Estimate:
        value = self.point(self.sums(cells))
        variance = np.maximum(np.einsum("...kamm->...m", self.sandwich(cells)), 0)
        return Estimate(value, np.where(np.isnan(value), np.nan, variance))

    def with_typical_purchase(self, everybody: Cells) -> Self:
        """Return the book with the typical purchase of this table."""
        bought = everybody[..., 1, :].sum(axis=(0, 1))
        return replace(self, typical=divide(bought, bought[tables.COUNT], 0.0))

    def adjusted(self, cells: Cells) -> Cells:
        """Return the table with two typical purchases more in the variance of an arm with few.

        An arm without purchases would otherwise seem to bring exactly nothing.
        """
        if self.typical is None:
            return cells
        few = tables.counts(cells)[..., None, :, 1, None] < _FEW_PURCHASES
        squared, found = np.s_[1 + self.terms :], cells.copy()
        found[..., 1, squared] += few * self.typical[squared] * _PHANTOMS / cells.shape[-4]
        return found

    def means_covariance(self, cells: Cells) -> Array:
        """Return one table's [treated arm, level, level] for independent rows."""
        arms, sums, slopes = len(self.pricing.worth), self.sums(cells), []
        for side in (-np.eye(arms)[0], 1 - np.eye(arms)[0]):
            for kind in self.kinds:
                slopes.append(self.derivatives_of(np.outer(side, np.array(KINDS) == kind), sums))
        gradient = np.nan_to_num(slopes)
        scaled = np.einsum("fmkayl,kaylj->fmkayj", gradient, self.squares(self.adjusted(cells)))
        return np.einsum("fmkayj,gmkayj->mfg", scaled, gradient)

    def row_variance(self, cells: Cells) -> Array:
        """Return the variance of one row's money in each treated arm, plus that in the control."""
        sums, worth = self.sums(cells), of_kinds(self.pricing.worth, self.kinds)
        own = np.s_[1 : 1 + len(self.kinds)]
        squares = self.squares(self.adjusted(cells)).sum(axis=(0, 2))[: len(worth)]
        weights = self.squares(cells).sum(axis=(0, 2))[: len(worth), 0]
        mean_square = np.einsum("ai,aij,aj->a", worth, squares[:, own, own], worth)
        variances = self._second_moments(mean_square, weights, sums)
        variances = np.maximum(
            variances - (self.means(sums)[0] + self.pricing.flat_contact) ** 2, 0
        )
        return variances[1:] + variances[0]

    def _second_moments(self, squares: Array, weights: Array, sums: Array) -> Array:
        """Return each arm's mean of money², from its sums of that and of weight × each term."""
        units = self.arm_means(sums)[..., 0]
        return divide(squares, np.abs(weights[:, 1])) * np.abs(np.r_[units[0, 0], units[:, 1]])


@dataclass(frozen=True, kw_only=True)
class ArmValues(ValueEquation):
    """Levels are the arms' own means, on one mix of the strata.

    With the kind `listed`, each arm's money is scaled to the mean regular price of all rows.
    """

    of_means: Equation  # the difference of two means, as the fit's knowledge completes it

    def arm_means(self, sums: Array) -> Array:
        full = self.of_means.completed(sums)
        by_arm, mix = full.sum(axis=-2), stratum_mix(np.nan_to_num(full))[..., None, None]
        means = divide(by_arm[..., 1:], by_arm[..., :1], 0.0) * self._evening(sums)
        treated = means[..., 1:, :]
        sides = np.stack([np.broadcast_to(means[..., :1, :], treated.shape), treated], axis=-2)
        return divide((mix * sides).sum(axis=-4), mix.sum(axis=-4))

    def derivatives_of(self, coefficients: Array, sums: Array) -> Array:
        unaudited = sums.shape[-3] - len(coefficients)
        own = np.pad(of_kinds(coefficients, self.kinds), [(0, unaudited), (0, 0)])
        own = (own * self._evening(sums))[..., None, :]
        pairs = np.stack([sums[..., 0], (sums[..., 1:] * own).sum(axis=-1)], axis=-1)
        slopes = self.of_means.derivatives(pairs)
        own = np.broadcast_to(own, sums[..., 1:].shape)[..., None, :, :, :, :]
        return np.concatenate([slopes[..., :1], slopes[..., 1:] * own], axis=-1)

    def _evening(self, sums: Array) -> Array | float:
        """Return factors [..., 1, arm, kind]."""
        if LISTED not in self.kinds:
            return 1.0
        by_arm = sums.sum(axis=(-4, -2))[..., None, :, :]
        size, listed = by_arm[..., :1], by_arm[..., [1 + self.kinds.index(LISTED)]]
        overall = divide(*(own.sum(axis=-2, keepdims=True) for own in (listed, size)))
        scaled = np.isin(self.kinds, (REGULAR, PAID, COST))
        return np.where(scaled, divide(overall * size, listed, 1.0), 1.0)

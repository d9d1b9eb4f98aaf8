"""Value equations: what a row earns in each arm, estimated from sums of the rows' amounts.

A value equation is an `Equation` whose effect is the gain per row under a `Pricing`. Its tables
hold the sums of each row's terms and of all their pairwise products, so its intervals include the
variation of prices and costs. Term 0 is the row's weight, and the kinds of amount follow (see
`stats/pricing.py`). A potential-outcome mean is one kind's mean over all of a node's rows, had they
all been untreated (side 0) or all in one treated arm (side 1).
"""

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import cache
from typing import Self

import numpy as np

from hor_spark.engine.block import Block
from hor_spark.engine.statistics import Terms
from hor_spark.estimation.rows import MoneyBounds
from hor_spark.estimation.tables.completed import Completed
from hor_spark.model.reports import ValueLayout
from hor_spark.stats import cells as tables
from hor_spark.stats.cells import Array, Cells, Moment, divide, product
from hor_spark.stats.equation import Equation, Estimate, stratum_mix
from hor_spark.stats.pricing import (
    COST,
    KINDS,
    LISTED,
    OF_SIBLINGS,
    PAID,
    REGULAR,
    Pricing,
    of_kinds,
)

_FEW_PURCHASES = 10  # an arm with fewer purchases understates its variance; see `adjusted`
_PSEUDO_PURCHASES = 2  # the typical purchases that are added to the variance of such an arm


@cache
def pair_layout(terms: int) -> tuple[tuple[Moment, ...], Array]:
    """Return a table's moments, and the index among them of each pairwise product: [term, term]."""
    first, second = np.triu_indices(terms)
    indices = np.empty((terms, terms), dtype=int)
    indices[first, second] = indices[second, first] = 1 + terms + np.arange(len(first))
    pairs = map(product, first.tolist(), second.tolist())
    return (product(), *map(product, range(terms)), *pairs), indices


@dataclass(frozen=True, kw_only=True)
class ValueEquation(Equation):
    """The gain per row from each treated arm. Subclasses estimate the potential-outcome means."""

    pricing: Pricing
    kinds: tuple[str, ...]
    typical: Array | None = None  # the statistics of a typical purchase; see `adjusted`

    is_ratio = False

    @property
    def terms(self) -> int:
        """The number of terms that each row supplies."""
        return 1 + len(self.kinds)

    @abstractmethod
    def arm_means(self, sums: Array) -> Array:
        """Return the potential-outcome means [..., treated arm, side, kind]; NaN if unknown."""

    @abstractmethod
    def derivatives_of(self, coefficients: Array, sums: Array) -> Array:
        """Return the gradient of the potential-outcome means' `contrast` under `coefficients`.

        `coefficients` is [arm, kind], over all `KINDS`. The result has the shape of `derivatives`.
        """

    @property
    def moments(self) -> tuple[Moment, ...]:
        return pair_layout(self.terms)[0]

    @property
    def linear(self) -> tuple[Moment, ...]:
        return self.moments[1 : 1 + self.terms]

    @property
    def layout(self) -> ValueLayout:
        """What a forest stores to build this equation again."""
        return ValueLayout(self.kinds)

    @property
    def compares_means(self) -> bool:
        """Whether a gain is the difference of two arms' observed means, each with its own skew."""
        return False

    def amounts(self, block: Block) -> Array:
        """Return each row's amount of each kind: [kind, row]."""
        return block["money"]

    def row_terms(self, block: Block, base_terms: Terms) -> Array:
        """Return each row's weight, and its weighted amount of each kind: [term, row]."""
        return np.vstack([np.ones(len(block)), self.amounts(block)]) * block.weights

    @property
    def sales_worth(self) -> Array:
        """The coefficients [arm, kind] of what a row's sales earn, before the cost of contact."""
        return of_kinds(self.pricing.paid - self.pricing.cost, self.kinds)

    def untreated_sales(self, block: Block) -> Terms:
        """Return each row's weight, and what its sales would earn at the control's prices."""
        return block.weights, self.sales_worth[0] @ self.amounts(block)

    @property
    def sales_slope(self) -> float | None:
        """What the equation takes off `untreated_sales` for each unit of the column `expected`."""
        return None

    def bounds(self, sizes: MoneyBounds, weight: float, value: float) -> list[float]:
        """Return the largest size of each term. See `RowModel`."""
        return [sizes.largest_weight * size for size in (1.0, *sizes.largest)]

    def squares(self, cells: Cells) -> Array:
        return cells[..., pair_layout(self.terms)[1]]

    def point(self, sums: Array) -> Array:
        return self.pricing.gain(self.arm_means(sums), self.kinds)

    def derivatives(self, sums: Array) -> Array:
        return self.derivatives_of(self.pricing.worth, sums)

    def means(self, sums: Array) -> Array:
        """Return the mean money per row in each arm, net of all costs: [..., 1, arm]."""
        arm_means = self.arm_means(sums)
        worth = of_kinds(self.pricing.worth, self.kinds)
        by_arm = np.concatenate([arm_means[..., :1, 0, :], arm_means[..., 1, :]], axis=-2)
        by_arm = by_arm - by_arm[..., :1, :] * np.isin(self.kinds, OF_SIBLINGS)  # only their change
        earnings = (
            np.where(worth != 0, by_arm * worth, 0.0).sum(axis=-1) - self.pricing.flat_contact
        )
        return earnings[..., None, :]

    def rates(self, cells: Cells) -> tuple[Array, Array]:
        means = self.means(self.sums(cells))[..., 0, :]
        return means[..., 1:], means[..., :1] + np.zeros_like(means[..., 1:])

    def support(self, cells: Cells) -> Array:
        return tables.counts(cells)[..., 1]

    def estimate(self, cells: Cells, parent: Cells | None = None) -> Estimate:
        value = self.point(self.sums(cells))
        variance = np.maximum(np.einsum("...kamm->...m", self.sandwich(cells)), 0)
        return Estimate(value, np.where(np.isnan(value), np.nan, variance))

    def with_typical_purchase(self, root_cells: Cells) -> Self:
        """Return a copy whose `typical` purchase is the mean over the purchases in `root_cells`."""
        bought = root_cells[..., 1, :].sum(axis=(0, 1))
        return replace(self, typical=divide(bought, bought[tables.COUNT], 0.0))

    def adjusted(self, cells: Cells) -> Cells:
        """Add two typical purchases to the sums of products of any arm with under 10 purchases.

        This widens the interval and leaves the estimate unchanged. An arm without purchases would
        otherwise seem to earn exactly nothing, with no uncertainty.
        """
        if self.typical is None:
            return cells
        has_few = tables.counts(cells)[..., None, :, 1, None] < _FEW_PURCHASES
        squared = np.s_[1 + self.terms :]
        adjusted = cells.copy()
        adjusted[..., 1, squared] += (
            has_few * self.typical[squared] * _PSEUDO_PURCHASES / cells.shape[-4]
        )
        return adjusted

    def means_covariance(self, cells: Cells) -> Array:
        """Return the covariance of one table's potential-outcome means, for independent rows.

        It is [treated arm, mean, mean], where the means are each kind untreated and then each kind
        treated.
        """
        arms = len(self.pricing.worth)
        sums = self.sums(cells)
        slopes = []
        for side in (-np.eye(arms)[0], 1 - np.eye(arms)[0]):
            for kind in self.kinds:
                slopes.append(self.derivatives_of(np.outer(side, np.array(KINDS) == kind), sums))
        gradient = np.nan_to_num(slopes)
        scaled = np.einsum("fmkayl,kaylj->fmkayj", gradient, self.squares(self.adjusted(cells)))
        return np.einsum("fmkayj,gmkayj->mfg", scaled, gradient)

    def row_variance(self, cells: Cells) -> Array:
        """Return the variance of one row's money in each treated arm, plus that in the control."""
        sums = self.sums(cells)
        worth = of_kinds(self.pricing.worth, self.kinds)
        kind_terms = np.s_[1 : 1 + len(self.kinds)]
        squares = self.squares(self.adjusted(cells)).sum(axis=(0, 2))[: len(worth)]
        weights = self.squares(cells).sum(axis=(0, 2))[: len(worth), 0]
        mean_square = np.einsum("ai,aij,aj->a", worth, squares[:, kind_terms, kind_terms], worth)
        variances = self._second_moments(mean_square, weights, sums)
        variances = np.maximum(
            variances - (self.means(sums)[0] + self.pricing.flat_contact) ** 2, 0
        )
        return variances[1:] + variances[0]

    def _second_moments(self, squares: Array, weights: Array, sums: Array) -> Array:
        """Return each arm's mean of money² per row.

        `squares` [arm] holds the sums of money², and `weights` [arm, term] the sums of the weight
        times each term.
        """
        units = self.arm_means(sums)[..., 0]
        return divide(squares, np.abs(weights[:, 1])) * np.abs(np.r_[units[0, 0], units[:, 1]])


@dataclass(frozen=True, kw_only=True)
class ArmValues(ValueEquation):
    """Estimates the potential-outcome means by each arm's observed means.

    Strata are pooled with the same weights on both sides of a comparison. With the kind `listed`,
    each arm's money is scaled to the mean regular price of all rows.
    """

    of_means: Equation  # a difference in means, which completes the table as the design does

    @property
    def compares_means(self) -> bool:
        return not isinstance(self.of_means, Completed)

    def arm_means(self, sums: Array) -> Array:
        completed = self.of_means.completed(sums)
        by_arm = completed.sum(axis=-2)
        stratum_weights = stratum_mix(np.nan_to_num(completed))[..., None, None]
        means = divide(by_arm[..., 1:], by_arm[..., :1], 0.0) * self._price_scaling(sums)
        treated = means[..., 1:, :]
        sides = np.stack([np.broadcast_to(means[..., :1, :], treated.shape), treated], axis=-2)
        return divide((stratum_weights * sides).sum(axis=-4), stratum_weights.sum(axis=-4))

    def derivatives_of(self, coefficients: Array, sums: Array) -> Array:
        extra_arms = sums.shape[-3] - len(coefficients)
        arm_coefficients = np.pad(of_kinds(coefficients, self.kinds), [(0, extra_arms), (0, 0)])
        arm_coefficients = (arm_coefficients * self._price_scaling(sums))[..., None, :]
        pairs = np.stack([sums[..., 0], (sums[..., 1:] * arm_coefficients).sum(axis=-1)], axis=-1)
        slopes = self.of_means.derivatives(pairs)
        arm_coefficients = np.broadcast_to(arm_coefficients, sums[..., 1:].shape)[
            ..., None, :, :, :, :
        ]
        return np.concatenate([slopes[..., :1], slopes[..., 1:] * arm_coefficients], axis=-1)

    def _price_scaling(self, sums: Array) -> Array | float:
        """Return the factors [..., 1, arm, kind] that scale each arm to the overall regular price.

        They apply to the regular price, the price paid and the cost, and are 1 without `listed`.
        """
        if LISTED not in self.kinds:
            return 1.0
        by_arm = sums.sum(axis=(-4, -2))[..., None, :, :]
        size = by_arm[..., :1]
        listed = by_arm[..., [1 + self.kinds.index(LISTED)]]
        overall = divide(*(values.sum(axis=-2, keepdims=True) for values in (listed, size)))
        is_scaled = np.isin(self.kinds, (REGULAR, PAID, COST))
        return np.where(is_scaled, divide(overall * size, listed, 1.0), 1.0)

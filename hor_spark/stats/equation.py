"""What every equation provides: each treated arm's effect against the control, with its variance.

An effect is a function of *linear sums*: each cell's Σ weight and, for a numeric outcome, its
Σ weight · outcome. Its gradient in those sums gives every sandwich variance, for weights and for
clusters alike. Arrays of sums are [..., stratum, arm, outcome, sum].
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from hor_spark.stats import cells as tables
from hor_spark.stats.cells import Array, Cells, Moment, divide
from hor_spark.stats.pricing import Pricing

Z_95 = 1.959963984540054  # the normal quantile for a two-sided 95% interval


def critical_value(df: Array | None) -> Array:
    """Return the quantile of a 95% interval: Student's t where degrees of freedom are given."""
    from scipy.special import stdtrit  # here, because `--help` and executors import this

    return np.asarray(Z_95 if df is None else stdtrit(df, 0.975))


class Estimate(NamedTuple):
    """Effects on the scale where they are compared (log, for ratios). NaN is not estimable."""

    value: Array
    variance: Array

    def interval(self, df: Array | None = None, lean: Array | float = 0.0) -> tuple[Array, Array]:
        """Return the 95% Wald interval, moved up by `lean` times its half width."""
        half = critical_value(df) * np.sqrt(self.variance)
        return self.value - half * (1 - lean), self.value + half * (1 + lean)


class Settings(NamedTuple):
    """The facts about a fit from which an equation's `of` method builds the equation."""

    arms: int  # the control included
    is_ratio: bool
    pricing: Pricing
    continuity: float = 0.5
    weighted: bool = False
    origin: float = 0.0  # subtracted from a numeric outcome before it is summed


@dataclass(frozen=True, kw_only=True)
class Equation(ABC):
    """How one kind of effect, such as an odds ratio, is estimated from count tables.

    The split search, the intervals and the forest use effects only through this interface.
    """

    weighted: bool = False

    @property
    @abstractmethod
    def is_ratio(self) -> bool:
        """Whether the effect is a ratio, which is estimated and compared on the log scale."""

    @property
    def neutral(self) -> int:
        """The effect, on the natural scale, of a treatment that does nothing."""
        return 1 if self.is_ratio else 0

    @property
    @abstractmethod
    def moments(self) -> tuple[Moment, ...]:
        """The statistics of a cell, in order."""

    @property
    @abstractmethod
    def linear(self) -> tuple[Moment, ...]:
        """The moments that are linear sums: those that the point estimate is a function of."""

    @abstractmethod
    def point(self, sums: Array) -> Array:
        """Return the effects from linear sums, pooled over strata: [..., treated arm]."""

    @abstractmethod
    def means(self, sums: Array) -> Array:
        """Return the mean outcome: [..., stratum, arm]."""

    @abstractmethod
    def support(self, cells: Cells) -> Array:
        """Return the counts [..., arm] that must reach `min_cell` for a split to be allowed."""

    @abstractmethod
    def estimate(self, cells: Cells, parent: Cells | None = None) -> Estimate:
        """Return each treated arm's effect and variance: [..., treated arm].

        A split test passes the `parent` node's table, to keep a child's variance from being too
        small.
        """

    @abstractmethod
    def derivatives(self, sums: Array) -> Array:
        """Return the gradient [..., treated arm, stratum, arm, outcome, sum]; 0 if undefined."""

    @property
    def ignores_rate(self) -> bool:
        """Whether the effect's error is independent of that of the purchase rate over all arms."""
        return False

    @property
    def is_guarded(self) -> bool:
        """Whether a split test takes the parent's table, to guard the children's variances."""
        return self.weighted or not self.is_ratio

    def lean(self) -> "Equation":
        """Return the equation with only the statistics needed to rank cuts, but not test them."""
        return self

    def fitted_to(self, cells: Cells) -> Self:
        """Return the equation with any coefficients of its own set as suits this one table."""
        return self

    def completed(self, sums: Array) -> Array:
        """Return the linear sums by true arm, as `point` and `means` need them.

        Equations for designs that do not record every row's arm override this to estimate them.
        """
        return sums

    def adjusted(self, cells: Cells) -> Cells:
        """Return the table with its continuity correction."""
        return cells

    def degrees(self, cells: Cells) -> Array | None:
        """Return the degrees of freedom of a node's intervals; None for normal ones."""
        return None

    def natural(self, value: Array) -> Array:
        """Convert effects to the natural scale: exp of a log ratio, and a difference as it is."""
        return np.exp(np.minimum(value, 700)) if self.is_ratio else value

    def with_weights(self, weighted: bool) -> "Equation":
        return replace(self, weighted=weighted)

    def tested(self, cells: Cells, parent: Cells | None) -> Estimate:
        """Return the estimate as a split test sees it.

        A child that lacks the rare heavy rows of a weighted ratio has both a different estimate
        and a smaller variance. So it keeps at least its parent's design effect.
        """
        value, variance = self.estimate(cells, parent)
        if parent is None or not (self.weighted and self.is_ratio):
            return Estimate(value, variance)
        unweighted, parent_unweighted = (
            self.with_weights(False).estimate(table[..., :1]).variance for table in (cells, parent)
        )
        return Estimate(
            value,
            np.fmax(
                variance, unweighted * divide(self.estimate(parent).variance, parent_unweighted)
            ),
        )

    def gradient(self, cells: Cells) -> Array:
        """Return `derivatives` at a table's continuity-corrected sums, with 0 for NaN."""
        return np.nan_to_num(self.derivatives(self.sums(self.adjusted(cells))))

    def covariance(self, cells: Cells, parent: Cells | None = None) -> Array:
        """Return the covariance [..., arm, arm] of the treated arms, which share the control."""
        sandwich = self.sandwich(cells).sum(axis=(-4, -3))
        variance = np.nan_to_num(self.tested(cells, parent).variance)
        scale = np.sqrt(divide(variance, np.einsum("...ii->...i", sandwich), 0.0))
        return sandwich * scale[..., :, None] * scale[..., None, :]

    def sandwich(self, cells: Cells) -> Array:
        """Return the sandwich covariance for independent rows, split by stratum and arm.

        The shape is [..., stratum, arm, treated arm, treated arm].
        """
        gradient, squares = self.gradient(cells), self.squares(self.adjusted(cells))
        scaled = np.einsum("...mkayl,...kaylj->...mkayj", gradient, squares)
        return np.einsum("...mkayj,...nkayj->...kamn", scaled, gradient)

    def influence_by_size(self, cells: Cells, by_arm: Array) -> Array:
        """Return an influence function that divides a value among rows in proportion to weight.

        `by_arm` [..., stratum, arm, influence] is the total for each stratum and arm. The result is
        [..., stratum, arm, outcome, sum, influence].
        """
        sums = self.sums(cells)
        influence = np.zeros((*sums.shape, by_arm.shape[-1]))
        influence[..., 0, :] = divide(by_arm, sums[..., 0].sum(axis=-1)[..., None], 0.0)[
            ..., None, :
        ]
        return influence

    def null_influence(self, cells: Cells, by_arm: Array) -> Array:
        """Return what the influence function gains when residuals are taken from a shifted effect.

        `by_arm` [stratum, arm, influence] is each stratum's and arm's part of the shift. Score
        tests use this to take residuals under the null hypothesis.
        """
        return self.influence_by_size(cells, by_arm)

    def stratum_factors(self, sums: Array) -> Array:
        """Return weights [stratum, arm] that give every arm the same mix of strata.

        `sums` is [group, stratum, arm, outcome, sum]. Once weighted, the strata can be added up.
        """
        size = sums[..., 0].sum(axis=(0, -1))
        return divide(size.sum(axis=1, keepdims=True) * size.sum(axis=0) / size.sum(), size, 0.0)

    def moment(self, cells: Cells, a: int, b: int) -> Array:
        """Return each cell's Σ weightᵃ · outcomeᵇ. Without weights, `a` is ignored."""
        return cells[..., self.moments.index((a if self.weighted else 0, b))]

    def sums(self, cells: Cells) -> Array:
        """Return the tables' linear sums: [..., stratum, arm, outcome, sum]."""
        return cells[..., [self.moments.index(moment) for moment in self.linear]]

    def squares(self, cells: Cells) -> Array:
        """Return the sums of products of what rows add to the linear sums: [..., sum, sum]."""
        place = [
            [self.moments.index((a + c, b + d)) for c, d in self.linear] for a, b in self.linear
        ]
        return cells[..., place]

    def arm_rows(self, cells: Cells) -> Array:
        return tables.arm_rows(cells)

    def rates(self, cells: Cells) -> tuple[Array, Array]:
        """Return the treated and the control mean outcome, each [..., treated arm].

        Both are averaged over the strata with the same Mantel–Haenszel weights.
        """
        return self.rates_of(self.sums(cells))

    def rates_of(self, sums: Array) -> tuple[Array, Array]:
        """Return the same as `rates`, from linear sums."""
        sums = self.completed(sums)
        means, mix = np.nan_to_num(self.means(sums)), stratum_mix(sums)
        if sums.shape[-4] == 1:  # an arm has its rate even where the other one is empty
            means = self.means(sums)[..., 0, :]
            return means[..., 1:], means[..., :1] + np.zeros_like(means[..., 1:])
        treated, control = ((mix * side).sum(axis=-2) for side in (means[..., 1:], means[..., :1]))
        return divide(treated, mix.sum(axis=-2)), divide(control, mix.sum(axis=-2))


def stratum_mix(sums: Array) -> Array:
    """Return Mantel and Haenszel's weights n₁n₀/(n₁ + n₀): [..., stratum, treated arm]."""
    size = sums[..., 0].sum(axis=-1)
    return divide(size[..., 1:] * size[..., :1], size[..., 1:] + size[..., :1], 0.0)


def best_arm(effects: Estimate, usable: Array | bool = True) -> Estimate:
    """Return a node's one value: the largest effect among usable arms, with that arm's variance.

    With several treated arms the value is floored at 0, which stands for "do not treat".
    """
    value = np.where(usable, effects.value, np.nan)
    if value.shape[-1] == 1:
        return Estimate(value[..., 0], effects.variance[..., 0])
    best = nan_argmax(value)[..., None]
    top = np.take_along_axis(value, best, axis=-1)[..., 0]
    return Estimate(np.maximum(top, 0), np.take_along_axis(effects.variance, best, axis=-1)[..., 0])


def nan_argmax(value: Array) -> Array:
    """Return the index of the largest value on the last axis, ignoring NaN."""
    return np.where(np.isnan(value), -np.inf, value).argmax(axis=-1)

"""The score equation for a treatment that is recorded on purchases only.

For outcome y and treatment t, H = y·exp(−θt) is what a visit would have bought at full price. The
centred instrument w is unrelated to H, so Σ(w − c)H = 0 gives θ. Here c is the mean of w, weighted
by each row's fitted baseline μ. This is Robins' multiplicative structural mean model.

With A = Σ(w − c)y over discounted purchases and B = −Σ(w − c)y over the others, a discount's risk
ratio is A/B. The code calls B and A the two `sides`. A table's stratum 0 holds the rows that have
the instrument.
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from hor_spark.estimation.score.moments import MomentConditions, outer, sandwich
from hor_spark.estimation.tables.completed import Completed
from hor_spark.stats import cells as tables
from hor_spark.stats.cells import Array, Cells, Moment, divide, product
from hor_spark.stats.equation import Estimate
from hor_spark.stats.fieller import STRONG

_SIGN = np.array([-1.0, 1.0])  # of log B and log A in the log ratio
_STEP = 1e-5  # in the log ratio, for the derivative of an effect on another scale
_FAR = 1e12  # a risk ratio that stands for an open end
# The terms that rows supply: μ and w, and for a dose also H, the dose D and the provisional value.
BASELINE, CENTRED, UNDOSED, DOSE, START = range(5)
# Indices among a cell's sums.
_ROWS = 0  # Σ1
_INSTRUMENTS = 1  # Σw
_BASELINES = np.s_[2:4]  # Σμ and Σμw


class Totals(NamedTuple):
    """The sums over those of a node's rows that have the instrument."""

    conditions: MomentConditions
    purchases: Array  # ΣH [..., arm]
    baseline: Array  # Σμ
    rows: Array

    @property
    def ratio(self) -> Array:
        """The risk ratio A/B, or NaN unless both A and B are positive."""
        return self.conditions.ratios()[0][..., 0]

    def table(self, ratio: Array) -> Array:
        """Return the table that a 50/50 experiment on these rows would give at this risk ratio.

        It holds linear sums, as [..., 1 stratum, arm, outcome, 1 sum].
        """
        ratio = np.clip(ratio, 1 / _FAR, _FAR)
        full_price = self.purchases[..., 0] + self.purchases[..., 1] / ratio
        bought = np.stack([full_price, full_price * ratio], axis=-1) / 2
        return np.stack([self.rows[..., None] / 2 - bought, bought], axis=-1)[..., None, :, :, None]


@dataclass(frozen=True)
class Instrumented(Completed):
    """Estimates the risk ratio A/B, and converts it to the `base` ratio, such as an odds ratio."""

    # The indices of ΣHx and of ΣH²xxᵀ in a cell of purchases, for x = (1, w). Here H counts as 1.
    purchase_sums: ClassVar[Array] = np.array([0, 1])
    purchase_squares: ClassVar[Array] = np.array([[0, 1], [1, 4]])

    @property
    def ignores_rate(self) -> bool:
        return True  # the covariance of Σ(w − c)H with ΣY is Σ(w − c)μ, which is 0

    @property
    def is_guarded(self) -> bool:
        return False

    @property
    def moments(self) -> tuple[Moment, ...]:
        return (*self.linear, (0, 2))

    @property
    def linear(self) -> tuple[Moment, ...]:
        return (0, 0), (0, 1), (1, 0), (1, 1)

    def totals(self, sums: Array) -> Totals:
        """Return the `Totals` of a table. `sums` may be its linear sums or all its statistics."""
        with_instrument = sums[..., 0, :, :, :]
        total = np.einsum("...ayl->...l", with_instrument[..., :4])
        outcomes = with_instrument[..., 1, :][..., self.purchase_sums]
        conditions = MomentConditions.of(total[..., _BASELINES], outcomes)
        return Totals(conditions, outcomes[..., 0], total[..., _BASELINES.start], total[..., _ROWS])

    def completed(self, sums: Array) -> Array:
        totals = self.totals(sums)
        return totals.table(totals.ratio)

    def value_and_slope(self, sums: Array) -> tuple[Array, Array]:
        """Return the effect [..., 1], and its derivative in log(A/B)."""
        totals = self.totals(sums)
        ratio = totals.ratio
        value, moved = (self.point(totals.table(ratio * np.exp(step))) for step in (0, _STEP))
        return value, (moved - value) / _STEP

    def interval_from(self, cells: Cells, ratios: Array) -> Array:
        """Convert `ratios`, which is A/B and its interval's ends, to the effect's natural scale.

        The result is [3], with NaN for an infinite end.
        """
        values = self.natural(self.point(self.totals(cells).table(ratios)))[:, 0]
        return np.where(np.isinf(ratios), np.nan, np.where(ratios > 0, values, 0.0))

    def estimate(self, cells: Cells, parent: Cells | None = None) -> Estimate:
        value, slope = self.value_and_slope(cells)
        variance = slope**2 * self.log_ratio_variance(cells, self.side_covariance(cells))[..., None]
        return Estimate(value, np.where(np.isnan(value), np.nan, variance))

    def log_ratio_variance(self, cells: Cells, side_covariance: Array) -> Array:
        """Return the variance of log(A/B), given the covariance of B and A."""
        gradient = _SIGN * divide(1.0, self.totals(cells).conditions.sides)
        return sandwich(gradient[..., None, :], side_covariance)[..., 0, 0]

    def _squares_of_purchases(self, cells: Cells) -> Array:
        return cells[..., 0, :, 1, :][..., self.purchase_squares]

    def scatter(self, cells: Cells) -> Array:
        """Return Σ(w − c)²H² over each arm's purchases: B's and A's Poisson variances."""
        scatter = self.totals(cells).conditions.scatter(self._squares_of_purchases(cells))
        return np.maximum(scatter[..., 0, 0], 0)

    def side_covariance(self, cells: Cells) -> Array:
        """Return the covariance [..., 2, 2] of B and A for independent rows.

        The node's mean purchase rates are used in place of each row's, which errs toward wider
        intervals.
        """
        totals = self.totals(cells)
        scatter = self.scatter(cells)
        row_indices = [[_ROWS, _INSTRUMENTS], [_INSTRUMENTS, len(self.linear)]]
        squares = np.einsum("...ayl->...l", cells[..., 0, :, :, :])[..., row_indices]
        instrument_squares = totals.conditions.centred_squares(squares)[..., 0]  # Σ(w − c)²
        rate = divide(totals.purchases, totals.rows[..., None], 0.0)
        typical_outcome = divide(
            self._squares_of_purchases(cells)[..., 0, 0], totals.purchases, 1.0
        )
        outcome_weighted = scatter / np.where(
            typical_outcome > 0, typical_outcome, 1.0
        )  # Σ(w − c)²H
        mixed = outer(rate, rate * instrument_squares / 2 - outcome_weighted)
        unsigned = scatter[..., None] * np.eye(2) + mixed + mixed.swapaxes(-1, -2)
        return unsigned * np.outer(_SIGN, _SIGN)

    def strength(self, cells: Cells) -> Array:
        """Return B and A divided by their Poisson standard errors, ignoring clusters: [..., 2]."""
        return self.totals(cells).conditions.strength(self._squares_of_purchases(cells))

    def support(self, cells: Cells) -> Array:
        """Return each arm's purchases, or −1 where the instrument is too weak to use."""
        return np.where(self.strength(cells) >= STRONG, cells[..., 0, :, 1, 0], -1.0)

    def arm_rows(self, cells: Cells) -> Array:
        return tables.rows(cells[..., :1, :, :, :])[..., None] * [0.5, 0.5]

    def sums(self, cells: Cells) -> Array:
        return cells[..., : len(self.linear)]

    def squares(self, cells: Cells) -> Array:
        """Return the sums of products of the linear terms: [..., sum, sum].

        Products with μ are left at 0, which errs toward wider intervals.
        """
        squares = np.zeros((*cells.shape[:-1], len(self.linear), len(self.linear)))
        indices = self.purchase_sums
        squares[..., indices[:, None], indices] = cells[..., self.purchase_squares]
        return squares

    def stratum_factors(self, sums: Array) -> Array:
        factors = np.zeros(sums.shape[1:3])
        factors[0] = 1
        return factors

    def side_gradients(self, sums: Array) -> Array:
        """Return the gradients of B and A: [..., side, stratum, arm, outcome, sum].

        A cluster's contribution to a side is Σ(w − c)(H − kμ), where k is the side's purchases
        divided by Σμ.
        """
        totals = self.totals(sums)
        centre = totals.conditions.centre
        centring = np.concatenate([-centre, np.ones_like(centre)], axis=-1)  # times (1, w) is w − c
        rate = divide(totals.purchases, totals.baseline[..., None], 0)
        gradients = np.zeros((*sums.shape[:-4], 2, *sums.shape[-4:]))
        gradients[..., 0, :, :, _BASELINES] = -outer(rate, centring)[..., None, None, :]
        for arm in range(2):
            gradients[..., arm, 0, arm, 1, :][..., self.purchase_sums] = centring
        return gradients * _SIGN[:, None, None, None, None]

    def _log_side_gradients(self, sums: Array) -> Array:
        per_side = divide(1.0, self.totals(sums).conditions.sides, 0.0)
        return self.side_gradients(sums) * per_side[..., None, None, None, None]

    def derivatives(self, sums: Array) -> Array:
        _, slope = self.value_and_slope(sums)
        gradient = np.einsum("...skayl,s->...kayl", self._log_side_gradients(sums), _SIGN)
        return (gradient * slope[..., None, None, None])[..., None, :, :, :, :]

    def null_influence(self, cells: Cells, by_arm: Array) -> Array:
        """Return influence functions that divide each arm's value in `by_arm` among the rows.

        A row's share is its share of B for the control, and of A for the treated arm.
        """
        return np.einsum("skayl,sf->kaylf", self._log_side_gradients(self.sums(cells)), by_arm[0])


_DOSE_SUMS = (
    *(product(), product(CENTRED), product(BASELINE), product(BASELINE, CENTRED)),
    *(product(UNDOSED), product(UNDOSED, CENTRED)),
    *(product(UNDOSED, DOSE), product(UNDOSED, DOSE, CENTRED), product(START)),
)
_DOSED = np.s_[6:8]  # the indices of ΣHD and ΣHDw in `_DOSE_SUMS`
_START = 8  # the index of the provisional value's sum over rows
_DOSE_SQUARES = (
    product(CENTRED, CENTRED),
    *(product(UNDOSED, UNDOSED, *[CENTRED] * power) for power in range(3)),
)


@dataclass(frozen=True)
class InstrumentedDose(Instrumented):
    """The effect of a dose D. Its value is `sign` × θ, since a depth rises as the price falls.

    Rows are counted at a provisional θ₀. With A and B summed over H in place of y, and J = Σ(w −
    c)DH, the next estimate is θ = θ₀ + (A/J)·log(A/B). That step is exact if all discounts have one
    depth, and close otherwise.
    """

    sign: float = 1.0

    purchase_sums = np.array([4, 5])
    purchase_squares = np.array([[10, 11], [11, 12]])

    @property
    def moments(self) -> tuple[Moment, ...]:
        return (*_DOSE_SUMS, *_DOSE_SQUARES)

    @property
    def linear(self) -> tuple[Moment, ...]:
        return _DOSE_SUMS

    def completed(self, sums: Array) -> Array:
        return sums

    def point(self, sums: Array) -> Array:
        return self.value_and_slope(sums)[0]

    def value_and_slope(self, sums: Array) -> tuple[Array, Array]:
        totals = self.totals(sums)
        total = np.einsum("...ayl->...l", sums[..., 0, :, :, :])
        jacobian = MomentConditions.of(total[..., _BASELINES], total[..., None, _DOSED]).sums
        slope = self.sign * divide(totals.conditions.sides[..., 1], jacobian[..., 0, 0])
        value = divide(total[..., _START], totals.rows) + slope * np.log(totals.ratio)
        return value[..., None], slope[..., None]

    def interval_from(self, cells: Cells, ratios: Array) -> Array:
        (value,), (slope,) = self.value_and_slope(cells)
        with np.errstate(divide="ignore"):  # an end of 0 is an open one
            values = np.r_[value, np.sort(value + slope * np.log(ratios[1:] / ratios[0]))]
        return np.where(np.isinf(values), np.nan, self.natural(values))

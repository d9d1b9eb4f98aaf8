"""The risk ratio, adjusted by an outcome model: each arm's purchases over those expected of it.

Its tables hold the moments of m, a row's expected outcome. With r = Σy/Σm in each arm, the effect
is log(r₁/r₀), and its variance the arms' sum of Σ(y − rm)²/(Σy)². Strata are pooled as Mantel and
Haenszel pool rates.
"""

from dataclasses import dataclass

import numpy as np

from hor_spark.estimation.tables.differences import Difference
from hor_spark.estimation.tables.ratios import RiskRatio
from hor_spark.stats.cells import Array, Cells, Moment, divide
from hor_spark.stats.equation import Equation, Estimate


@dataclass(frozen=True)
class RatioToExpected(RiskRatio):
    """The log risk ratio, with each arm's expected purchases in the place of its rows."""

    @property
    def moments(self) -> tuple[Moment, ...]:
        return Difference(weighted=self.weighted).moments

    @property
    def linear(self) -> tuple[Moment, ...]:
        return Difference(weighted=self.weighted).linear

    @property
    def _unadjusted(self) -> Equation:
        return RiskRatio(self.continuity, weighted=self.weighted)

    def point(self, sums: Array) -> Array:
        return self._unadjusted.point(_as_counts(sums))

    def derivatives(self, sums: Array) -> Array:
        by_count = self._unadjusted.derivatives(_as_counts(sums))
        gradient = np.zeros((*by_count.shape[:-1], 2))
        gradient[..., 1, 0] = by_count[..., 1, 0] - by_count[..., 0, 0]
        gradient[..., 1] = by_count[..., :1, 0]
        return gradient

    def means(self, sums: Array) -> Array:
        size, expected = np.moveaxis(sums.sum(axis=-2), -1, 0)
        overall = divide(*(own.sum(axis=-1, keepdims=True) for own in (expected, size)))
        return divide(sums[..., 1, 0], expected) * overall

    def _by_arm(self, cells: Cells, parent: Cells | None) -> Estimate:
        table = self.adjusted(cells)[..., 0, :, :, :]
        bought, both = table[..., 1, :], table.sum(axis=-2)
        purchases = self.moment(bought, 1, 0)
        rate = divide(np.where(purchases > 0, purchases, np.nan), self.moment(both, 1, 1))
        squares = (
            self.moment(bought, 2, 0)
            - 2 * rate * self.moment(bought, 2, 1)
            + rate**2 * self.moment(both, 2, 2)
        )
        return Estimate(np.log(rate), divide(squares.clip(0), purchases**2))

    def _pooled(self, cells: Cells, parent: Cells | None) -> Estimate:
        value = self.point(self.sums(self.adjusted(cells)))
        variance = np.einsum("...kamm->...m", self.sandwich(cells))
        return Estimate(value, np.where(np.isnan(value), np.nan, variance))

    def tested(self, cells: Cells, parent: Cells | None) -> Estimate:
        """Return the estimate, with its variance raised as the unadjusted ratio's guard would."""
        value, variance = self.estimate(cells)
        if parent is None or not self.weighted:
            return Estimate(value, variance)
        plain = self._unadjusted
        kept = [self.moments.index(moment) for moment in plain.moments]
        guarded = plain.tested(cells[..., kept], parent[..., kept]).variance
        return Estimate(
            value, variance * divide(guarded, plain.estimate(cells[..., kept]).variance)
        )


def _as_counts(sums: Array) -> Array:
    """Return a risk ratio's sums, whose two outcomes add up to the expected purchases."""
    bought = sums[..., 1, 0]
    return np.stack([sums[..., 1].sum(axis=-1) - bought, bought], axis=-1)[..., None]

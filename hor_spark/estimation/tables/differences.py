"""Differences in means: of a numeric outcome (the paper's CATE), and of the rows' money.

With strata, the effect is the mean of the strata's differences under Mantel-Haenszel weights. That
equals the treatment's coefficient in a regression with an intercept for each stratum.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from hor_spark.estimation.tables.by_arm import OfArms
from hor_spark.stats import cells as tables
from hor_spark.stats.cells import Array, Cells, Moment, divide
from hor_spark.stats.equation import Estimate, Settings, stratum_mix

_FEW_ROWS = 30


@dataclass(frozen=True)
class Difference(OfArms):
    """The difference between two arms' mean outcomes."""

    is_ratio = False
    origin: float = 0.0  # subtracted before summing, so that large outcomes keep their variance

    @classmethod
    def of(cls, settings: Settings) -> Self:
        return cls(settings.origin, weighted=settings.weighted)

    @property
    def moments(self) -> tuple[Moment, ...]:
        if self.weighted:
            return (0, 0), (1, 0), (1, 1), (2, 0), (2, 1), (2, 2)
        return (0, 0), (0, 1), (0, 2)

    @property
    def linear(self) -> tuple[Moment, ...]:
        return (int(self.weighted), 0), (int(self.weighted), 1)

    def point(self, sums: Array) -> Array:
        return _pooled_differences(sums)

    def means(self, sums: Array) -> Array:
        return _mean(sums) + self.origin

    def support(self, cells: Cells) -> Array:
        return tables.counts(cells)[..., 1]

    def degrees(self, cells: Cells) -> Array | None:
        """Return the Welch-Satterthwaite degrees of freedom, or None with weights or strata."""
        if self.weighted or cells.shape[-4] > 1:
            return None
        variance = self._by_arm(cells, None).variance
        by_arm = divide(variance**2, tables.arm_rows(cells) - 1)
        total = (variance[..., 1:] + variance[..., :1]) ** 2
        return divide(total, by_arm[..., 1:] + by_arm[..., :1], np.inf)

    def _row_variance(self, cells: Cells) -> tuple[Array, Array]:
        """Return the variance of one row's outcome, and the factor that gives its mean's variance.

        Both are [..., stratum, arm]. The factor is Σw²/(Σw)² for weights w, or 1/n without them.
        """
        by_arm = cells[..., 0, :] + cells[..., 1, :]
        size = self.moment(by_arm, 1, 0)
        squared_weights = self.moment(by_arm, 2, 0)
        mean = divide(self.moment(by_arm, 1, 1), size, 0.0)
        squared_deviations = self.moment(by_arm, 2, 2) - mean * (
            2 * self.moment(by_arm, 2, 1) - mean * squared_weights
        )
        # A constant outcome leaves only rounding error here, which must count as 0.
        squared_deviations = np.where(
            squared_deviations > 1e-12 * self.moment(by_arm, 2, 2), squared_deviations, 0.0
        )
        row_variance = divide(
            squared_deviations, squared_weights if self.weighted else size - 1, 0.0
        )
        return row_variance, divide(squared_weights, size**2, 0.0)

    def _mean_variance(self, cells: Cells, parent: Cells | None) -> Array:
        """Return the variance of each mean [..., stratum, arm].

        A child that lacks an arm's rare large outcomes understates their variance, so with `parent`
        a row's variance is taken to be at least the parent's. In an arm of few rows it is also at
        least that of the child's largest arm.
        """
        row_variance, factor = self._row_variance(cells)
        if parent is None:
            return factor * row_variance
        rows = cells[..., 0, tables.COUNT] + cells[..., 1, tables.COUNT]
        of_largest = np.take_along_axis(row_variance, rows.argmax(axis=-1)[..., None], axis=-1)
        floor = np.maximum(self._row_variance(parent)[0], of_largest * (rows < _FEW_ROWS))
        return factor * np.maximum(row_variance, floor)

    def _by_arm(self, cells: Cells, parent: Cells | None) -> Estimate:
        usable = tables.arm_rows(cells) > 1
        mean = _mean(self.sums(cells))
        variance = self._mean_variance(cells, parent)
        return Estimate(*(np.where(usable, part[..., 0, :], np.nan) for part in (mean, variance)))

    def _pooled(self, cells: Cells, parent: Cells | None) -> Estimate:
        sums = self.sums(cells)
        stratum_weights = stratum_mix(sums)
        mean_variance = self._mean_variance(cells, parent)
        weighted_variance = (
            stratum_weights**2 * (mean_variance[..., 1:] + mean_variance[..., :1])
        ).sum(axis=-2)
        # The sandwich variance also covers strata with one row per arm, such as matched pairs.
        variance = np.maximum(
            divide(weighted_variance, stratum_weights.sum(axis=-2) ** 2),
            np.einsum("...kamm->...m", self.sandwich(cells)),
        )
        rows = tables.arm_rows(cells)
        value = np.where((rows[..., 1:] > 1) & (rows[..., :1] > 1), self.point(sums), np.nan)
        return Estimate(value, np.where(np.isnan(value), np.nan, variance))

    def _arm_derivatives(self, sums: Array) -> tuple[Array, Array]:
        size = sums[..., 0].sum(axis=-1)
        mean = np.nan_to_num(_mean(sums))
        treated_share = divide(size[..., 1:], size[..., 1:] + size[..., :1], 0.0)
        per_weight = divide(1.0, stratum_mix(sums).sum(axis=-2, keepdims=True))
        effect = _pooled_differences(sums)[..., None, :]
        baseline = treated_share * (mean[..., 1:] - effect) + (1 - treated_share) * mean[..., :1]

        def slopes(centred: Array, fitted: Array) -> Array:
            """Return one arm's gradient: a row's centred treatment times its residual."""
            by_sum = np.stack([-centred * fitted * per_weight, centred * per_weight], axis=-1)
            return np.stack([by_sum, by_sum], axis=-2)

        return slopes(1 - treated_share, baseline + effect), slopes(-treated_share, baseline)


@dataclass(frozen=True)
class Profit(Difference):
    """The difference in mean money per row, after each arm's flat contact cost is subtracted."""

    contact: tuple[float, ...] = (0.0, 0.0)  # by arm

    @classmethod
    def of(cls, settings: Settings) -> Self:
        contact = tuple(settings.pricing.flat_contact.tolist())
        return cls(settings.origin, contact, weighted=settings.weighted)

    @property
    def _extra_contact(self) -> Array:
        """Each treated arm's flat contact cost minus the control's."""
        return np.array(self.contact[1:]) - self.contact[0]

    def point(self, sums: Array) -> Array:
        return super().point(sums) - self._extra_contact

    def means(self, sums: Array) -> Array:
        return super().means(sums) - self.contact

    def _by_arm(self, cells: Cells, parent: Cells | None) -> Estimate:
        mean, variance = super()._by_arm(cells, parent)
        return Estimate(mean - self.contact, variance)


def _pooled_differences(sums: Array) -> Array:
    """Return each treated arm's mean minus the control's, pooled over the strata."""
    mean = np.nan_to_num(_mean(sums))
    weights = stratum_mix(sums)
    return divide((weights * (mean[..., 1:] - mean[..., :1])).sum(axis=-2), weights.sum(axis=-2))


def _mean(sums: Array) -> Array:
    by_arm = sums[..., 0, :] + sums[..., 1, :]
    return divide(by_arm[..., 1], by_arm[..., 0])

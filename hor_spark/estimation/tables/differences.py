"""Differences in means: of a numeric outcome, which is the paper's CATE, and of rows' money.

Over strata it is their differences' mean under Mantel and Haenszel's weights, which is also the
coefficient of a regression with an intercept for each stratum.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from hor_spark.estimation.tables.by_arm import OfArms
from hor_spark.stats import cells as tables
from hor_spark.stats.cells import Array, Cells, Moment, divide
from hor_spark.stats.equation import Estimate, Settings, stratum_mix


@dataclass(frozen=True)
class Difference(OfArms):
    """The difference between two arms' mean outcomes."""

    is_ratio = False
    origin: float = 0.0  # outcomes are summed from here, so that large ones keep their variance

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
        return _gaps(sums)

    def means(self, sums: Array) -> Array:
        return _mean(sums) + self.origin

    def support(self, cells: Cells) -> Array:
        return tables.counts(cells)[..., 1]

    def degrees(self, cells: Cells) -> Array | None:
        """Return Welch and Satterthwaite's degrees of freedom, without weights or strata."""
        if self.weighted or cells.shape[-4] > 1:
            return None
        variance = self._by_arm(cells, None).variance
        part = divide(variance**2, tables.arm_rows(cells) - 1)
        total = (variance[..., 1:] + variance[..., :1]) ** 2
        return divide(total, part[..., 1:] + part[..., :1], np.inf)

    def _spread(self, cells: Cells) -> tuple[Array, Array]:
        """Return by stratum and arm a row's variance, and the share of it that the mean has."""
        arm = cells[..., 0, :] + cells[..., 1, :]
        size, squares = self.moment(arm, 1, 0), self.moment(arm, 2, 0)
        mean = divide(self.moment(arm, 1, 1), size, 0.0)
        scatter = self.moment(arm, 2, 2) - mean * (2 * self.moment(arm, 2, 1) - mean * squares)
        # What rounding leaves of a constant outcome is no variance.
        scatter = np.where(scatter > 1e-12 * self.moment(arm, 2, 2), scatter, 0.0)
        row = divide(scatter, squares if self.weighted else size - 1, 0.0)
        return row, divide(squares, size**2, 0.0)

    def _mean_variance(self, cells: Cells, parent: Cells | None) -> Array:
        row, share = self._spread(cells)
        # A child that lacks an arm's rare large outcomes also understates their variance.
        return share * (row if parent is None else np.maximum(row, self._spread(parent)[0]))

    def _by_arm(self, cells: Cells, parent: Cells | None) -> Estimate:
        usable = tables.arm_rows(cells) > 1
        mean, variance = _mean(self.sums(cells)), self._mean_variance(cells, parent)
        return Estimate(*(np.where(usable, part[..., 0, :], np.nan) for part in (mean, variance)))

    def _pooled(self, cells: Cells, parent: Cells | None) -> Estimate:
        sums = self.sums(cells)
        mix, within = stratum_mix(sums), self._mean_variance(cells, parent)
        squared = (mix**2 * (within[..., 1:] + within[..., :1])).sum(axis=-2)
        # The sandwich also sees strata whose arms have one row each, as matched pairs do.
        variance = np.maximum(
            divide(squared, mix.sum(axis=-2) ** 2), np.einsum("...kamm->...m", self.sandwich(cells))
        )
        rows = tables.arm_rows(cells)
        value = np.where((rows[..., 1:] > 1) & (rows[..., :1] > 1), self.point(sums), np.nan)
        return Estimate(value, np.where(np.isnan(value), np.nan, variance))

    def _arm_derivatives(self, sums: Array) -> tuple[Array, Array]:
        size, mean = sums[..., 0].sum(axis=-1), np.nan_to_num(_mean(sums))
        treated = divide(size[..., 1:], size[..., 1:] + size[..., :1], 0.0)
        per_mix = divide(1.0, stratum_mix(sums).sum(axis=-2, keepdims=True))
        effect = _gaps(sums)[..., None, :]
        baseline = treated * (mean[..., 1:] - effect) + (1 - treated) * mean[..., :1]

        def slopes(centred: Array, fitted: Array) -> Array:
            """A row's influence is its centred treatment times its residual."""
            by_sum = np.stack([-centred * fitted * per_mix, centred * per_mix], axis=-1)
            return np.stack([by_sum, by_sum], axis=-2)

        return slopes(1 - treated, baseline + effect), slopes(-treated, baseline)


@dataclass(frozen=True)
class Profit(Difference):
    """A row's value is what it brought. Flat contact costs are taken off the arms' means."""

    contact: tuple[float, ...] = (0.0, 0.0)  # by arm

    @classmethod
    def of(cls, settings: Settings) -> Self:
        contact = tuple(settings.pricing.flat_contact.tolist())
        return cls(settings.origin, contact, weighted=settings.weighted)

    @property
    def _extra(self) -> Array:
        return np.array(self.contact[1:]) - self.contact[0]

    def point(self, sums: Array) -> Array:
        return super().point(sums) - self._extra

    def means(self, sums: Array) -> Array:
        return super().means(sums) - self.contact

    def _by_arm(self, cells: Cells, parent: Cells | None) -> Estimate:
        level, variance = super()._by_arm(cells, parent)
        return Estimate(level - self.contact, variance)


def _gaps(sums: Array) -> Array:
    mean, mix = np.nan_to_num(_mean(sums)), stratum_mix(sums)
    return divide((mix * (mean[..., 1:] - mean[..., :1])).sum(axis=-2), mix.sum(axis=-2))


def _mean(sums: Array) -> Array:
    arm = sums[..., 0, :] + sums[..., 1, :]
    return divide(arm[..., 1], arm[..., 0])

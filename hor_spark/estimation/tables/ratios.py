"""The odds ratio and the risk ratio of a yes/no outcome. Both are compared on the log scale.

With strata, each is the Mantel-Haenszel estimate ΣR / ΣS. In a stratum, a and b are the treated
arm's bought and unbought sums, c and d are the control's, and n is their total.
"""

from abc import abstractmethod
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from hor_spark.estimation.tables.by_arm import OfArms
from hor_spark.stats import cells as tables
from hor_spark.stats.cells import Array, Cells, Moment, divide
from hor_spark.stats.equation import Estimate, Settings


class Fourfold(NamedTuple):
    """The 2×2 tables of each treated arm against the control: [..., stratum, treated arm]."""

    a: Array
    b: Array
    c: Array
    d: Array
    per_n: Array  # 1/n, or 0 for an empty table

    @classmethod
    def of(cls, sums: Array) -> "Fourfold":
        a, b, c, d = (sums[..., arms, y, 0] for arms in (np.s_[1:], np.s_[:1]) for y in (1, 0))
        return cls(a, b, c, d, divide(1.0, a + b + c + d, 0.0))


def _total(by_stratum: Array) -> Array:
    """Return the sum over strata, keeping that axis. A sum that is not positive becomes NaN."""
    total = by_stratum.sum(axis=-2, keepdims=True)
    return np.where(total > 0, total, np.nan)


@dataclass(frozen=True)
class Ratio(OfArms):
    """A log ratio of two arms. Subclasses supply its Mantel-Haenszel terms and its variance."""

    is_ratio = True
    continuity: float = 0.5

    @classmethod
    def of(cls, settings: Settings) -> Self:
        return cls(settings.continuity, weighted=settings.weighted)

    @property
    def moments(self) -> tuple[Moment, ...]:
        return ((0, 0), (1, 0), (2, 0)) if self.weighted else ((0, 0),)

    @property
    def linear(self) -> tuple[Moment, ...]:
        return ((int(self.weighted), 0),)

    @abstractmethod
    def _terms(self, t: Fourfold) -> tuple[Array, Array]:
        """Return each stratum's terms R and S of the Mantel-Haenszel ratio ΣR / ΣS."""

    @abstractmethod
    def _partials(self, t: Fourfold, r: Array, s: Array) -> tuple[Array, Array, Array, Array]:
        """Return n times the log ratio's derivatives in a, b, c and d, holding n fixed.

        `r` and `s` are ΣR and ΣS over the strata.
        """

    @abstractmethod
    def _pooled_variance(self, t: Fourfold, r: Array, s: Array) -> Array:
        """Return each stratum's contribution to the log ratio's variance, for unweighted rows."""

    def point(self, sums: Array) -> Array:
        r, s = map(_total, self._terms(Fourfold.of(sums)))
        return np.log(r / s)[..., 0, :]

    def means(self, sums: Array) -> Array:
        return divide(sums[..., 1, 0], sums[..., 0].sum(axis=-1))

    def support(self, cells: Cells) -> Array:
        counts = tables.counts(cells)
        return np.minimum(counts[..., 0], counts[..., 1])

    def adjusted(self, cells: Cells) -> Cells:
        """Return the table with `continuity` rows added to both outcomes of every arm with rows.

        The strata share that amount between them. Adding a half to each stratum would pull a sparse
        table toward "no effect".
        """
        counts = cells[..., :1]
        present = (counts[..., :1, :] + counts[..., 1:, :]) > 0
        extra = self.continuity * present
        if cells.shape[-4] > 1:
            paired = present[..., :1, :, :] & present[..., 1:, :, :].any(axis=-3, keepdims=True)
            extra = extra * divide(paired, paired.sum(axis=-4, keepdims=True), 0.0)
        if not self.weighted:
            return cells + extra
        # An added row has its cell's mean weight, so that rescaling the weights changes nothing.
        in_arm = divide(cells.sum(axis=-2, keepdims=True), counts.sum(axis=-2, keepdims=True), 0.0)
        return cells + extra * np.where(counts > 0, divide(cells, counts), in_arm)

    def _log_odds(self, cells: Cells) -> tuple[Array, Array, Array]:
        """Return each arm's bought and unbought sums, and the variance of their log ratio."""
        table = self.adjusted(cells)[..., 0, :, :, :]
        size = self.moment(table, 1, 0)
        unbought, bought = size[..., 0], size[..., 1]
        bought = np.where(bought > 0, bought, np.nan)
        if not self.weighted:
            return bought, unbought, 1 / bought + divide(1.0, unbought, 0.0)
        square = self.moment(table, 2, 0)
        return bought, unbought, square[..., 1] / bought**2 + divide(square[..., 0], unbought**2, 0)

    def _pooled(self, cells: Cells, parent: Cells | None) -> Estimate:
        t = Fourfold.of(self.sums(self.adjusted(cells)))
        r, s = map(_total, self._terms(t))
        value = np.log(r / s)[..., 0, :]
        if self.weighted:
            variance = np.einsum("...kamm->...m", self.sandwich(cells))
        else:
            variance = self._pooled_variance(t, r, s).sum(axis=-2)
        return Estimate(value, np.where(np.isnan(value), np.nan, variance))

    def _arm_derivatives(self, sums: Array) -> tuple[Array, Array]:
        t = Fourfold.of(sums)
        terms = self._terms(t)
        r, s = map(_total, terms)
        through_n = terms[1] / s - terms[0] / r
        a, b, c, d = ((partial + through_n) * t.per_n for partial in self._partials(t, r, s))
        return np.stack([b, a], axis=-1)[..., None], np.stack([d, c], axis=-1)[..., None]


@dataclass(frozen=True)
class OddsRatio(Ratio):
    """The log odds ratio log(ad/bc), with Woolf's variance 1/a + 1/b + 1/c + 1/d."""

    @property
    def ignores_rate(self) -> bool:
        return not self.weighted

    def _by_arm(self, cells: Cells, parent: Cells | None) -> Estimate:
        bought, unbought, variance = self._log_odds(cells)
        log_odds = np.log(divide(bought, unbought))
        return Estimate(log_odds, np.where(np.isnan(log_odds), np.nan, variance))

    def _terms(self, t: Fourfold) -> tuple[Array, Array]:
        return t.a * t.d * t.per_n, t.b * t.c * t.per_n

    def _partials(self, t: Fourfold, r: Array, s: Array) -> tuple[Array, Array, Array, Array]:
        return t.d / r, -t.c / s, -t.b / s, t.a / r

    def _pooled_variance(self, t: Fourfold, r: Array, s: Array) -> Array:
        """Return each stratum's contribution to the Robins-Breslow-Greenland variance."""
        stratum_r, stratum_s = self._terms(t)
        return ((t.a + t.d) / r + (t.b + t.c) / s) * t.per_n * (stratum_r / r + stratum_s / s) / 2


@dataclass(frozen=True)
class RiskRatio(Ratio):
    """The log risk ratio, log(a/(a + b)) − log(c/(c + d)).

    Its variance is 1/a − 1/(a + b) + 1/c − 1/(c + d).
    """

    def _by_arm(self, cells: Cells, parent: Cells | None) -> Estimate:
        bought, unbought, variance = self._log_odds(cells)
        size = bought + unbought
        return Estimate(np.log(bought / size), variance * (unbought / size) ** 2)

    def _terms(self, t: Fourfold) -> tuple[Array, Array]:
        return t.a * (t.c + t.d) * t.per_n, t.c * (t.a + t.b) * t.per_n

    def _partials(self, t: Fourfold, r: Array, s: Array) -> tuple[Array, Array, Array, Array]:
        return (t.c + t.d) / r - t.c / s, -t.c / s, t.a / r - (t.a + t.b) / s, t.a / r

    def _pooled_variance(self, t: Fourfold, r: Array, s: Array) -> Array:
        """Return each stratum's contribution to the Greenland-Robins variance."""
        return (t.a * t.d * (t.a + t.b) + t.b * t.c * (t.c + t.d)) * t.per_n**2 / (r * s)

"""The odds ratio, which is the paper's effect."""

import math
from dataclasses import dataclass

import numpy as np

from hor_spark.stats.cells import Array, Cells, divide
from hor_spark.stats.effects.base import Estimate
from hor_spark.stats.effects.ratio import Fourfold, Ratio


@dataclass(frozen=True)
class OddsRatio(Ratio):
    """Woolf's log a − log b − log c + log d, with variance Σ 1/n."""

    name = "odds-ratio"
    has_error_bound = True

    def at_break_even(self, needed: float, control_rate: float) -> float:
        treated_rate = needed * control_rate
        return needed * (1 - control_rate) / (1 - treated_rate) if treated_rate < 1 else math.inf

    @property
    def ignores_rate(self) -> bool:
        return not self.weighted

    def _by_arm(self, cells: Cells, parent: Cells | None) -> Estimate:
        bought, unbought, variance = self._log_odds(cells)
        level = np.log(divide(bought, unbought))
        return Estimate(level, np.where(np.isnan(level), np.nan, variance))

    def _terms(self, t: Fourfold) -> tuple[Array, Array]:
        return t.a * t.d * t.per_n, t.b * t.c * t.per_n

    def _partials(self, t: Fourfold, r: Array, s: Array) -> tuple[Array, Array, Array, Array]:
        return t.d / r, -t.c / s, -t.b / s, t.a / r

    def _pooled_variance(self, t: Fourfold, r: Array, s: Array) -> Array:
        """Return each stratum's part of the variance that Robins, Breslow and Greenland give."""
        own_r, own_s = self._terms(t)
        return ((t.a + t.d) / r + (t.b + t.c) / s) * t.per_n * (own_r / r + own_s / s) / 2

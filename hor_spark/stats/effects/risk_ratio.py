"""The risk ratio: the factor by which the treatment changes the purchase rate."""

from dataclasses import dataclass

import numpy as np

from hor_spark.stats.cells import Array, Cells
from hor_spark.stats.effects.base import Estimate
from hor_spark.stats.effects.ratio import Fourfold, Ratio

RISK_RATIO = "risk-ratio"


@dataclass(frozen=True)
class RiskRatio(Ratio):
    """log a/(a + b) − log c/(c + d), with variance 1/a − 1/(a + b) + 1/c − 1/(c + d)."""

    name = RISK_RATIO

    def _by_arm(self, cells: Cells, parent: Cells | None) -> Estimate:
        bought, unbought, variance = self._log_odds(cells)
        size = bought + unbought
        return Estimate(np.log(bought / size), variance * (unbought / size) ** 2)

    def _terms(self, t: Fourfold) -> tuple[Array, Array]:
        return t.a * (t.c + t.d) * t.per_n, t.c * (t.a + t.b) * t.per_n

    def _partials(self, t: Fourfold, r: Array, s: Array) -> tuple[Array, Array, Array, Array]:
        return (t.c + t.d) / r - t.c / s, -t.c / s, t.a / r - (t.a + t.b) / s, t.a / r

    def _pooled_variance(self, t: Fourfold, r: Array, s: Array) -> Array:
        """Return each stratum's part of the variance that Greenland and Robins give."""
        return (t.a * t.d * (t.a + t.b) + t.b * t.c * (t.c + t.d)) * t.per_n**2 / (r * s)

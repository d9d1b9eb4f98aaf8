"""An example of a new effect: by what factor the treatment shrinks the share that do not buy."""

from dataclasses import dataclass

import numpy as np

from hor_spark.estimation.tables.ratios import Ratio
from hor_spark.stats.equation import Estimate


@dataclass(frozen=True)
class KeptRatio(Ratio):
    """log d/(c + d) − log b/(a + b)."""

    def _by_arm(self, cells, parent):
        bought, unbought, variance = self._log_odds(cells)
        size = bought + unbought
        return Estimate(np.log(size / unbought), variance * (bought / size) ** 2)

    def _terms(self, t):
        return t.d * (t.a + t.b) * t.per_n, t.b * (t.c + t.d) * t.per_n

    def _partials(self, t, r, s):
        return t.d / r, t.d / r - (t.c + t.d) / s, -t.b / s, (t.a + t.b) / r - t.b / s

    def _pooled_variance(self, t, r, s):
        return (t.b * t.c * (t.a + t.b) + t.a * t.d * (t.c + t.d)) * t.per_n**2 / (r * s)

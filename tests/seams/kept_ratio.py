"""An example of a new effect: the factor on the share of rows that do not buy."""

from dataclasses import dataclass

import numpy as np

from hor_spark.stats.effects.base import Estimate
from hor_spark.stats.effects.ratio import Ratio


@dataclass(frozen=True)
class KeptRatio(Ratio):
    """log b/(a + b) − log d/(c + d)."""

    name = "kept-ratio"

    def _by_arm(self, cells, parent):
        bought, unbought, variance = self._log_odds(cells)
        size = bought + unbought
        return Estimate(np.log(unbought / size), variance * (bought / size) ** 2)

    def _terms(self, t):
        return t.b * (t.c + t.d) * t.per_n, t.d * (t.a + t.b) * t.per_n

    def _partials(self, t, r, s):
        return -t.d / s, (t.c + t.d) / r - t.d / s, t.b / r, t.b / r - (t.a + t.b) / s

    def _pooled_variance(self, t, r, s):
        return (t.b * t.c * (t.a + t.b) + t.a * t.d * (t.c + t.d)) * t.per_n**2 / (r * s)

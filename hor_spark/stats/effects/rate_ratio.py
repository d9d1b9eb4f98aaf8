"""The risk ratio where rows are compared `within` groups, or differ in their `exposure`."""

from dataclasses import dataclass

import numpy as np

from hor_spark.stats import cells as tables
from hor_spark.stats.cells import Array, Cells
from hor_spark.stats.effects.poisson import Poisson
from hor_spark.stats.effects.risk_ratio import RISK_RATIO


@dataclass(frozen=True)
class RateRatio(Poisson):
    """Each treated arm's indicator is a dose."""

    name = RISK_RATIO
    is_ratio = True
    takes_prices = True

    has_exposure: bool = False

    @property
    def label(self) -> str:
        return "rate ratio" if self.has_exposure else super().label

    def filled(self, cells: Cells) -> Array:
        return np.minimum(tables.counts(cells)[..., 1], 2 * super().filled(cells))

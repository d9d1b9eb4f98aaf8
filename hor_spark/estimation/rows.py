"""A fit's packed rows, and the parts of them that its passes count."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hor_spark.engine.draws import RowSubset
from hor_spark.engine.histograms import RowCounter
from hor_spark.model.bins import Feature
from hor_spark.stats.cells import Array


class MoneySizes(NamedTuple):
    """What blocks' `money` holds, and the bounds that fix the precision of its sums."""

    kinds: tuple[str, ...]
    largest: tuple[float, ...]
    largest_weight: float

    def bound(self, worth: Array) -> float:
        """Return the largest size of a row's money under the coefficients [arm, kind]."""
        return float((np.abs(worth) @ self.largest).max())


@dataclass(frozen=True)
class PackedRows:
    """Without a holdout, the rows that search and those that estimate are all of them."""

    features: tuple[Feature, ...]
    arms: tuple[str, ...]  # the control first
    purchases: int
    all: RowCounter
    has_holdout: bool
    seed: int
    extremes: dict[str, tuple[float, float]]  # of the columns that the census measured
    money: MoneySizes | None = None  # if the blocks have their `money`

    @property
    def total(self) -> int:
        return self.all.statistics.rows

    def searching(self) -> RowCounter:
        """Return a counter of the rows that choose the splits.

        Trees after the first count a bootstrap of those.
        """
        part = RowSubset("search" if self.has_holdout else "count", 1, self.seed)
        return replace(self.all, part=part)

    def estimating(self) -> RowCounter:
        """Return a counter of the rows that effects and intervals come from."""
        return replace(self.all, part=RowSubset("held" if self.has_holdout else "count"))

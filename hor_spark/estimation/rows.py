"""A fit's rows, packed into blocks, and their division into search rows and estimation rows."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hor_spark.engine.draws import RowSubset
from hor_spark.engine.histograms import RowCounter
from hor_spark.model.bins import Feature
from hor_spark.model.scope import Box
from hor_spark.stats.cells import Array


class MoneyBounds(NamedTuple):
    """The kinds of amount in the blocks' `money` column, with bounds on their sizes.

    Sums are kept as scaled integers, so the bounds determine their precision.
    """

    kinds: tuple[str, ...]
    largest: tuple[float, ...]  # the largest absolute value of each kind
    largest_weight: float

    def bound(self, worth: Array) -> float:
        """Return a bound on one row's absolute money, for the coefficients `worth` [arm, kind]."""
        return float((np.abs(worth) @ self.largest).max())


@dataclass(frozen=True)
class PackedRows:
    """A fit's rows in blocks, with their features, arms and totals.

    With a holdout, one part of the rows chooses the splits and the other estimates the effects.
    Without one, all rows do both.
    """

    features: tuple[Feature, ...]
    arms: tuple[str, ...]  # the control first
    purchases: int
    all: RowCounter
    has_holdout: bool
    seed: int
    extremes: dict[str, tuple[float, float]]  # each profiled column's lowest and highest value
    money: MoneyBounds | None = None  # set once the blocks have a `money` column
    dose_money: MoneyBounds | None = None  # in its place, for a dose, which has no arms to value
    no_overlap: tuple[Box, ...] = ()  # with confounders, the rows that had next to no choice of arm

    @property
    def total(self) -> int:
        return self.all.statistics.rows

    def searching(self) -> RowCounter:
        """Return a counter of the rows that choose the splits.

        Each tree after the first counts a bootstrap resample of those rows.
        """
        subset = RowSubset("search" if self.has_holdout else "count", 1, self.seed)
        return replace(self.all, part=subset)

    def estimating(self) -> RowCounter:
        """Return a counter of the rows that effects and intervals come from."""
        return replace(self.all, part=RowSubset("held" if self.has_holdout else "count"))

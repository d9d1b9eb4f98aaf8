"""How large a column's values are, counted exactly, so that wild ones can be told from a tail."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np
import pyarrow as pa

from hor_spark.model.values import floats, kind_of
from hor_spark.stats.cells import Array

# A double's top 13 bits are its sign, its exponent and one bit of its fraction. So the buckets of
# magnitude begin at 1, 1.5, 2, 3, 4, 6 and so on.
_DROPPED_BITS = 51
BUCKETS = 4_094  # all finite magnitudes
_EDGES = (np.arange(BUCKETS + 1, dtype=np.int64) << _DROPPED_BITS).view(np.float64)


def bucket_of(values: Array) -> Array:
    """Return the bucket of each finite value's magnitude."""
    return np.abs(values).view(np.int64) >> _DROPPED_BITS


@dataclass(frozen=True)
class Watched:
    """A column whose values are checked, each divided by `plus` and the row's `per`."""

    column: str
    on_purchases: bool  # only purchases use it
    per: float | str = 1.0
    plus: float = 0.0

    def values(self, chunk: pa.Table) -> Array:
        """Return the quotients: NaN for text, and where the divisor is not above 0."""
        per = self.per if not isinstance(self.per, str) else _numbers(chunk[self.per], 0.0)
        divisor = np.asarray(per + self.plus)
        return _numbers(chunk[self.column], np.nan) / np.where(divisor > 0, divisor, np.nan)


def _numbers(column: pa.ChunkedArray, for_text: float) -> Array:
    return floats(column) if kind_of(column.type) == "number" else np.full(len(column), for_text)


@dataclass
class Magnitudes:
    """Counts of a column's finite values by magnitude. Zeros and negative values are kept apart."""

    counts: Array = field(default_factory=lambda: np.zeros(BUCKETS))  # of the values other than 0
    rows: float = 0  # with a finite value
    negative: float = 0
    lowest: float = np.inf
    highest: float = -np.inf
    highest_negative: float = -np.inf
    least_positive: float = np.inf

    @classmethod
    def of(cls, values: Array, counts: Array | None) -> Self:
        """Count the values. Each stands for `counts` rows, or for one."""
        kept = np.isfinite(values) if counts is None else np.isfinite(values) & (counts > 0)
        values, counts = values[kept], np.ones(kept.sum()) if counts is None else counts[kept]
        return cls(
            counts=np.bincount(bucket_of(values), counts * (values != 0), BUCKETS).astype(float),
            rows=counts.sum(),
            negative=counts[values < 0].sum(),
            lowest=values.min(initial=np.inf),
            highest=values.max(initial=-np.inf),
            highest_negative=values[values < 0].max(initial=-np.inf),
            least_positive=values[values > 0].min(initial=np.inf),
        )

    def merge(self, other: Self) -> Self:
        self.counts += other.counts
        self.rows += other.rows
        self.negative += other.negative
        self.lowest, self.highest = min(self.lowest, other.lowest), max(self.highest, other.highest)
        self.highest_negative = max(self.highest_negative, other.highest_negative)
        self.least_positive = min(self.least_positive, other.least_positive)
        return self

    def fences(self, gap: float) -> tuple[float, float]:
        """Return where the magnitudes begin that lie far below, and far above, all the others.

        From the median outward, a fence is at the far side of the first stretch without values that
        spans the factor `gap`. Without such a stretch it is 0, or infinite.
        """
        filled = np.flatnonzero(self.counts)
        if not len(filled):
            return 0.0, np.inf
        median = self.counts[filled].cumsum().searchsorted(self.counts.sum() / 2)
        gaps = np.flatnonzero(_EDGES[filled[1:]] / gap >= _EDGES[filled[:-1] + 1])
        below, above = gaps[gaps < median], gaps[gaps >= median]
        return (
            float(_EDGES[filled[below[-1]] + 1]) if len(below) else 0.0,
            float(_EDGES[filled[above[0] + 1]]) if len(above) else np.inf,
        )

    def beyond(self, low: float, high: float) -> float:
        """Return how many values other than 0 have a magnitude below `low`, or from `high` up."""
        return float(self.counts[(_EDGES[:-1] < low) | (_EDGES[:-1] >= high)].sum())

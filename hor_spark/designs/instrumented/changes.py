"""The days around the start or the end of a discount, on which demand is taken to be level.

A store may promote into a peak of demand. The days just before and just after a promotion starts
then share that peak, so comparing them leaves it out.
"""

from typing import NamedTuple

import numpy as np

from hor_spark.engine.kernels import keys_below
from hor_spark.stats.cells import Array, divide

NEAR_DAYS = 3  # on each side of a change
_SECOND = 1_000_000  # times come in microseconds
_NEAR = NEAR_DAYS * 86_400
# A shorter run of discounted purchases is taken for coupons, and such a run at full price inside
# a promotion for shoppers who missed it. So neither is a change of the shelf price.
_SHORTEST_RUN = 8 * 3_600  # in seconds
_BY_COUPONS = 0.005  # a run needs so many purchases that coupons give one only this often,
_LONGEST_BY_COUPONS = 5  # or at most this many


class Calendar(NamedTuple):
    """The store's hours, in order: the mean time of each one's visits, and their number."""

    times: Array
    visits: Array


def _clock(series: Array, time: Array) -> Array:
    """Return seconds on one clock for all series, each of which has a stretch of its own."""
    return (series << 34) + time // _SECOND


class Changes:
    """Where each series of purchases turns from full price to discounted, or back."""

    def __init__(
        self, series: Array, time: Array, marks: Array, rows: Array, calendar: Calendar, reach: int
    ) -> None:
        """The purchases are sorted by series and time, and each stands for `rows` of them.

        `marks[0]` is 1 for a discounted one.
        """
        clock = _clock(series, time)
        fewest = _fewest_in_a_run(is_discounted := marks[0] > 0.5, clock)
        is_discounted = _without_short_runs(is_discounted, series, clock, rows, fewest)
        is_discounted = ~_without_short_runs(~is_discounted, series, clock, rows, 1)
        before = np.flatnonzero((np.diff(series) == 0) & np.diff(is_discounted))
        self._starts_discount = is_discounted[before + 1]
        self._marks = marks[:, before + self._starts_discount]
        self._marks[0] = 1

        # A change is dated midway between the two purchases that show it. Its window ends halfway
        # to the next change, if that comes first.
        self._at = (clock[before] + clock[before + 1] + 1) // 2
        near, halfway = min(_NEAR, reach // _SECOND), (self._at[1:] + self._at[:-1]) // 2
        self._first, self._end = self._at - near, self._at + near + 1
        self._first[1:] = np.maximum(self._first[1:], halfway)
        self._end[:-1] = np.minimum(self._end[:-1], halfway)

        cumulative, hours = np.r_[0, calendar.visits.cumsum()], calendar.times // _SECOND
        first, at, end = (
            cumulative[hours.searchsorted(moment - (series[before] << 34))]
            for moment in (self._first, self._at, self._end)
        )
        usual = divide(np.where(self._starts_discount, end - at, at - first), end - first)
        is_dated = clock[before + 1] - clock[before] <= near
        self._usual = np.where(is_dated & (usual > 0) & (usual < 1), usual, np.nan)

    def readings(self, series: Array, time: Array) -> Array:
        """Return each visit's centred marks [mark, visit], or NaN if no change is near.

        The first is 1 on the discounted side and 0 on the other, less the share of the whole
        store's visits in that window that fall on the discounted side. The others are that times
        the marks of the discounted purchase.
        """
        if not len(self._at):
            return np.full((len(self._marks), len(time)), np.nan)
        clock = _clock(series, time)
        change = np.maximum(keys_below(self._first, clock + 1) - 1, 0)
        is_near = (self._first[change] <= clock) & (clock < self._end[change])
        is_discounted = (clock >= self._at[change]) == self._starts_discount[change]
        centred = np.where(is_near, is_discounted - self._usual[change], np.nan)
        return centred * self._marks[:, change]


def _fewest_in_a_run(is_discounted: Array, clock: Array) -> int:
    """Return how many discounted purchases in a row show a promotion, given the coupons' share.

    A discount between two full prices, all within a day, is taken for a coupon.
    """
    is_between = ~is_discounted[:-2] & ~is_discounted[2:] & (clock[2:] - clock[:-2] <= 86_400)
    coupons = is_discounted[1:-1][is_between].sum() / max(is_between.sum(), 1)
    lengths = range(1, _LONGEST_BY_COUPONS)
    return next((n for n in lengths if coupons**n <= _BY_COUPONS), _LONGEST_BY_COUPONS)


def _without_short_runs(
    holds: Array, series: Array, clock: Array, rows: Array, fewest: int
) -> Array:
    """Return a mask of purchases without its runs that are too brief, or have under `fewest` rows.

    A run lasts from halfway to the purchase before it until halfway to the one after.
    """
    first = np.flatnonzero(np.r_[True, np.diff(holds) | (np.diff(series) != 0)])
    lengths = np.diff(first, append=len(holds))
    borders = np.r_[-np.inf, (clock[first[1:] - 1] + clock[first[1:]]) / 2, np.inf]
    is_long = (np.diff(borders) >= _SHORTEST_RUN) & (np.add.reduceat(rows, first) >= fewest)
    return holds & is_long.repeat(lengths)

"""Reading each visit's discount off the nearest purchase of its product by other users.

Users are hashed into folds, and a visit's witness always comes from another fold. Leaving out just
the user's own purchases would not do: whether a regular bought would then move the readings of
everybody else.

Rows are shuffled by ranges of the product. A task holds one range's purchases, and its visits
stream past those a block at a time, so a best-seller's visits are never in memory together.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from hor_spark.designs.instrumented.changes import Calendar, Changes
from hor_spark.engine.block import Block
from hor_spark.engine.kernels import keys_below
from hor_spark.engine.keys import Purpose, mix, uniform
from hor_spark.engine.profile import DAY
from hor_spark.engine.ranges import in_ranges, summaries_then_blocks
from hor_spark.stats.cells import Array, divide

FOLDS = 4  # of users, so that three quarters of the purchases can be a visit's witness
LEAD_DAYS = 7  # the lead check reads the discount a week later, on the same weekday
# Indices along the first axis of a block's `instrument` column.
NOW = 0  # whether the nearest purchase was discounted
LATER = 1  # the same, `LEAD_DAYS` after the visit
FIRST_MARK = 2  # where any further marks of that purchase begin, such as its depth
NEAR = -2  # the centred reading near a change, as `Changes.readings` gives it
USUAL = -1  # the mean reading if the product's visits followed the whole store's
# A mark is a number that a purchase passes on to the visits that it witnesses. This function
# gives [mark, purchase], in values that add up without rounding error.
Marks = Callable[[Block], Array]

_PURCHASES, _VISITS = range(2)  # the order in which a task receives them: purchases first


class Purchases(NamedTuple):
    """The purchases that can serve as witnesses. Each array's last axis is the purchase."""

    item: Array
    fold: Array
    time: Array
    marks: Array  # [mark, purchase]; the first is 1 where it was discounted
    rows: Array  # how many table rows each purchase stands for


class Timeline:
    """An index of purchases, for finding the one nearest in time to a visit.

    It holds one series for each product and fold: the other folds' purchases, in order of time.
    """

    def __init__(self, purchases: Purchases, reach: int) -> None:
        """`reach` is the longest time allowed between a visit and its witness, in microseconds."""
        self._reach = reach
        self._items, item = np.unique(purchases.item, return_inverse=True)
        self._times, time_rank = np.unique(purchases.time, return_inverse=True)
        other_folds = (purchases.fold + np.arange(1, FOLDS)[:, None]) % FOLDS
        sort_keys = self._sort_key(item * FOLDS + other_folds, time_rank).ravel()
        # Purchases at the same instant are averaged, so that their order cannot matter.
        self._sort_keys, key_index = np.unique(sort_keys, return_inverse=True)
        count, *marks = (
            np.bincount(key_index, np.tile(weights, FOLDS - 1))
            for weights in (purchases.rows, *(purchases.rows * purchases.marks))
        )
        self._marks, self._rows = np.array(marks) / count, count
        self._series, time_rank = np.divmod(self._sort_keys, len(self._times) + 1)
        self._time = self._times[time_rank]

    def _sort_key(self, series: Array, time_rank: Array) -> Array:
        """Return one integer key that sorts by series, and then by time."""
        return series * (len(self._times) + 1) + time_rank

    def series(self, item: Array, fold: Array) -> Array:
        """Return the index of each visit's series, or −1 for a product that nobody bought."""
        index = np.minimum(keys_below(self._items, item), len(self._items) - 1)
        return np.where(self._items[index] == item, index * FOLDS + fold, -1)

    def reading(self, series: Array, time: Array) -> Array:
        """Return the marks [mark, visit] of the purchase nearest to `time` in each visit's series.

        They are NaN if no purchase is within reach. Of two equally near, the earlier one counts.
        """
        after = keys_below(self._sort_keys, self._sort_key(series, keys_below(self._times, time)))
        neighbours = np.clip([after - 1, after], 0, len(self._sort_keys) - 1)
        distance = np.where(
            self._series[neighbours] == series, abs(self._time[neighbours] - time), np.inf
        )
        nearest = np.where(distance[0] <= distance[1], *neighbours)
        return np.where(distance.min(axis=0) <= self._reach, self._marks[:, nearest], np.nan)

    def changes(self, calendar: Calendar) -> Changes:
        """Return the moments at which each series' discount starts or ends."""
        return Changes(self._series, self._time, self._marks, self._rows, calendar, self._reach)

    def usual_readings(self, calendar: Calendar) -> Array:
        """Return each series' mean reading if its visits were timed like the whole store's.

        The result has a NaN appended, which the series −1 of an unbought product selects.
        """
        # A purchase is the nearest one from the previous one's end to halfway to the next.
        has_next = np.r_[self._series[1:] == self._series[:-1], False]
        halfway = np.where(has_next, np.diff(self._time, append=0) // 2, self._reach)
        last = self._time + np.minimum(halfway, self._reach)
        end = calendar.times.searchsorted(last, side="right")
        first = calendar.times.searchsorted(self._time - self._reach)
        first = np.where(np.roll(has_next, 1), np.maximum(first, np.roll(end, 1)), first)
        cumulative_visits = np.r_[0, calendar.visits.cumsum()]
        size, visits = (
            len(self._items) * FOLDS + 1,
            cumulative_visits[end] - cumulative_visits[first],
        )
        total = np.bincount(self._series, visits * self._marks[0], size)
        return divide(total, np.bincount(self._series, visits, size))


@dataclass(frozen=True)
class Witnessing:
    """The shuffle (a `Regrouping`) that gives each visit its witness's readings.

    They go into the block's `instrument` column. Its `group` is the visit's product and fold.
    """

    ranges: int
    reach: int
    calendar: Calendar
    seed: int
    marks: Marks | None = None
    near_changes: bool = False  # the readings near changes take the place of the plain ones

    def scatter(self, blocks: Iterable[Block]) -> Iterator[tuple[int, int, Any]]:
        for number, block in in_ranges(blocks, "product", self.ranges):
            yield number, _PURCHASES, self._purchases(block)
            yield number, _VISITS, block

    def _folds(self, block: Block) -> Array:
        return (uniform(block["user"], self.seed, Purpose.WITNESS) * FOLDS).astype(np.int64)

    def _purchases(self, block: Block) -> Purchases:
        bought = block.take(np.flatnonzero(block.bought))
        marks = np.vstack([bought.arm(2), *(self.marks(bought) if self.marks else ())])
        return Purchases(
            bought["product"], self._folds(bought), bought["time"], marks, bought.counts
        )

    def receive(self, number: int, parcels: Iterator[tuple[int, Any]]) -> Iterator[Block]:
        witnesses, visits = summaries_then_blocks(parcels)
        return map(self._reader(Purchases(*map(np.hstack, zip(*witnesses, strict=True)))), visits)

    def _reader(self, purchases: Purchases) -> Callable[[Block], Block]:
        """Return a function that adds the readings from these purchases to a block of visits."""
        timeline = Timeline(purchases, self.reach) if len(purchases.item) else None
        means = timeline.usual_readings(self.calendar) if timeline else np.empty(0)
        changes = timeline.changes(self.calendar) if timeline else None

        def read(block: Block) -> Block:
            item, time, fold = block["product"], block["time"], self._folds(block)
            reading = np.full((3 + len(purchases.marks), len(block)), np.nan, dtype=np.float32)
            if timeline and changes:
                series = timeline.series(item, fold)
                time = np.where(series < 0, 0, time)
                near = changes.readings(series, time)
                marks = near if self.near_changes else timeline.reading(series, time)
                reading[NOW], reading[FIRST_MARK:NEAR], reading[NEAR] = marks[0], marks[1:], near[0]
                if self.near_changes:
                    reading[LATER] = reading[USUAL] = 0 * near[0]
                else:
                    reading[LATER] = timeline.reading(series, time + LEAD_DAYS * DAY)[0]
                    reading[USUAL] = means[series]
            return block.with_columns(
                instrument=reading, group=mix(item, fold), user=None, time=None
            )

        return read

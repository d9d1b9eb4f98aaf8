"""Reading each visit's discount off the nearest purchase of its product by other users.

Users are hashed into folds, and a visit hears only of other folds. Leaving out just the user's own
purchases would not do: whether a regular bought would then move the readings of everybody else.

Rows are shuffled by ranges of the product. A task holds one range's purchases, and its visits
stream past those a block at a time, so a best-seller's visits are never in memory together.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from hor_spark.engine.block import BLOCK_ROWS, Block
from hor_spark.engine.gaps import DAY
from hor_spark.engine.keys import Purpose, mix, uniform
from hor_spark.stats.cells import Array, divide

FOLDS = 4
LEAD_DAYS = 7
# The kinds of a block's `reading`. Any marks beside "discounted" follow the first two.
NOW, LATER, FIRST_MARK, USUAL = 0, 1, 2, -1
Marks = Callable[[Block], Array]  # gives [mark, purchase], whose sums are exact

_PURCHASES, _VISITS = range(2)  # their turns
_BLOCKS_AT_ONCE = 8


class Purchases(NamedTuple):
    """The witnesses."""

    item: Array
    fold: Array
    time: Array
    marks: Array  # [mark, purchase]; the first is 1 where it was discounted
    rows: Array  # that each stands for


class Calendar(NamedTuple):
    """The store's hours, in order: the mean time of each one's visits, and their number."""

    times: Array
    visits: Array


class Timeline:
    """For each product and fold, a series: the other folds' purchases, in order of time."""

    def __init__(self, purchases: Purchases, reach: int) -> None:
        """`reach` is the longest time between a visit and its witness."""
        self._reach = reach
        self._items, item = np.unique(purchases.item, return_inverse=True)
        self._times, moment = np.unique(purchases.time, return_inverse=True)
        heard_by = (purchases.fold + np.arange(1, FOLDS)[:, None]) % FOLDS
        places = self._place(item * FOLDS + heard_by, moment).ravel()
        # Purchases of one instant speak together, so that their order cannot matter.
        self._places, together = np.unique(places, return_inverse=True)
        count, *marks = (
            np.bincount(together, np.tile(own, FOLDS - 1))
            for own in (purchases.rows, *(purchases.rows * purchases.marks))
        )
        self._marks = np.array(marks) / count
        self._series, moment = np.divmod(self._places, len(self._times) + 1)
        self._time = self._times[moment]

    def _place(self, series: Array, moment: Array) -> Array:
        return series * (len(self._times) + 1) + moment

    def series(self, item: Array, fold: Array) -> Array:
        """Return each visit's series; −1 for a product that nobody bought."""
        place = np.minimum(self._items.searchsorted(item), len(self._items) - 1)
        return np.where(self._items[place] == item, place * FOLDS + fold, -1)

    def reading(self, series: Array, time: Array) -> Array:
        """Return the nearest purchase's marks, or NaN beyond reach. Ties take the earlier."""
        after = self._places.searchsorted(self._place(series, self._times.searchsorted(time)))
        both = np.clip([after - 1, after], 0, len(self._places) - 1)
        distance = np.where(self._series[both] == series, abs(self._time[both] - time), np.inf)
        nearest = np.where(distance[0] <= distance[1], *both)
        return np.where(distance.min(axis=0) <= self._reach, self._marks[:, nearest], np.nan)

    def usual_readings(self, calendar: Calendar) -> Array:
        """Return the mean reading of each series if its visits followed the store's, and a NaN."""
        # A purchase is the nearest one from the previous one's end to halfway to the next.
        has_next = np.r_[self._series[1:] == self._series[:-1], False]
        halfway = np.where(has_next, np.diff(self._time, append=0) // 2, self._reach)
        last = self._time + np.minimum(halfway, self._reach)
        end = calendar.times.searchsorted(last, side="right")
        first = calendar.times.searchsorted(self._time - self._reach)
        first = np.where(np.roll(has_next, 1), np.maximum(first, np.roll(end, 1)), first)
        so_far = np.r_[0, calendar.visits.cumsum()]
        size, visits = len(self._items) * FOLDS + 1, so_far[end] - so_far[first]
        total = np.bincount(self._series, visits * self._marks[0], size)
        return divide(total, np.bincount(self._series, visits, size))


@dataclass(frozen=True)
class Witnessing:
    """The `Regrouping` that gives every block its `reading` and its `group`."""

    ranges: int
    reach: int
    calendar: Calendar
    seed: int
    marks: Marks | None = None

    def scatter(self, blocks: Iterable[Block]) -> Iterator[tuple[int, int, Any]]:
        blocks = iter(blocks)
        while held := list(islice(blocks, _BLOCKS_AT_ONCE)):
            rows = Block.joined(held)
            number = (rows["product"] % np.uint64(self.ranges)).astype(np.uint16)
            order = number.argsort(kind="stable")
            for own in np.split(order, np.flatnonzero(np.diff(number[order])) + 1):
                for first in range(0, len(own), BLOCK_ROWS):
                    block = rows.take(own[first : first + BLOCK_ROWS])
                    yield int(number[own[0]]), _PURCHASES, self._purchases(block)
                    yield int(number[own[0]]), _VISITS, block

    def _folds(self, block: Block) -> Array:
        return (uniform(block["user"], self.seed, Purpose.WITNESS) * FOLDS).astype(np.int64)

    def _purchases(self, block: Block) -> Purchases:
        own = block.take(np.flatnonzero(block.bought))
        marks = np.vstack([own.arm(2), *(self.marks(own) if self.marks else ())])
        return Purchases(own["product"], self._folds(own), own["time"], marks, own.counts)

    def receive(self, number: int, parcels: Iterator[tuple[int, Any]]) -> Iterator[Block]:
        witnesses, read = [], None
        held: list[Block] = []
        for turn, parcel in parcels:
            if turn == _PURCHASES:
                witnesses.append(parcel)
                continue
            read = read or self._reader(Purchases(*map(np.hstack, zip(*witnesses, strict=True))))
            if sum(map(len, held)) + len(parcel) > BLOCK_ROWS:
                yield read(Block.joined(held))
                held = []
            held.append(parcel)
        assert read
        yield read(Block.joined(held))

    def _reader(self, purchases: Purchases) -> Callable[[Block], Block]:
        timeline = Timeline(purchases, self.reach) if len(purchases.item) else None
        means = timeline.usual_readings(self.calendar) if timeline else np.empty(0)

        def read(block: Block) -> Block:
            item, time, fold = block["product"], block["time"], self._folds(block)
            reading = np.full((2 + len(purchases.marks), len(block)), np.nan, dtype=np.float32)
            if timeline:
                series = timeline.series(item, fold)
                time = np.where(series < 0, 0, time)
                marks = timeline.reading(series, time)
                reading[NOW], reading[FIRST_MARK:USUAL] = marks[0], marks[1:]
                reading[LATER] = timeline.reading(series, time + LEAD_DAYS * DAY)[0]
                reading[USUAL] = means[series]
            return block.with_columns(
                instrument=reading, group=mix(item, fold), user=None, time=None
            )

        return read

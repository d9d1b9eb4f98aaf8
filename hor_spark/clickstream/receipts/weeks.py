"""The store's weeks: the weekday on which they start, and those that only set habits."""

from dataclasses import dataclass

import numpy as np

from hor_spark.backends.database import Database
from hor_spark.backends.sql_text import Rows, Sql, count_where
from hor_spark.clickstream import times
from hor_spark.errors import InputError
from hor_spark.model.funnel import OPENING_WEEKS
from hor_spark.stats.cells import divide

_FEWEST_WEEKS = 4  # one of them sets the habits
_THIN = 0.1  # of a usual week's lines: a week with fewer has only lines with a wrong date


@dataclass(frozen=True)
class Weeks:
    """Whole weeks from the day `start`. Earlier days count with the opening."""

    start: int
    count: int

    @property
    def opening(self) -> int:
        return OPENING_WEEKS if self.count >= 2 * OPENING_WEEKS else self.count // 4

    def number(self, day: Sql) -> Sql:
        """Return the day's week, counted from the first one after the opening."""
        return times.period(f"CAST({day} - {self.start + 7 * self.opening} AS BIGINT)", 7)


def find_weeks(database: Database, lines: Rows, lines_by_day: dict[int, int]) -> Weeks:
    """Return the weeks of these paid lines."""
    first, last = _ends(lines_by_day)
    weekday = _weekday_of_changes(database, lines)
    start = first if weekday is None else first + (weekday - first) % 7
    if (count := (last + 1 - start) // 7) < _FEWEST_WEEKS:
        raise InputError(
            f"The receipts cover {last + 1 - first} days. Segments need {_FEWEST_WEEKS} whole "
            f"weeks, and advice to discount needs {2 * OPENING_WEEKS}."
        )
    return Weeks(start, count)


def _ends(lines_by_day: dict[int, int]) -> tuple[int, int]:
    """Return the first and the last day of trade, passing over stray dates."""
    days, lines = np.array(sorted(lines_by_day.items())).T
    so_far = np.r_[0, lines.cumsum()]
    ahead = so_far[days.searchsorted(days + 7)] - so_far[:-1]
    behind = so_far[1:] - so_far[days.searchsorted(days - 6)]
    fewest = _THIN * np.median(ahead)
    return int(days[ahead >= fewest][0]), int(days[behind >= fewest][-1])


def _weekday_of_changes(database: Database, lines: Rows) -> int | None:
    """Return the day number modulo 7 on which discounts most often start or end, if any shows."""
    by_day = f"""(
        SELECT item_id, channel, _day, 2 * {count_where("discounted")} > count(discounted) AS _is_on
        FROM {lines} GROUP BY item_id, channel, _day)"""
    in_order = "OVER (PARTITION BY item_id, channel ORDER BY _day)"
    pairs = database.fetch(f"""(
        SELECT $pmod(_day, 7), _gap, count(*), {count_where("_has_changed")}
        FROM (
            SELECT _day, _day - lag(_day) {in_order} AS _gap,
                _is_on <> lag(_is_on) {in_order} AS _has_changed
            FROM {by_day})
        WHERE _gap < 7 GROUP BY 1, 2)""")
    chances, changes = np.zeros((2, 7))
    for weekday, gap, seen, changed in sorted(pairs):
        between = (weekday - np.arange(gap)) % 7  # the change came on one of these
        chances[between] += seen / gap
        changes[between] += changed / gap
    return int(divide(changes, chances, 0.0).argmax()) if changes.any() else None

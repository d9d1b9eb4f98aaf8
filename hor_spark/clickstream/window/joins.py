"""Finding joins that match far too few rows, each with an example id from both sides."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
from scipy.special import bdtr

from hor_spark.backends.database import Database
from hor_spark.backends.sql_text import Rows, Sql, count_where, literal
from hor_spark.clickstream.calendar import date_of
from hor_spark.model.funnel import PoorJoin

_FALSE_ALARM_RATE = 1e-3  # the chance of reporting any day of sound logs
_MAX_USUAL_SHARE = 0.95  # so that one unmatched line is not significant where the rest all match
_MAX_DAYS = 5  # each reported day costs a query for its examples
# How an example is worded. `PoorJoin.shareable` finds the two ids by these words.
_PAIR = " || ".join(
    (literal("user '"), "user_id", literal("' with product '"), "item_id", literal("'"))
)


class _Overlap(NamedTuple):
    """How many ids only the views have, only a table, or both, and examples of the first two."""

    views_only: int = 0
    table_only: int = 0
    both: int = 0
    views_example: str | None = None
    table_example: str | None = None


def poor_order_joins(
    database: Database, days: Mapping[int, tuple[int, int]], lines: Rows, pieces: Rows
) -> Iterator[PoorJoin]:
    """Yield the order lines as a whole if most follow no view, and then each poor day.

    A day is poor if its matched share is under half the usual one, and chance does not explain
    that. `days` has each day's number of matched lines and of all lines.
    """

    def poor_join(day: int | None, matched: int, rows: int) -> PoorJoin:
        dated = "true" if day is None else f"_day = {day}"
        ((unmatched, viewed),) = database.fetch(f"""(SELECT
            (SELECT min({_PAIR}) FROM {lines} WHERE {dated} AND viewed IS NULL),
            (SELECT min({_PAIR}) FROM {pieces} WHERE {dated}))""")
        date = None if day is None else str(date_of(day))
        return PoorJoin(
            table="orders", day=date, rows=rows, matched=matched, own=unmatched, in_views=viewed
        )

    if not days:
        return
    shares = {day: matched / rows for day, (matched, rows) in days.items()}
    usual = min(np.quantile(list(shares.values()), 0.75, method="higher"), _MAX_USUAL_SHARE)
    poor = [
        day
        for day in days
        if shares[day] < usual / 2 and bdtr(*days[day], usual) < _FALSE_ALARM_RATE / len(days)
    ]
    matched, rows = map(sum, zip(*days.values(), strict=True))
    if 2 * matched < rows:
        yield poor_join(None, matched, rows)
    for day in sorted(sorted(poor, key=lambda day: (shares[day], day))[:_MAX_DAYS]):
        yield poor_join(day, *days[day])


def poor_side_table_joins(
    database: Database, tables: Mapping[str, tuple[Rows, Sql]], matched_lines: Rows, pieces: Rows
) -> Iterator[PoorJoin]:
    """Yield a table if under half of its ids are in the views, and under half of theirs in it.

    Either alone is usual: a catalogue holds more than was viewed, and a list of buyers less.
    `tables` has each table's rows and key. The ids of `matched_lines` are a small subset of the
    views' ids, so they are tried first, and can clear a table cheaply.
    """
    with_lines = _overlaps(database, tables, matched_lines)
    suspects = [name for name, overlap in with_lines.items() if overlap.both < overlap.table_only]
    with_views = _overlaps(database, {name: tables[name] for name in suspects}, pieces)
    for name in tables:
        overlap = with_views.get(name, _Overlap())
        if overlap.both < min(overlap.views_only, overlap.table_only):
            yield PoorJoin(
                table=name,
                rows=overlap.table_only + overlap.both,
                matched=overlap.both,
                own=repr(overlap.table_example),
                in_views=repr(overlap.views_example),
            )


def _overlaps(
    database: Database, tables: Mapping[str, tuple[Rows, Sql]], views: Rows
) -> dict[str, _Overlap]:
    """Compare the ids of each table with those of the views, in one query."""
    if not tables:
        return {}
    sides = " UNION ALL ".join(
        f"""SELECT '{name}' AS source, {key} AS id, 1 AS side FROM {views} UNION ALL
            SELECT '{name}', {key}, 2 FROM {rows} WHERE {key} IS NOT NULL"""
        for name, (rows, key) in tables.items()
    )
    counted = f"""(
        SELECT source, {", ".join(count_where(f"sides = {n}") for n in (1, 2, 3))},
            min(if(sides = 1, id, NULL)), min(if(sides = 2, id, NULL))
        FROM (SELECT source, id, bit_or(side) AS sides FROM ({sides}) GROUP BY source, id)
        GROUP BY source)"""
    return {row[0]: _Overlap(*row[1:]) for row in database.fetch(counted)}

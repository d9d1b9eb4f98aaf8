"""The joins that match far too little, each with an id from either side."""

from collections.abc import Iterator, Mapping

import numpy as np
from scipy.special import bdtr

from hor_spark.backends.database import Database
from hor_spark.backends.text import Rows, Sql, count_where, literal
from hor_spark.clickstream.calendar import date_of
from hor_spark.model.funnel import PoorJoin

_CHANCE = 1e-3
_USUAL_AT_MOST = 0.95
_MOST_DAYS = 5  # each costs a search for its examples
_PAIR = " || ".join(
    (literal("user '"), "user_id", literal("' with product '"), "item_id", literal("'"))
)


def of_orders(
    database: Database, days: Mapping[int, tuple[int, int]], lines: Rows, pieces: Rows
) -> Iterator[PoorJoin]:
    """Yield all lines if most follow no view, and each day with under half the usual share.

    `days` has each day's matched lines, and all of its lines.
    """

    def poor_join(day: int | None, matched: int, rows: int) -> PoorJoin:
        dated = "true" if day is None else f"_day = {day}"
        ((own, other),) = database.fetch(f"""(SELECT
            (SELECT min({_PAIR}) FROM {lines} WHERE {dated} AND viewed IS NULL),
            (SELECT min({_PAIR}) FROM {pieces} WHERE {dated}))""")
        date = None if day is None else str(date_of(day))
        return PoorJoin(
            table="orders", day=date, rows=rows, matched=matched, own=own, in_views=other
        )

    if not days:
        return
    shares = {day: matched / rows for day, (matched, rows) in days.items()}
    usual = min(np.quantile(list(shares.values()), 0.75, method="higher"), _USUAL_AT_MOST)
    poor = [
        d for d in days if shares[d] < usual / 2 and bdtr(*days[d], usual) < _CHANCE / len(days)
    ]
    matched, rows = map(sum, zip(*days.values(), strict=True))
    if 2 * matched < rows:
        yield poor_join(None, matched, rows)
    for day in sorted(sorted(poor, key=lambda day: (shares[day], day))[:_MOST_DAYS]):
        yield poor_join(day, *days[day])


def of_side_tables(
    database: Database, tables: Mapping[str, tuple[Rows, Sql]], owned: Rows, pieces: Rows
) -> Iterator[PoorJoin]:
    """Yield a table if under half of its ids are in the views, and under half of theirs in it.

    Either alone is usual: a catalogue holds more than was viewed, and a list of buyers less. Each
    table comes with its key. The ids of the `owned` lines are in the views, and are far fewer, so
    they are tried first.
    """
    suspects = _overlaps(database, tables, owned)
    suspects = {name: own for name, own in suspects.items() if own[2] < own[1]}
    found = _overlaps(database, {name: tables[name] for name in suspects}, pieces)
    for name in tables:
        viewed, listed, both, in_views, own = found.get(name, (0, 0, 0, None, None))
        if both < min(viewed, listed):
            yield PoorJoin(
                table=name, rows=listed + both, matched=both, own=repr(own), in_views=repr(in_views)
            )


def _overlaps(
    database: Database, tables: Mapping[str, tuple[Rows, Sql]], views: Rows
) -> dict[str, tuple[int, int, int, str | None, str | None]]:
    """Count the ids of the views alone, of each table alone and of both, and name two of them."""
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
    return {row[0]: row[1:] for row in database.fetch(counted)}

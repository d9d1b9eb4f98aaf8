"""The joins that match far too little, each with an id from either side."""

from collections.abc import Iterator

import numpy as np
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from scipy.special import bdtr

from hor_spark.clickstream.calendar import date_of
from hor_spark.model.funnel import PoorJoin

_CHANCE = 1e-3
_USUAL_AT_MOST = 0.95
_MOST_DAYS = 5  # each costs a search for its examples


def of_orders(lines: DataFrame, pieces: DataFrame) -> Iterator[PoorJoin]:
    """Yield all lines if most follow no view, and each day with under half the usual share."""
    counted = lines.groupBy("_day").agg(F.count("viewed"), F.count("*")).collect()
    days = {day: (matched, rows) for day, matched, rows in counted}
    if not days:
        return
    shares = {day: matched / rows for day, (matched, rows) in days.items()}
    usual = min(np.quantile(list(shares.values()), 0.75, method="higher"), _USUAL_AT_MOST)
    poor = [
        d for d in days if shares[d] < usual / 2 and bdtr(*days[d], usual) < _CHANCE / len(days)
    ]
    matched, rows = map(sum, zip(*days.values(), strict=True))
    if 2 * matched < rows:
        yield _lines(lines, pieces, None, matched, rows)
    for day in sorted(sorted(poor, key=lambda day: (shares[day], day))[:_MOST_DAYS]):
        own = F.col("_day") == day
        yield _lines(lines.where(own), pieces.where(own), str(date_of(day)), *days[day])


def _lines(
    lines: DataFrame, pieces: DataFrame, day: str | None, matched: int, rows: int
) -> PoorJoin:
    pair = F.min(F.format_string("user '%s' with product '%s'", "user_id", "item_id"))
    own, other = (
        side.agg(pair).collect()[0][0] for side in (lines.where("viewed IS NULL"), pieces)
    )
    return PoorJoin(table="orders", day=day, rows=rows, matched=matched, own=own, in_views=other)


def of_side_table(name: str, keys: DataFrame, pieces: DataFrame) -> Iterator[PoorJoin]:
    """Yield the table if under half of its ids are in the views, and under half of theirs in it.

    Either alone is usual: a catalogue holds more than was viewed, and a list of buyers less.
    """
    (key,) = keys.columns
    sides = pieces.select(key, F.lit(1).alias("side")).union(keys.select(key, F.lit(2)))
    by_id = sides.groupBy(key).agg(F.bit_or("side").alias("sides"))
    found = {
        row[0]: row[1:] for row in by_id.groupBy("sides").agg(F.count("*"), F.min(key)).collect()
    }
    (viewed, in_views), (listed, own), (both, _) = (found.get(n, (0, None)) for n in (1, 2, 3))
    if both < min(viewed, listed):
        yield PoorJoin(
            table=name, rows=listed + both, matched=both, own=repr(own), in_views=repr(in_views)
        )

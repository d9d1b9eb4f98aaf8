"""Joining the pieces of sessions that the first stage cut, at midnight or by the hour."""

from collections.abc import Callable
from dataclasses import dataclass

from pyspark.sql import DataFrame, Window
from pyspark.sql import functions as F

from hor_spark.clickstream import times
from hor_spark.clickstream.daily import SO_FAR
from hor_spark.options import SessionOptions

SESSION = ["user_id", "channel", "_start"]
VISIT = [*SESSION, "item_id"]

Hold = Callable[[DataFrame], tuple[DataFrame, int]]  # a small table, computed, and its rows


@dataclass(frozen=True)
class Stitched:
    pieces: DataFrame  # with the `_start` of their whole session
    visits: DataFrame
    merged: int  # the pieces less the visits


def stitch(pieces: DataFrame, options: SessionOptions, hold: Hold) -> Stitched:
    """Only the few sessions that cross a cut are shuffled."""
    chains, count = hold(_chains(pieces, round(options.gap_minutes * times.MINUTE)))
    pieces = pieces.drop("_edge")
    if not count:
        return Stitched(pieces, pieces.drop("_day"), 0)
    crossing, before = hold(
        pieces.join(chains, SESSION, "inner").withColumn("_start", F.col("_whole")).drop("_whole")
    )
    figures = {"_first": F.min, "_last": F.max, "_views": F.sum, "_view": F.min}
    joined, after = hold(
        crossing.groupBy(*VISIT).agg(
            *(merge(name).alias(name) for name, merge in figures.items() if name in pieces.columns)
        )
    )
    others = pieces.join(chains, SESSION, "left_anti")
    return Stitched(
        others.unionByName(crossing), others.drop("_day").unionByName(joined), before - after
    )


def _chains(pieces: DataFrame, gap: int) -> DataFrame:
    """Each piece of a session that has several, with the `_whole` session's start."""
    ends = pieces.where("_edge").groupBy(*SESSION).agg(F.max("_last").alias("_last"))
    in_turn = Window.partitionBy("user_id", "channel").orderBy("_start")
    linked = ends.withColumns(
        {
            "_continues": F.col("_start") - F.lag("_last").over(in_turn) <= gap,
            "_goes_on": F.lead("_start").over(in_turn) - F.col("_last") <= gap,
        }
    ).where(F.col("_continues") | F.col("_goes_on"))
    opens = F.when(F.col("_continues"), None).otherwise(F.col("_start"))
    return linked.select(*SESSION, F.max(opens).over(in_turn.rowsBetween(*SO_FAR)).alias("_whole"))

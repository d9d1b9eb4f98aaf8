"""Joining the pieces of sessions that the first stage cut, at midnight or by the hour."""

from collections.abc import Callable
from dataclasses import dataclass

from pyspark.sql import DataFrame, Window
from pyspark.sql import functions as F

from hor_spark.clickstream import times
from hor_spark.clickstream.days.daily import SO_FAR
from hor_spark.options import SessionOptions

SESSION = ["user_id", "channel", "_start"]
VISIT = [*SESSION, "item_id"]

Hold = Callable[[DataFrame], tuple[DataFrame, int]]  # a small table, computed, and its rows


@dataclass(frozen=True)
class Crossings:
    """The few sessions that cross a cut. Only they are shuffled."""

    chains: DataFrame
    pieces: DataFrame  # with the `_start` of their whole session
    visits: DataFrame
    merged: int  # the pieces less the visits


def find_crossings(pieces: DataFrame, options: SessionOptions, hold: Hold) -> Crossings:
    chains, _ = hold(_chains(pieces, round(options.gap_minutes * times.MINUTE)))
    # A join on the start alone is quick, and leaves few rows for the whole key.
    found = pieces.join(chains.select("_start"), "_start", "left_semi").join(
        chains, SESSION, "inner"
    )
    crossing, before = hold(found.withColumn("_start", F.col("_whole")).drop("_whole", "_edge"))
    figures = {"_first": F.min, "_last": F.max, "_views": F.sum, "_view": F.min}
    joined, after = hold(
        crossing.groupBy(*VISIT).agg(
            *(merge(name).alias(name) for name, merge in figures.items() if name in pieces.columns)
        )
    )
    return Crossings(chains, crossing, joined, before - after)


def stitched(
    pieces: DataFrame, crossings: Crossings, wanted: Callable[[DataFrame], DataFrame]
) -> tuple[DataFrame, DataFrame]:
    """Return the pieces with their sessions' starts, and the visits.

    `wanted` picks from the crossings.
    """
    others = pieces.join(crossings.chains, SESSION, "left_anti").drop("_edge")
    return (
        others.unionByName(wanted(crossings.pieces)),
        others.drop("_day").unionByName(wanted(crossings.visits)),
    )


def _chains(pieces: DataFrame, gap: int) -> DataFrame:
    """Return each piece of a session that has several, with the `_whole` session's start."""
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

"""Rules 1 to 5, as far as they go within a day: pieces of visits, and each order line's view.

Sessions and visits come from one shuffle of the views, by user and day. A user with very many is
cut by the hour instead, so that no task sees all their rows. `stitching` joins what was cut.
"""

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from hor_spark.clickstream import times
from hor_spark.clickstream.fates import fate
from hor_spark.options import SessionOptions
from hor_spark.spark.frames import named, shuffle_partitions

SO_FAR = (Window.unboundedPreceding, Window.currentRow)
NO_CHANNEL = ""  # joins need a value; no real channel is empty
HOT_VIEWS, _MOST_HOT = 1_000_000, 1_000  # a hot user has that many views, and that part of all
_PARTITION_VIEWS, _SLICES_PER_TASK = 500_000, 3


def mark_views(views: DataFrame, options: SessionOptions) -> DataFrame:
    """Return the views with their days and fates (rule 1).

    A price at which a line would be free is no price.
    """
    price = F.when(F.col("_price") > options.free_price, F.col("_price"))
    return views.withColumns(
        {
            "channel": F.coalesce("channel", F.lit(NO_CHANNEL)),
            "_price": price,
            "_day": times.local_day(F.col("_time"), options.time_zone),
            "_fate": fate(
                {
                    "no_user": F.col("user_id").isNull(),
                    "no_time": F.col("_time").isNull(),
                    "no_product": F.col("item_id").isNull(),
                }
            ),
        }
    )


def mark_lines(lines: DataFrame, options: SessionOptions) -> DataFrame:
    """Return the lines, marked as cancelled, returned, incomplete or free (most of rule 3)."""
    incomplete = F.col("user_id").isNull() | F.col("item_id").isNull() | F.col("_time").isNull()
    free = F.col("gift") | (F.least("original_price", "final_price") <= options.free_price)
    return lines.withColumns(
        {
            "free": F.coalesce(free, F.lit(False)),
            "_day": times.local_day(F.col("_time"), options.time_zone),
            "_fate": fate(
                {
                    "cancelled": F.col("cancelled"),
                    "returned": F.col("quantity") <= 0,
                    "incomplete": incomplete,
                }
            ),
        }
    )


def distinct_lines(lines: DataFrame) -> DataFrame:
    """Return one row per distinct line of the source, with the number of its `copies`."""
    kept = lines.drop("_file", "_complaint", "_time_text", "gift", "cancelled")
    return kept.groupBy(*kept.columns).agg(F.count("*").alias("copies")).drop("_identity")


def attribute(lines: DataFrame, views: DataFrame, options: SessionOptions) -> DataFrame:
    """Return each line with the `viewed` time and `channel` of its view, or nulls (rule 4)."""
    reach = round(options.order_hours * times.HOUR)
    span = max(reach, 1)
    keys = ["user_id", "item_id", "_period"]
    period = times.period(F.col("_time"), span)
    # An order's view lies in its own period or the one before, so views appear in both.
    whole = F.col("_fate").isNull()
    ordered = lines.where(whole).withColumn("_period", period)
    pair = ["user_id", "item_id"]
    candidates = views.join(lines.select(*pair), pair, "left_semi").select(
        "user_id",
        "item_id",
        "_time",
        F.struct(F.col("_time").alias("time"), "channel").alias("_view"),
        F.explode(F.array(period, period + 1)).alias("_period"),
    )
    # At one instant views come before lines, and of two views the later channel name wins.
    by_time = Window.partitionBy(*keys).orderBy("_time", F.asc_nulls_last("_view"))
    both = ordered.unionByName(candidates, allowMissingColumns=True)
    latest = F.last("_view", ignorenulls=True).over(by_time.rowsBetween(*SO_FAR))
    found = both.withColumn("_latest", latest).where(F.col("_view").isNull())
    in_reach = F.when(F.col("_time") - F.col("_latest.time") <= reach, F.col("_latest"))
    matched = found.select(
        *lines.columns, in_reach["time"].alias("viewed"), in_reach["channel"].alias("channel")
    )
    return matched.unionByName(lines.where(~whole), allowMissingColumns=True)


def hot_users(views: DataFrame, rows: int) -> list[str]:
    """Return the users with very many views, as a sample shows them.

    Hot or not, a user gets the same visits, so one near the limit may go either way.
    """
    most = max(HOT_VIEWS, rows // _MOST_HOT)
    if rows <= most:
        return []
    rate = min(1.0, 100 / most)
    counted = views.select("user_id").sample(fraction=rate, seed=0).groupBy("user_id").count()
    return [row.user_id for row in counted.where(F.col("count") > most * rate).collect()]


def pieces(
    views: DataFrame, shown: list[str], options: SessionOptions, daily_rows: list[int]
) -> DataFrame:
    """Return one row per product and piece of a session, which began at `_start` (rules 2, 5).

    `shown` are the views' own columns that a visit keeps, and `daily_rows` count the views. `_edge`
    marks the rows that show whether a piece may go on beyond its cut.
    """
    gap, time, rows = round(options.gap_minutes * times.MINUTE), F.col("_time"), sum(daily_rows)
    partitions = max(shuffle_partitions(views.sparkSession), rows // _PARTITION_VIEWS)
    is_hot = F.col("user_id").isin(hot) if (hot := hot_users(views, rows)) else F.lit(False)
    # A task gets a few slices of days and not a little of each, and so writes few files.
    slices = 1 + max(daily_rows, default=0) * _SLICES_PER_TASK // _PARTITION_VIEWS
    own = F.when(is_hot, -times.period(time, times.HOUR)).otherwise(
        F.pmod(F.hash("user_id"), F.lit(slices))
    )
    cut = ["user_id", "_day", "_slice"]
    events = views.select(
        "user_id", "item_id", "channel", "_time", "_day", own.alias("_slice"), *map(named, shown)
    )

    by_time = Window.partitionBy(*cut, "channel").orderBy("_time")
    opened = events.repartition(partitions, "_day", "_slice").withColumn(
        "_start", F.when(time - F.lag("_time").over(by_time) <= gap, None).otherwise(time)
    )
    started = opened.withColumn("_start", F.max("_start").over(by_time.rowsBetween(*SO_FAR)))

    figures = [
        F.min(time).alias("_first"),
        F.max(time).alias("_last"),
        F.count("*").alias("_views"),
    ]
    if shown:
        # The view that dates the visit. Between views at one instant, one with a price comes first.
        rank = [(time * (1 if options.visit_time == "first" else -1)).alias("time")]
        rank += [F.col("_price").isNull().alias("unpriced")] if "_price" in shown else []
        values = (named(name).alias(f"v{place}") for place, name in enumerate(shown))
        figures.append(F.min(F.struct(*rank, *values)).alias("_view"))
    found = started.groupBy(*cut, "channel", "_start", "item_id").agg(*figures)
    before, after = (
        times.local_day(moment, options.time_zone)
        for moment in (F.col("_start") - gap, F.col("_last") + gap)
    )
    return found.withColumn("_edge", is_hot | (before != after)).drop("_slice")


def session_id(user: Column, channel: Column, start: Column) -> Column:
    return F.md5(F.concat_ws("\x1f", user, channel, start.cast("string")))

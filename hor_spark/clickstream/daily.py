"""Rules 1 to 5: sessions, order lines, and which view led to which line.

They need neighbouring days only. Sessions and visits come from one shuffle of the views, by user. A
user with very many takes a slower way instead, on which no task sees all their rows.
"""

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from hor_spark.clickstream import times
from hor_spark.clickstream.audit import fate
from hor_spark.frames import named, shuffle_partitions
from hor_spark.options import SessionOptions

_SO_FAR = (Window.unboundedPreceding, Window.currentRow)
_SUMMED = ("final_price", "quantity", "unit_cost", "discounted", "free")
NO_CHANNEL = ""  # joins need a value; no real channel is empty
HOT_VIEWS, _MOST_HOT = 1_000_000, 1_000  # a hot user has that many views, and that part of all
_PARTITION_VIEWS = 500_000


def mark_views(views: DataFrame, options: SessionOptions) -> DataFrame:
    """Rule 1. A price at which a line would be free is no price."""
    price = F.when(F.col("_price") > options.free_price, F.col("_price"))
    return views.withColumns(
        {
            "channel": F.coalesce("channel", F.lit(NO_CHANNEL)),
            "_price": price,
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
    """Rule 3, but for the discount: cancelled, incomplete and free lines."""
    incomplete = F.col("user_id").isNull() | F.col("item_id").isNull() | F.col("_time").isNull()
    free = F.col("gift") | (F.least("original_price", "final_price") <= options.free_price)
    return lines.withColumns(
        {
            "free": F.coalesce(free, F.lit(False)),
            "_fate": fate({"cancelled": F.col("cancelled"), "incomplete": incomplete}),
        }
    )


def with_regular_price(lines: DataFrame, views: DataFrame, rule: str) -> DataFrame:
    """Take as each line's original price the commonest or highest that its product shows."""
    paid = lines.where(~F.col("free")).select("item_id", F.col("final_price").alias("_price"))
    prices = paid.unionByName(views.select("item_id", "_price")).where(F.col("_price").isNotNull())
    counted = prices.groupBy("item_id", "_price").count()
    rank = F.struct("count", "_price") if rule == "commonest" else F.col("_price")
    regular = counted.groupBy("item_id").agg(F.max_by("_price", rank).alias("original_price"))
    return lines.drop("original_price").join(regular, "item_id", "left")


def with_discount(lines: DataFrame, options: SessionOptions) -> DataFrame:
    # Rounded, because 10.005 − 10 is a little more than 0.005 in binary.
    reduction = F.round(F.col("original_price") - F.col("final_price"), 9)
    return lines.withColumn("discounted", reduction > options.min_discount)


def attribute(lines: DataFrame, views: DataFrame, options: SessionOptions) -> DataFrame:
    """Rule 4. Each line gets the `viewed` time and `channel` of its view, or nulls."""
    reach = round(options.order_hours * times.HOUR)
    span = max(reach, 1)
    keys = ["user_id", "item_id", "_period"]
    period = times.period(F.col("_time"), span)
    # An order's view lies in its own period or the one before, so views appear in both.
    ordered = lines.withColumn("_period", period)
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
    latest = F.last("_view", ignorenulls=True).over(by_time.rowsBetween(*_SO_FAR))
    found = both.withColumn("_latest", latest).where(F.col("_view").isNull())
    in_reach = F.when(F.col("_time") - F.col("_latest.time") <= reach, F.col("_latest"))
    return found.select(
        *lines.columns, in_reach["time"].alias("viewed"), in_reach["channel"].alias("channel")
    )


def hot_users(views: DataFrame, rows: int) -> list[str]:
    """From a sample. Either way gives the same visits, so a user near the limit may take either."""
    most = max(HOT_VIEWS, rows // _MOST_HOT)
    if rows <= most:
        return []
    rate = min(1.0, 100 / most)
    counted = views.select("user_id").sample(fraction=rate, seed=0).groupBy("user_id").count()
    return [row.user_id for row in counted.where(F.col("count") > most * rate).collect()]


def _in_sessions(events: DataFrame, gap: int, partitions: int) -> DataFrame:
    """Rule 2: add the `_start` of each event's session."""
    by_time = Window.partitionBy("user_id", "channel").orderBy("_time")
    continues = F.col("_time") - F.lag("_time").over(by_time) <= gap
    opened = events.repartition(partitions, "user_id").withColumn(
        "_start", F.when(continues, None).otherwise(F.col("_time"))
    )
    return opened.withColumn("_start", F.max("_start").over(by_time.rowsBetween(*_SO_FAR)))


def _in_sessions_by_slot(events: DataFrame, gap: int) -> DataFrame:
    """The same for hot users. A slot is one gap long, so its views share a session.

    However many views a user has, the window sees one row per slot.
    """
    events = events.withColumn("_slot", times.period(F.col("_time"), max(gap, 1)))
    keys = ["user_id", "channel", "_slot"]
    slots = events.groupBy(*keys).agg(F.min("_time").alias("first"), F.max("_time").alias("last"))
    by_slot = Window.partitionBy("user_id", "channel").orderBy("_slot")
    continues = F.col("first") - F.lag("last").over(by_slot) <= gap
    opened = slots.withColumn("opens", F.when(continues, None).otherwise(F.col("first")))
    start = F.max("opens").over(by_slot.rowsBetween(*_SO_FAR))
    return events.join(opened.select(*keys, start.alias("_start")), keys, "inner")


def collapse(
    views: DataFrame, lines: DataFrame, shown: list[str], options: SessionOptions, rows: int
) -> DataFrame:
    """Rules 2 and 5: one row per session and product, with its view and its lines summed up.

    `shown` are the views' own columns that a visit keeps, and `rows` counts the views.
    """
    keys = ["user_id", "item_id", "channel"]
    # A line joins the views at the time of its own view, and so lands in that session.
    line = F.struct("_time", "order_id", "original_price", *_SUMMED).alias("_line")
    ordered = lines.where(F.col("viewed").isNotNull()).select(
        *keys, line, F.col("viewed").alias("_time")
    )
    events = views.select(*keys, "_time", *map(named, shown)).unionByName(
        ordered, allowMissingColumns=True
    )

    gap, hot = round(options.gap_minutes * times.MINUTE), hot_users(views, rows)
    partitions = max(shuffle_partitions(views.sparkSession), rows // _PARTITION_VIEWS)
    if not hot:
        return _visits(_in_sessions(events, gap, partitions), shown, options)
    is_hot = F.col("user_id").isin(hot)
    ordinary = _visits(_in_sessions(events.where(~is_hot), gap, partitions), shown, options)
    return ordinary.unionByName(
        _visits(_in_sessions_by_slot(events.where(is_hot), gap), shown, options)
    )


def _visits(events: DataFrame, shown: list[str], options: SessionOptions) -> DataFrame:
    """The least of some structs costs a second sort, so it is taken only where it is needed."""
    is_view, first = F.col("_line").isNull(), options.visit_time == "first"
    paid = F.when(~F.col("_line.free"), F.col("_line"))
    # With an unpriced line, "no discount" is not known, but "a discount" still is.
    discount = F.when(paid["discounted"], 2).when(~paid["discounted"], 0).when(paid.isNotNull(), 1)
    figures = {
        "_dated": (F.min if first else F.max)("_time"),
        "_views": F.count_if(is_view),
        "_events": F.count("*"),
        "_discount": F.max(discount),
        "quantity": F.sum(paid["quantity"]),
        "paid_price": _per_unit(paid, "final_price"),
        "unit_cost": _per_unit(paid, "unit_cost"),
        "_ordered_price": F.lit(None).cast("double"),
    }
    if options.price_rule == "nearest":
        figures["_ordered_price"] = F.min(paid)["original_price"]
    if shown:
        # The view that dates the visit. Between views at one instant, one with a price comes first.
        rank = [F.col("_time") * (1 if first else -1)]
        rank += [F.col("_price").isNull()] if "_price" in shown else []
        figures["_view"] = F.min(
            F.when(is_view, F.struct(F.struct(*rank).alias("_rank"), *map(named, shown)))
        )
    visits = events.groupBy("user_id", "item_id", "channel", "_start").agg(
        *(figure.alias(name) for name, figure in figures.items())
    )
    bought = F.col("_discount").isNotNull()
    return visits.select(
        "user_id",
        "item_id",
        "channel",
        "_start",
        F.col("_dated").alias("_time"),
        *(F.col("_view")[name].alias(name) for name in shown),
        bought.cast("int").alias("bought"),
        F.when(F.col("_discount") != 1, (F.col("_discount") == 2).cast("int")).alias("discounted"),
        "_ordered_price",
        "paid_price",
        "quantity",
        "unit_cost",
        "_views",
        (~bought & (F.col("_events") > F.col("_views"))).alias("_only_free"),
    )


def _per_unit(line: Column, name: str) -> Column:
    units = F.when(
        line[name].isNotNull(), F.when(line["quantity"] > 0, line["quantity"]).otherwise(1)
    )
    return F.round(F.sum(line[name] * units) / F.sum(units), 9)


def session_id(user: Column, channel: Column, start: Column) -> Column:
    return F.md5(F.concat_ws("\x1f", user, channel, start.cast("string")))

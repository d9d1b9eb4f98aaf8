"""Rules 1 to 5: sessions, order lines, and which view led to which line.

They need neighbouring days only. Every window here is bounded in time, so that no task holds
all the rows of one user or one product.
"""

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from hor_spark.clickstream import times
from hor_spark.clickstream.audit import fate
from hor_spark.frames import named
from hor_spark.options import SessionOptions

_SO_FAR = (Window.unboundedPreceding, Window.currentRow)
_NO_CHANNEL = ""  # joins need a value; no real channel is empty


def mark_views(views: DataFrame, options: SessionOptions) -> DataFrame:
    """Rule 1. A price at which a line would be free is no price."""
    price = F.when(F.col("_price") > options.free_price, F.col("_price"))
    return views.withColumns(
        {
            "channel": F.coalesce("channel", F.lit(_NO_CHANNEL)),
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
    candidates = views.select(
        "user_id",
        "item_id",
        "_time",
        F.struct(F.col("_time").alias("time"), "channel").alias("_view"),
        F.explode(F.array(period, period + 1)).alias("_period"),
    ).join(ordered.select(*keys), keys, "left_semi")
    # At one instant views come before lines, and of two views the later channel name wins.
    by_time = Window.partitionBy(*keys).orderBy("_time", F.asc_nulls_last("_view"))
    both = ordered.unionByName(candidates, allowMissingColumns=True)
    latest = F.last("_view", ignorenulls=True).over(by_time.rowsBetween(*_SO_FAR))
    found = both.withColumn("_latest", latest).where(F.col("_view").isNull())
    in_reach = F.when(F.col("_time") - F.col("_latest.time") <= reach, F.col("_latest"))
    return found.select(
        *lines.columns, in_reach["time"].alias("viewed"), in_reach["channel"].alias("channel")
    )


def _slot(options: SessionOptions) -> tuple[Column, int]:
    gap = round(options.gap_minutes * times.MINUTE)
    return times.period(F.col("_time"), max(gap, 1)).alias("_slot"), gap


def session_starts(views: DataFrame, options: SessionOptions) -> DataFrame:
    """Rule 2: the start of the session that each user's and channel's slot of time belongs to.

    A slot is one gap long, so its views share a session. However many views a user has, the
    window sees one row per slot.
    """
    slot, gap = _slot(options)
    slots = views.groupBy("user_id", "channel", slot).agg(
        F.min("_time").alias("first"), F.max("_time").alias("last")
    )
    by_slot = Window.partitionBy("user_id", "channel").orderBy("_slot")
    continues = F.col("first") - F.lag("last").over(by_slot) <= gap
    opened = slots.withColumn("opens", F.when(continues, None).otherwise(F.col("first")))
    start = F.max("opens").over(by_slot.rowsBetween(*_SO_FAR))
    return opened.select("user_id", "channel", "_slot", start.alias("_start"))


def collapse(
    views: DataFrame, lines: DataFrame, features: list[str], options: SessionOptions
) -> DataFrame:
    """Rule 5: one row per session and product, with its view and its lines summed up."""
    keys = ["user_id", "item_id", "channel"]
    # The least struct is the view that dates the visit. Between views at one instant, one with
    # a price comes first.
    rank = F.col("_time") * (1 if options.visit_time == "first" else -1)
    shown = map(named, ["_price", "_shown_discount", *features])
    view = F.struct(rank.alias("_rank"), F.col("_price").isNull().alias("_bare"), "_time", *shown)
    seen = views.select(*keys, "_time", view.alias("view"))
    # A line joins the views at the time of its own view, and so lands in that session.
    line = F.struct("_time", "order_id", "original_price", *_SUMMED).alias("line")
    ordered = lines.where(F.col("viewed").isNotNull()).select(
        *keys, line, F.col("viewed").alias("_time")
    )
    events = seen.unionByName(ordered, allowMissingColumns=True).select("*", _slot(options)[0])
    placed = events.join(session_starts(views, options), ["user_id", "channel", "_slot"], "inner")

    paid = F.when(~F.col("line.free"), F.col("line"))
    # With an unpriced line, "no discount" is not known, but "a discount" still is.
    discount = F.when(paid["discounted"], 2).when(~paid["discounted"], 0).when(paid.isNotNull(), 1)
    visits = placed.groupBy(*keys, "_start").agg(
        F.min("view").alias("_view"),
        F.count("view").alias("_views"),
        F.count("line").alias("_lines"),
        F.min(paid).alias("_first_line"),
        F.max(discount).alias("_discount"),
        F.sum(paid["quantity"]).alias("quantity"),
        _per_unit(paid, "final_price").alias("paid_price"),
        _per_unit(paid, "unit_cost").alias("unit_cost"),
    )
    bought = F.col("_first_line").isNotNull()
    return visits.select(
        "user_id",
        "item_id",
        F.nullif("channel", F.lit(_NO_CHANNEL)).alias("channel"),
        session_id(F.col("user_id"), F.col("channel"), F.col("_start")).alias("session_id"),
        *(
            F.col("_view")[name].alias(name)
            for name in ("_time", "_price", "_shown_discount", *features)
        ),
        bought.cast("int").alias("bought"),
        F.when(F.col("_discount") != 1, (F.col("_discount") == 2).cast("int")).alias("discounted"),
        F.col("_first_line.original_price").alias("_ordered_price"),
        "paid_price",
        "quantity",
        "unit_cost",
        "_views",
        (~bought & (F.col("_lines") > 0)).alias("_only_free"),
    )


_SUMMED = ("final_price", "quantity", "unit_cost", "discounted", "free")


def _per_unit(line: Column, name: str) -> Column:
    units = F.when(
        line[name].isNotNull(), F.when(line["quantity"] > 0, line["quantity"]).otherwise(1)
    )
    return F.round(F.sum(line[name] * units) / F.sum(units), 9)


def session_id(user: Column, channel: Column, start: Column) -> Column:
    return F.md5(F.concat_ws("\x1f", user, channel, start.cast("string")))

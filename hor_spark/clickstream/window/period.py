"""Rules 6 to 8, which look at the whole period: prices, products to leave out, and features."""

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from hor_spark.clickstream import times
from hor_spark.clickstream.window.timeline import as_of
from hor_spark.options import SessionOptions
from hor_spark.spark.frames import named

_NEVER = -(2**62)


def _priced(lines: DataFrame) -> DataFrame:
    return lines.where(~F.col("free") & F.col("original_price").isNotNull())


def _price_timeline(lines: DataFrame, last_of_instant: bool) -> DataFrame:
    pick = F.max if last_of_instant else F.min
    line = pick(F.struct("order_id", "original_price")).alias("line")
    instants = _priced(lines).groupBy("item_id", "_time").agg(line)
    value = F.struct(F.col("_time").alias("time"), F.col("line.original_price").alias("price"))
    return instants.select("item_id", "_time", value.alias("value"))


def with_price(visits: DataFrame, lines: DataFrame, options: SessionOptions) -> DataFrame:
    """Return the visits with their `price` (rule 6). They must have `_catalogue_price`."""
    if options.price_rule == "known":
        found = as_of(visits, _price_timeline(lines, True), "_before", inclusive=False)
        listed = F.when(F.col("_catalogue_price") > options.free_price, F.col("_catalogue_price"))
        return found.withColumn("price", F.coalesce("_price", listed, "_before.price"))
    timeline = _price_timeline(lines, False)
    found = as_of(visits, timeline, "_before", inclusive=True)
    found = as_of(found, timeline, "_after", inclusive=False, backwards=False, plain=visits)
    later_is_nearer = F.col("_after.time") - F.col("_time") < F.col("_time") - F.col("_before.time")
    nearest = F.coalesce(F.when(later_is_nearer, F.col("_after")), "_before", "_after")["price"]
    return found.withColumn("price", F.coalesce("_ordered_price", nearest))


def with_promotions(visits: DataFrame, promotions: DataFrame) -> DataFrame:
    """Return the visits, `discounted` where a promotion of the product ran at their time."""
    starts = promotions.select(
        "item_id", F.coalesce("start", F.lit(_NEVER)).alias("_time"), F.lit(1).alias("change")
    )
    ends = promotions.select("item_id", F.col("end").alias("_time"), F.lit(-1).alias("change"))
    changes = (
        starts.unionByName(ends)
        .dropna()
        .groupBy("item_id", "_time")
        .agg(F.sum("change").alias("change"))
    )
    so_far = (
        Window.partitionBy("item_id").orderBy("_time").rowsBetween(Window.unboundedPreceding, 0)
    )
    timeline = changes.select("item_id", "_time", F.sum("change").over(so_far).alias("value"))
    found = as_of(visits, timeline, "_running", inclusive=True)
    return found.withColumn("discounted", (F.coalesce("_running", F.lit(0)) > 0).cast("int"))


def price_changes(lines: DataFrame) -> DataFrame:
    """Return each product that has a paid line, with the `_changes` of its original price."""
    line = F.struct("_time", "order_id", "original_price")
    dated = _priced(lines).withColumn("day", times.period(F.col("_time"), times.DAY))
    within_day = Window.partitionBy("item_id", "day").orderBy(line)
    changed = F.col("original_price") != F.lag("original_price").over(within_day)
    days = (
        dated.withColumn("changed", changed)
        .groupBy("item_id", "day")
        .agg(
            F.count_if("changed").alias("changes"),
            F.min(line)["original_price"].alias("opening"),
            F.max(line)["original_price"].alias("closing"),
        )
    )
    overnight = F.col("opening") != F.lag("closing").over(
        Window.partitionBy("item_id").orderBy("day")
    )
    counted = (
        days.withColumn("overnight", overnight)
        .groupBy("item_id")
        .agg((F.sum("changes") + F.count_if("overnight")).alias("_changes"))
    )
    sold = lines.where(~F.col("free")).select("item_id").distinct()
    return sold.join(counted, "item_id", "left").fillna({"_changes": 0})


def one_row_per_key(table: DataFrame, key: str) -> DataFrame:
    """Return one row for each key (rule 8).

    Where a key's rows disagree on a value it is unknown, and `_conflict` is set.
    """
    names = [name for name in table.columns if name not in (key, "_complaint")]
    agrees = {name: F.min(named(name)).eqNullSafe(F.max(named(name))) for name in names}
    conflict: Column = F.lit(False)
    for agreement in agrees.values():
        conflict |= ~agreement
    return (
        table.where(F.col(key).isNotNull())
        .groupBy(key)
        .agg(
            *(F.when(agrees[name], F.min(named(name))).alias(name) for name in names),
            F.count("*").alias("_rows"),
            conflict.alias("_conflict"),
            F.min("_complaint").alias("_complaint"),
        )
    )

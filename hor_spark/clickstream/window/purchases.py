"""What the order lines say of their visits: bought or not, at a discount or not, at what price."""

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from hor_spark.clickstream import times
from hor_spark.clickstream.window.stitching import VISIT
from hor_spark.options import SessionOptions


def with_regular_price(lines: DataFrame, dated: Column, prices: DataFrame, rule: str) -> DataFrame:
    """Return the lines, whose original price is the commonest or highest of their product.

    `prices` counts those of the views, and `dated` picks the lines of the same days.
    """
    paid = lines.where(dated & ~F.col("free") & F.col("final_price").isNotNull())
    shown = prices.select("item_id", "_price", "count")
    both = shown.union(paid.select("item_id", "final_price", F.lit(1)))
    counted = both.groupBy("item_id", "_price").agg(F.sum("count").alias("count"))
    rank = F.struct("count", "_price") if rule == "commonest" else F.col("_price")
    regular = counted.groupBy("item_id").agg(F.max_by("_price", rank).alias("original_price"))
    return lines.drop("original_price").join(regular, "item_id", "left")


def with_discount(lines: DataFrame, options: SessionOptions) -> DataFrame:
    # Rounded, because 10.005 − 10 is a little more than 0.005 in binary.
    reduction = F.round(F.col("original_price") - F.col("final_price"), 9)
    return lines.withColumn("discounted", reduction > options.min_discount)


def by_view(lines: DataFrame, options: SessionOptions) -> DataFrame:
    """Return the lines that have a view, keyed as that view's piece is."""
    line = F.struct(
        *("_time", "order_id", "original_price", "final_price", "quantity", "unit_cost"),
        *("discounted", "free"),
    )
    day = times.local_day(F.col("viewed"), options.time_zone).alias("_day")
    matched = lines.where(F.col("viewed").isNotNull())
    return matched.select("user_id", "item_id", "channel", day, "viewed", line.alias("_line"))


def purchases(pieces: DataFrame, lines: DataFrame, options: SessionOptions) -> DataFrame:
    """Return one row for each visit that has lines (rule 5). `lines` are from `by_view`.

    A line meets only the pieces of its own user, product and day, which are few.
    """
    owned = pieces.join(lines, ["user_id", "item_id", "channel", "_day"], "inner").where(
        F.col("viewed").between(F.col("_first"), F.col("_last"))
    )
    paid = F.when(~F.col("_line.free"), F.col("_line"))
    # With an unpriced line, "no discount" is not known, but "a discount" still is.
    discount = F.max(
        F.when(paid["discounted"], 2).when(~paid["discounted"], 0).when(paid.isNotNull(), 1)
    )
    original = _per_unit(F.when(paid["discounted"].isNotNull(), paid), "original_price")
    final = _per_unit(F.when(paid["discounted"].isNotNull(), paid), "final_price")
    # Null, not an error, where a price is 0: the logarithm of such a number is.
    depth = F.round(F.log(original) - F.log(final), 9)
    figures = {
        "_only_free": discount.isNull(),
        "discounted": F.when(discount != 1, (discount == 2).cast("int")),
        "_depth": F.when(discount == 2, depth).when(discount == 0, 0.0),
        "quantity": F.sum(paid["quantity"]),
        "paid_price": _per_unit(paid, "final_price"),
        "unit_cost": _per_unit(paid, "unit_cost"),
    }
    if options.price_rule == "nearest":
        figures["_ordered_price"] = F.min(paid)["original_price"]
    return owned.groupBy(*VISIT).agg(*(figure.alias(name) for name, figure in figures.items()))


def _per_unit(line: Column, name: str) -> Column:
    units = F.when(
        line[name].isNotNull(), F.when(line["quantity"] > 0, line["quantity"]).otherwise(1)
    )
    return F.round(F.sum(line[name] * units) / F.sum(units), 9)

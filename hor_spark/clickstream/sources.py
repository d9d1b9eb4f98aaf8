"""A mapping's tables, in the fixed columns that the rules work on.

Building them reads no rows, so every misnamed file or column is reported before any long work.
Columns that are ours start with "_" wherever they sit beside the user's features.
"""

from dataclasses import dataclass
from typing import Any

from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T

from hor_spark.clickstream.mapping import (
    Audited,
    Items,
    Mapping,
    Orders,
    Promotions,
    Users,
    Views,
    WithFeatures,
)
from hor_spark.clickstream.reader import Reader
from hor_spark.frames import named
from hor_spark.spellings import FORMULA_START


@dataclass(frozen=True)
class Sources:
    views: DataFrame
    lines: DataFrame
    users: DataFrame | None
    items: DataFrame | None
    promotions: DataFrame | None
    audited: DataFrame | None
    shown: list[str]  # the columns of a view that its visit keeps
    untyped: list[str]  # features from CSV whose type their values must tell


def open_sources(spark: SparkSession, source: Any, mapping: Mapping, zone: str) -> Sources:
    readers = {
        name: Reader(spark, source, name, table, zone)
        for name in ("views", "orders", "users", "items", "promotions", "audited")
        if (table := getattr(mapping, name))
    }
    features = {
        name: {n: v for n, v in table.features.items() if reader.has(v)}
        for name, reader in readers.items()
        if isinstance(table := getattr(mapping, name), WithFeatures)
    }
    calendar = mapping.promotions
    return Sources(
        views=_views(readers["views"], mapping.views),
        lines=_lines(readers["orders"], mapping.orders),
        users=_users(readers["users"], mapping.users) if mapping.users else None,
        items=_items(readers["items"], mapping.items) if mapping.items else None,
        promotions=_promotions(readers["promotions"], calendar) if calendar else None,
        audited=_audited(readers["audited"], mapping.audited) if mapping.audited else None,
        shown=[
            *["_price"] * bool(mapping.views.price),
            *["_shown_discount"] * bool(mapping.views.discounted),
            *features["views"],
        ],
        untyped=[
            name
            for table, values in features.items()
            for name, value in values.items()
            if value.type == "auto" and value.column and readers[table].is_text
        ],
    )


def _features(read: Reader, table: WithFeatures) -> list[Column]:
    return [read.feature(v).alias(name) for name, v in table.features.items() if read.has(v)]


def _views(read: Reader, views: Views) -> DataFrame:
    timed = read.frame.select(
        read.text(views.user).alias("user_id"),
        read.text(views.item).alias("item_id"),
        read.text(views.channel).alias("channel"),
        read.time(views.time).alias("_time"),
        read.text(views.time).alias("_time_text"),
        read.number(views.price).alias("_price"),
        read.flag(views.discounted).alias("_shown_discount"),
        *_features(read, views),
        read.complaint(),
    )
    # In a step of its own, so that the time is parsed once.
    return timed.withColumn("_time_text", F.when(F.col("_time").isNull(), F.col("_time_text")))


def _lines(read: Reader, orders: Orders) -> DataFrame:
    """One row per distinct line of the source, with the number of its `copies`."""
    time = read.time(orders.time)
    mapped = read.frame.select(
        read.text(orders.order).alias("order_id"),
        read.text(orders.user).alias("user_id"),
        read.text(orders.item).alias("item_id"),
        time.alias("_time"),
        F.when(time.isNull(), read.text(orders.time)).alias("_time_text"),
        read.number(orders.original_price).alias("original_price"),
        read.number(orders.final_price).alias("final_price"),
        (read.number(orders.quantity) if orders.quantity else F.lit(1.0)).alias("quantity"),
        read.number(orders.unit_cost).alias("unit_cost"),
        F.coalesce(read.flag(orders.gift), F.lit(False)).alias("gift"),
        F.coalesce(read.flag(orders.cancelled), F.lit(False)).alias("cancelled"),
        read.complaint(),
        # An exact duplicate is one in all of the source's columns, mapped or not.
        F.struct(*map(_comparable, read.frame.schema)).alias("line"),
    )
    return mapped.groupBy(*mapped.columns).agg(F.count("*").alias("copies")).drop("line")


def _comparable(field: T.StructField) -> Column:
    """Maps cannot be grouped by, wherever they are nested."""
    column = named(field.name)
    return column if isinstance(field.dataType, T.AtomicType) else column.cast("string")


def _users(read: Reader, users: Users) -> DataFrame:
    return read.frame.select(
        read.text(users.user).alias("user_id"), *_features(read, users), read.complaint()
    )


def _items(read: Reader, items: Items) -> DataFrame:
    return read.frame.select(
        read.text(items.item).alias("item_id"),
        read.number(items.price).alias("_catalogue_price"),
        *_features(read, items),
        read.complaint(),
    )


def _promotions(read: Reader, promotions: Promotions) -> DataFrame:
    """A promotion runs from `start` up to, but not including, `end`. Null is open-ended."""
    start, end = read.time(promotions.start), read.end_time(promotions.end)
    for value, time in ((promotions.start, start), (promotions.end, end)):
        text = read.text(value)
        read.complain(time.isNull() & text.isNotNull(), text, value, "a time (see time_format)")
    read.complain(end <= start, read.text(promotions.end), promotions.end, "after its start")
    return read.frame.select(
        read.text(promotions.item).alias("item_id"),
        start.alias("start"),
        end.alias("end"),
        read.complaint(),
    )


def _audited(read: Reader, audited: Audited) -> DataFrame:
    time, text = read.time(audited.time), read.text(audited.time)
    read.complain(time.isNull() & text.isNotNull(), text, audited.time, "a time (see time_format)")
    # `plan-audit` puts an apostrophe before an id that a spreadsheet would take for a formula.
    user, item = (
        F.regexp_replace(read.text(value), f"^'(?={FORMULA_START})", "")
        for value in (audited.user, audited.item)
    )
    return read.frame.select(
        F.struct(user.alias("user"), item.alias("item"), time.alias("time")).alias("_view"),
        read.flag(audited.discounted).alias("_audited"),
        read.complaint(),
    )

"""A mapping's tables, in the fixed columns that the rules work on.

Building them reads few rows, so a misnamed file or column is reported before any long work.
Columns that are ours start with "_" wherever they sit beside the user's features.
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any
from urllib.parse import unquote, urlsplit

from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F

from hor_spark.clickstream.logs.complaints import Checked, with_complaint
from hor_spark.clickstream.logs.mapping import (
    Audited,
    Items,
    LogMapping,
    Orders,
    Promotions,
    Users,
    Views,
    WithFeatures,
)
from hor_spark.clickstream.logs.reader import Reader
from hor_spark.clickstream.times import plausible
from hor_spark.model.spellings import FORMULA_START
from hor_spark.spark.frames import named
from hor_spark.tables.files import Input, describe_input
from hor_spark.tables.parts import clues_of
from hor_spark.tables.request import Request, Written
from hor_spark.tables.spark_scans import FILE
from hor_spark.tables.text_types import Clues

_A_TIME = "a time (see time_format)"
# SQL whose result for one file may depend on other files, or on the day on which it runs.
_NOT_BY_FILE = re.compile(r"(?i)\b(select|over|current_\w+|now|curdate|unix_timestamp|rand\w*)\b")


class Log:
    """Views or order lines, in the columns `shape` gives, and with `_file`."""

    def __init__(self, read: Reader, shape: Callable[[DataFrame], DataFrame]) -> None:
        self._read, self._shape = read, shape
        found = read.files.found if read.files else None
        by_file = not (read.table.sql or _NOT_BY_FILE.search(read.table.model_dump_json()))
        parts = found.parts if found and by_file else ()
        self._files = {part.file.key: part.file for part in parts}
        # What tells that a file is unchanged. Without any, the log is looked at whole each time.
        self.stamps = {part.file.key: [part.size, part.changed] for part in parts}
        self.reading = [read.guesses, self.rows([]).schema.simpleString()]

    def rows(self, files: Sequence[str]) -> DataFrame:
        """Return the rows of these files, or all rows if none is named."""
        if not (files and self._files):
            return self._shape(self._read.frame.withColumn(FILE, F.lit("")))
        part = self._read.part([self._files[file] for file in files])
        return self._shape(part if len(files) > 1 else part.withColumn(FILE, F.lit("")))

    def file_named(self, uri: str, among: Sequence[str]) -> str:
        """Return the file that a `_file` of `rows(among)` means."""
        return unquote(urlsplit(uri).path) if uri else next(iter(among), "")


@dataclass(frozen=True)
class Sources:
    spark: SparkSession
    inputs: dict[str, Input]  # what each table was read from
    views: Log
    lines: Log
    users: DataFrame | None
    items: DataFrame | None
    promotions: DataFrame | None
    audited: DataFrame | None
    shown: list[str]  # the columns of a view that its visit keeps
    untyped: list[str]  # features from CSV whose type their values must tell
    clues: Clues  # for those


def open_sources(spark: SparkSession, source: Any, mapping: LogMapping, zone: str) -> Sources:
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
    at_view = {"_price": mapping.views.price, "_shown_discount": mapping.views.discounted}
    return Sources(
        spark=spark,
        inputs={
            name: describe_input(read.origin, read.files.found if read.files else None)
            for name, read in readers.items()
        },
        views=Log(readers["views"], _views(readers["views"], mapping.views)),
        lines=Log(readers["orders"], _lines(readers["orders"], mapping.orders)),
        users=_users(readers["users"], mapping.users) if mapping.users else None,
        items=_items(readers["items"], mapping.items) if mapping.items else None,
        promotions=_promotions(readers["promotions"], calendar) if calendar else None,
        audited=_audited(readers["audited"], mapping.audited) if mapping.audited else None,
        shown=[*(name for name, value in at_view.items() if value), *features["views"]],
        untyped=[
            name
            for table, values in features.items()
            for name, value in values.items()
            if value.type == "auto" and readers[table].is_untyped(value)
        ],
        clues=_clues([readers[table] for table, values in features.items() if values]),
    )


def _clues(readers: list[Reader]) -> Clues:
    stated = {k: v for read in readers for k in Written._fields if (v := getattr(read.table, k))}
    layouts = [layout for read in readers if read.files for layout in read.files.layouts]
    return clues_of("the mapping's features", Request(options=Written(**stated)), layouts)


def _features(read: Reader, table: WithFeatures) -> list[Column | Checked]:
    return [read.feature(v).alias(name) for name, v in table.features.items() if read.has(v)]


def _timed(columns: list[Column]) -> Callable[[DataFrame], DataFrame]:
    """Return the function that selects `columns`, with `_time_text` only where it is unreadable.

    It works in steps, so that the time is parsed once.
    """

    def shape(frame: DataFrame) -> DataFrame:
        rows = frame.select(*columns, F.col(FILE).alias("_file"))
        rows = rows.withColumn("_time", plausible(F.col("_time")))
        return rows.withColumn("_time_text", F.when(F.col("_time").isNull(), F.col("_time_text")))

    return shape


def _views(read: Reader, views: Views) -> Callable[[DataFrame], DataFrame]:
    return _timed(
        with_complaint(
            read.id(views.user).alias("user_id"),
            read.id(views.item).alias("item_id"),
            read.text(views.channel).alias("channel"),
            read.time(views.time).alias("_time"),
            read.text(views.time).alias("_time_text"),
            read.price(views.price).alias("_price"),
            read.flag(views.discounted).alias("_shown_discount"),
            *_features(read, views),
        )
    )


def _lines(read: Reader, orders: Orders) -> Callable[[DataFrame], DataFrame]:
    columns = with_complaint(
        read.id(orders.order).alias("order_id"),
        read.id(orders.user).alias("user_id"),
        read.id(orders.item).alias("item_id"),
        read.time(orders.time).alias("_time"),
        read.text(orders.time).alias("_time_text"),
        read.price(orders.original_price).alias("original_price"),
        read.price(orders.final_price).alias("final_price"),
        (read.number(orders.quantity) if orders.quantity else F.lit(1.0)).alias("quantity"),
        read.number(orders.unit_cost).alias("unit_cost"),
        read.flag(orders.gift).otherwise(False).alias("gift"),
        read.flag(orders.cancelled).otherwise(False).alias("cancelled"),
    )
    # An exact duplicate is one in all of the source's columns, mapped or not, and in any folder.
    own = set(read.frame.columns).difference(read.files.folders if read.files else ())
    everything = F.array(*(named(name).cast("string") for name in sorted(own)))
    return _timed([*columns, F.md5(F.to_json(everything)).alias("_identity")])


def _users(read: Reader, users: Users) -> DataFrame:
    columns = with_complaint(read.id(users.user).alias("user_id"), *_features(read, users))
    return read.frame.select(columns)


def _items(read: Reader, items: Items) -> DataFrame:
    columns = with_complaint(
        read.id(items.item).alias("item_id"),
        read.price(items.price).alias("_catalogue_price"),
        *_features(read, items),
    )
    return read.frame.select(columns)


def _promotions(read: Reader, promotions: Promotions) -> DataFrame:
    """Return the promotions, each from `start` up to but not including `end`. Null is open."""
    first, last = promotions.start, promotions.end
    start = read.checked(read.time(first), read.text(first), first, _A_TIME)
    end = read.checked(read.end_time(last), read.text(last), last, _A_TIME)
    backwards = read.complaint(end.column <= start.column, read.text(last), last, "after its start")
    columns = with_complaint(
        read.id(promotions.item).alias("item_id"),
        start.alias("start"),
        Checked(end.column, (*end.complaints, backwards)).alias("end"),
    )
    return read.frame.select(columns)


def _audited(read: Reader, audited: Audited) -> DataFrame:
    time = read.checked(read.time(audited.time), read.text(audited.time), audited.time, _A_TIME)
    # `plan-audit` puts an apostrophe before an id that a spreadsheet would take for a formula.
    user, item = (
        F.regexp_replace(read.id(value), f"^'(?={FORMULA_START})", "")
        for value in (audited.user, audited.item)
    )
    view = F.struct(user.alias("user"), item.alias("item"), time.column.alias("time"))
    columns = with_complaint(
        Checked(view, time.complaints).alias("_view"),
        read.flag(audited.discounted).alias("_audited"),
    )
    return read.frame.select(columns)

"""A mapping's tables, in the fixed columns that the rules work on.

Building them reads few rows, so a misnamed file or column is reported before any long work.
Columns that are ours start with "_" wherever they sit beside the user's features.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from hor_spark.backends.database import FILE, Database
from hor_spark.backends.sql_text import NO_TEXT, Rows, Sql, listed, literal, matches, name, rounded
from hor_spark.clickstream.logs.mapping import (
    Audited,
    Items,
    LogMapping,
    Orders,
    Promotions,
    Users,
    Value,
    Views,
    WithFeatures,
)
from hor_spark.clickstream.logs.parse_errors import ParsedColumn, ParseError, with_parse_error
from hor_spark.clickstream.logs.parsers import plausible_time
from hor_spark.clickstream.logs.reader import Reader
from hor_spark.errors import InputError
from hor_spark.io.tables.file_cache import FileCache
from hor_spark.io.tables.files import Input, describe_input
from hor_spark.io.tables.merging import clues_of
from hor_spark.io.tables.request import Request, Written
from hor_spark.io.tables.strays import StrayTextError
from hor_spark.io.tables.text_types import Clues
from hor_spark.model.spellings import FORMULA_START

_A_TIME = "a time (see time_format)"  # what a parse error says was expected


Columns = Mapping[str, Sql | ParsedColumn]


class Log:
    """The views or the order lines, in the given columns and with each row's `_file`."""

    def __init__(self, database: Database, reader: Reader, columns: Columns) -> None:
        self._reader, self._columns = reader, with_parse_error(columns)
        listing = reader.files.listed if reader.files else None
        parts = listing.parts if listing and reader.table.is_by_file else ()
        self._files = {part.file.key: part.file for part in parts}
        # Each file's size and change time. A log without these is scanned in full by every run.
        self.stamps = {part.file.key: [part.size, part.changed] for part in parts}
        schema = database.schema(self.rows([]))
        types = [[field.name, str(field.type)] for field in schema]
        # How the values are parsed. If this changes, all stored days are redone.
        self.read_settings = [reader.guesses, types, listing and listing.declared_ids]

    def rows(self, files: Sequence[str]) -> Rows:
        """Return the rows of these files, or all rows if none is named."""
        part = (
            self._reader.read_files([self._files[file] for file in files])
            if files and self._files
            else None
        )
        tag = FILE if part and len(files) > 1 else "''"
        return self._reader.select(self._columns | {"_file": tag}, part)

    def file_named(self, tag: Any, files_read: Sequence[str]) -> str:
        """Return the file that a value of `_file` in `rows(files_read)` stands for."""
        files = self._reader.files
        return files.key_of(tag) if files and tag != "" else next(iter(files_read), "")


class SideTable(NamedTuple):
    rows: Rows  # with each row's parse error in `_complaint`
    columns: list[str]  # all but `_complaint`

    @classmethod
    def of(cls, reader: Reader, columns: Columns) -> "SideTable":
        return cls(reader.select(with_parse_error(columns)), list(columns))


@dataclass(frozen=True)
class Sources:
    """All tables of a mapping, opened on one engine."""

    database: Database
    inputs: dict[str, Input]  # what each table was read from
    views: Log | None
    lines: Log
    users: SideTable | None
    items: SideTable | None
    promotions: SideTable | None
    audited: SideTable | None
    features: list[str]  # those of the mapping that the tables have
    view_columns: list[str]  # the columns of a view that its visit keeps
    untyped: list[str]  # features from CSV, whose types are inferred from their values
    clues: Clues  # for that inference
    memory: FileCache  # the cache of what was sniffed from the files
    has_zoneless_times: bool  # in the views, or else in the receipts
    readers: dict[str, Reader]  # by table

    @contextmanager
    def locating_errors(self) -> Iterator[None]:
        """Within this block, an error about a value also names the file and line that hold it."""
        try:
            yield
        except StrayTextError as stray:
            for reader in self.readers.values():
                value = getattr(reader.table, "features", {}).get(stray.column)
                if value and value.column:
                    location = reader.find_value(value.column, stray.value)
                    raise stray.at(location or reader.origin) from None
            raise
        except ParseError as error:
            location = self.readers[error.table].find_value(error.column, error.value)
            hint = f" The value is in {location}." if location else ""
            raise InputError(f"{error}{hint}") from None


def open_sources(
    database: Database, source: Any, mapping: LogMapping, zone: str, memory: FileCache
) -> Sources:
    """Open each table of the mapping, and build the SQL of its columns."""
    readers = {
        name: Reader(database, source, name, table, zone, memory)
        for name, table in mapping.tables().items()
    }
    features = {
        name: {feature: mapped for feature, mapped in table.features.items() if reader.has(mapped)}
        for name, reader in readers.items()
        if isinstance(table := getattr(mapping, name), WithFeatures)
    }
    calendar = mapping.promotions
    views, by_store = mapping.views, bool(mapping.orders.store)
    view_log, view_columns = None, []
    if views:
        view_log = Log(database, readers["views"], _views(readers["views"], views, by_store))
        kept = {"_price": views.price, "_shown_discount": views.discounted, "_store": views.store}
        view_columns = [*(name for name, value in kept.items() if value), *features["views"]]
    line_columns = dict(_lines(readers["orders"], mapping.orders))
    if not views:
        line_columns["channel"] = readers["orders"].id(mapping.orders.store)
    return Sources(
        database=database,
        inputs={
            name: describe_input(reader.origin, reader.files.listed if reader.files else None)
            for name, reader in readers.items()
        },
        views=view_log,
        lines=Log(database, readers["orders"], line_columns),
        users=_users(readers["users"], mapping.users) if mapping.users else None,
        items=_items(readers["items"], mapping.items) if mapping.items else None,
        promotions=_promotions(readers["promotions"], calendar) if calendar else None,
        audited=_audited(readers["audited"], mapping.audited) if mapping.audited else None,
        features=[
            feature
            for feature in mapping.features()
            if any(feature in present for present in features.values())
        ],
        view_columns=view_columns,
        untyped=[
            name
            for table, values in features.items()
            for name, value in values.items()
            if value.type == "auto" and readers[table].is_untyped(value)
        ],
        clues=_clues([readers[table] for table, values in features.items() if values]),
        memory=memory,
        has_zoneless_times=readers["views" if views else "orders"].is_zoneless(
            (views or mapping.orders).time
        ),
        readers=readers,
    )


def _clues(readers: list[Reader]) -> Clues:
    """Return what the mapping and the files say about how the features' values are written."""
    stated = {
        option: value
        for reader in readers
        for option in Written._fields
        if (value := getattr(reader.table, option))
    }
    layouts = [layout for reader in readers if reader.files for layout in reader.files.layouts]
    clues = clues_of("the mapping's features", Request(options=Written(**stated)), layouts)
    for_codes = 'If the column holds codes, give the feature type = "category".'
    return replace(clues, reads_durations=False, for_codes=for_codes)


def _features(reader: Reader, table: WithFeatures) -> dict[str, Sql | ParsedColumn]:
    return {
        name: reader.feature(value) for name, value in table.features.items() if reader.has(value)
    }


def _event(reader: Reader, table: Views | Orders, by_store: bool) -> dict[str, Sql | ParsedColumn]:
    """Return an event's user, product, time and currency. `_time_text` is an unreadable time.

    With `by_store`, a product is another variant in each store, so it has a regular price in each.
    """
    user, item, variant = reader.id(table.user), reader.item(table), reader.text(table.variant)
    if by_store:
        variant = f"concat_ws({literal(' in ')}, {variant}, {reader.id(table.store)})"
    time = reader.let(plausible_time(reader.time(table.time)))
    unreadable = f"CASE WHEN {time} IS NULL THEN {reader.text(table.time)} END"
    currency = f"upper({reader.text(table.currency)})" if table.currency else NO_TEXT
    return {
        "user_id": user,
        "item_id": item,
        "_variant": variant,
        "_time": time,
        "_time_text": unreadable,
        "_currency": currency,
    }


def _views(reader: Reader, views: Views, by_store: bool) -> Columns:
    columns: dict[str, Sql | ParsedColumn] = {
        "channel": reader.text(views.channel),
        "_price": reader.price(views.price, views.tax_factor),
        "_shown_discount": reader.flag(views.discounted),
    }
    columns |= {"_store": reader.id(views.store)} if views.store else {}
    return _event(reader, views, by_store) | columns | _features(reader, views)


def _lines(reader: Reader, orders: Orders) -> Columns:
    # An exact duplicate is one in all of the source's columns, mapped or not, and in any folder.
    source_columns = set(reader.schema.names).difference(
        reader.files.folders if reader.files else ()
    )
    separator, null_marker = literal("\x1f"), literal("\x1e")
    cells = (
        f"coalesce(CAST({name(column)} AS STRING), {null_marker})"
        for column in sorted(source_columns)
    )
    quantity = reader.number(orders.quantity)
    refund = reader.flag(orders.refund).otherwise("false")
    if not orders.quantity or orders.quantity.optional:
        # A line without a quantity has one unit, and such a refund takes back all.
        quantity = quantity.otherwise(f"if({refund.value}, NULL, 1e0)")
    return _event(reader, orders, bool(orders.store)) | {
        "_item_name": reader.id(orders.item_name),
        "order_id": reader.id(orders.order),
        **_unit_prices(reader, orders, quantity),
        "quantity": quantity,
        "unit_cost": reader.number(orders.unit_cost),
        "gift": reader.flag(orders.gift).otherwise("false"),
        "cancelled": reader.flag_or_time(orders.cancelled).otherwise("false"),
        "refund": refund,
        "_identity": f"md5(concat_ws({separator}, {listed(cells)}))",
    }


def _unit_prices(reader: Reader, orders: Orders, quantity: ParsedColumn) -> dict[str, ParsedColumn]:
    """Return one unit's original and final price, from those or from the line's amounts."""
    original, final = reader.price(orders.original_price), reader.price(orders.final_price)
    units = f"coalesce(nullif({quantity.value}, 0), 1e0)"
    if orders.total:
        total = reader.number(orders.total)
        final = ParsedColumn(rounded(reader.let(f"{total.value} / {units}")), total.errors)
    if orders.discount:
        discount = reader.number(orders.discount)
        regular = reader.let(f"{final.value} + abs(coalesce({discount.value}, 0e0) / {units})")
        original = ParsedColumn(rounded(regular), discount.errors)
    return {"original_price": original, "final_price": final}


def _users(reader: Reader, users: Users) -> SideTable:
    return SideTable.of(reader, {"user_id": reader.id(users.user), **_features(reader, users)})


def _items(reader: Reader, items: Items) -> SideTable:
    columns: Columns = {
        "item_id": reader.id(items.item),
        "_catalogue_price": reader.price(items.price),
    }
    return SideTable.of(reader, {**columns, **_features(reader, items)})


def _promotions(reader: Reader, promotions: Promotions) -> SideTable:
    """Return the promotions, from `_from` up to but not including `_to`. Null is an open end."""
    first, last = promotions.start, promotions.end
    start = reader.checked(reader.time(first), reader.text(first), first, _A_TIME)
    end = reader.checked(reader.end_time(last), reader.text(last), last, _A_TIME)
    is_backwards = f"{end.value} <= {start.value}"
    backwards = reader.parse_error(is_backwards, reader.text(last), last, "after its start")
    end = ParsedColumn(end.value, (*end.errors, backwards))
    return SideTable.of(reader, {"item_id": reader.id(promotions.item), "_from": start, "_to": end})


def _audited(reader: Reader, audited: Audited) -> SideTable:
    def plain_id(value: Value) -> Sql:
        """`plan-audit` puts an apostrophe before an id that looks like a spreadsheet's formula."""
        text = reader.id(value)
        is_guarded = matches(text, f"^'{FORMULA_START}")
        return f"if({is_guarded}, substr({text}, 2), {text})"

    time = reader.checked(
        reader.time(audited.time), reader.text(audited.time), audited.time, _A_TIME
    )
    view: Columns = {"user_id": plain_id(audited.user), "item_id": plain_id(audited.item)}
    return SideTable.of(
        reader, {**view, "_time": time, "_audited": reader.flag(audited.discounted)}
    )

"""A mapping's tables, in the fixed columns that the rules work on.

Building them reads few rows, so a misnamed file or column is reported before any long work.
Columns that are ours start with "_" wherever they sit beside the user's features.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from hor_spark.backends.database import FILE, Database
from hor_spark.backends.text import NO_TEXT, Rows, Sql, listed, literal, matches, name
from hor_spark.clickstream.logs.complaints import Checked, with_complaint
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
from hor_spark.clickstream.logs.reader import Reader
from hor_spark.clickstream.logs.spellings import plausible
from hor_spark.errors import InputError
from hor_spark.io.tables.files import Input, describe_input
from hor_spark.io.tables.memory import Memory
from hor_spark.io.tables.parts import clues_of
from hor_spark.io.tables.request import Request, Written
from hor_spark.io.tables.strays import StrayTextError
from hor_spark.io.tables.text_types import Clues
from hor_spark.model.spellings import FORMULA_START

_A_TIME = "a time (see time_format)"


Columns = Mapping[str, Sql | Checked]


class Log:
    """Views or order lines, in the given columns, and with `_file`."""

    def __init__(self, database: Database, read: Reader, columns: Columns) -> None:
        self._read, self._columns = read, with_complaint(columns)
        found = read.files.found if read.files else None
        parts = found.parts if found and read.table.is_by_file else ()
        self._files = {part.file.key: part.file for part in parts}
        # What tells that a file is unchanged. Without any, the log is looked at whole each time.
        self.stamps = {part.file.key: [part.size, part.changed] for part in parts}
        schema = database.schema(self.rows([]))
        types = [[own.name, str(own.type)] for own in schema]
        self.reading = [read.guesses, types, found and found.declared_ids]

    def rows(self, files: Sequence[str]) -> Rows:
        """Return the rows of these files, or all rows if none is named."""
        part = (
            self._read.part([self._files[file] for file in files])
            if files and self._files
            else None
        )
        tag = FILE if part and len(files) > 1 else "''"
        return self._read.select(self._columns | {"_file": tag}, part)

    def file_named(self, tag: Any, among: Sequence[str]) -> str:
        """Return the file that a `_file` of `rows(among)` means."""
        files = self._read.files
        return files.key_of(tag) if files and tag != "" else next(iter(among), "")


class SideTable(NamedTuple):
    rows: Rows  # with `_complaint`
    columns: list[str]  # without it

    @classmethod
    def of(cls, read: Reader, columns: Columns) -> "SideTable":
        return cls(read.select(with_complaint(columns)), list(columns))


@dataclass(frozen=True)
class Sources:
    database: Database
    inputs: dict[str, Input]  # what each table was read from
    views: Log
    lines: Log
    users: SideTable | None
    items: SideTable | None
    promotions: SideTable | None
    audited: SideTable | None
    features: list[str]  # those of the mapping that the tables have
    shown: list[str]  # the columns of a view that its visit keeps
    untyped: list[str]  # features from CSV whose type their values must tell
    clues: Clues  # for those
    memory: Memory  # of what the files showed
    has_zoneless_times: bool  # in the views
    readers: dict[str, Reader]  # by table

    @contextmanager
    def naming_lines(self) -> Iterator[None]:
        """Within this block, a message about a value gets the file and line that hold it."""
        try:
            yield
        except StrayTextError as stray:
            for read in self.readers.values():
                if (
                    value := getattr(read.table, "features", {}).get(stray.column)
                ) and value.column:
                    raise stray.at(
                        read.find_value(value.column, stray.value) or read.origin
                    ) from None
            raise
        except InputError as error:
            for table, read in self.readers.items():
                start = f"[{table}] In {read.origin}, "
                found = re.match(f"{re.escape(start)}(.*?) holds '(.*)', which is not", str(error))
                if found and (place := read.find_value(*found.groups())):
                    raise InputError(f"{error} The value is in {place}.") from None
            raise


def open_sources(
    database: Database, source: Any, mapping: LogMapping, zone: str, memory: Memory
) -> Sources:
    readers = {
        name: Reader(database, source, name, table, zone, memory)
        for name, table in mapping.tables().items()
    }
    features = {
        name: {n: v for n, v in table.features.items() if reader.has(v)}
        for name, reader in readers.items()
        if isinstance(table := getattr(mapping, name), WithFeatures)
    }
    calendar = mapping.promotions
    at_view = {"_price": mapping.views.price, "_shown_discount": mapping.views.discounted}
    return Sources(
        database=database,
        inputs={
            name: describe_input(read.origin, read.files.found if read.files else None)
            for name, read in readers.items()
        },
        views=Log(database, readers["views"], _views(readers["views"], mapping.views)),
        lines=Log(database, readers["orders"], _lines(readers["orders"], mapping.orders)),
        users=_users(readers["users"], mapping.users) if mapping.users else None,
        items=_items(readers["items"], mapping.items) if mapping.items else None,
        promotions=_promotions(readers["promotions"], calendar) if calendar else None,
        audited=_audited(readers["audited"], mapping.audited) if mapping.audited else None,
        features=[n for n in mapping.features() if any(n in own for own in features.values())],
        shown=[*(name for name, value in at_view.items() if value), *features["views"]],
        untyped=[
            name
            for table, values in features.items()
            for name, value in values.items()
            if value.type == "auto" and readers[table].is_untyped(value)
        ],
        clues=_clues([readers[table] for table, values in features.items() if values]),
        memory=memory,
        has_zoneless_times=readers["views"].is_zoneless(mapping.views.time),
        readers=readers,
    )


def _clues(readers: list[Reader]) -> Clues:
    stated = {k: v for read in readers for k in Written._fields if (v := getattr(read.table, k))}
    layouts = [layout for read in readers if read.files for layout in read.files.layouts]
    clues = clues_of("the mapping's features", Request(options=Written(**stated)), layouts)
    for_codes = 'If the column holds codes, give the feature type = "category".'
    return replace(clues, reads_durations=False, for_codes=for_codes)


def _features(read: Reader, table: WithFeatures) -> dict[str, Sql | Checked]:
    return {name: read.feature(v) for name, v in table.features.items() if read.has(v)}


def _event(read: Reader, table: Views | Orders) -> dict[str, Sql | Checked]:
    """Return who, what and when, with `_time_text` only where the time is unreadable."""
    user, item = read.id(table.user), read.item(table)
    time = read.let(plausible(read.time(table.time)))
    unreadable = f"CASE WHEN {time} IS NULL THEN {read.text(table.time)} END"
    currency = f"upper({read.text(table.currency)})" if table.currency else NO_TEXT
    return {
        "user_id": user,
        "item_id": item,
        "_variant": read.text(table.variant),
        "_time": time,
        "_time_text": unreadable,
        "_currency": currency,
    }


def _views(read: Reader, views: Views) -> Columns:
    own: dict[str, Sql | Checked] = {
        "channel": read.text(views.channel),
        "_price": read.price(views.price, views.tax_factor),
        "_shown_discount": read.flag(views.discounted),
    }
    return _event(read, views) | own | _features(read, views)


def _lines(read: Reader, orders: Orders) -> Columns:
    # An exact duplicate is one in all of the source's columns, mapped or not, and in any folder.
    written = set(read.schema.names).difference(read.files.folders if read.files else ())
    between, nothing = literal("\x1f"), literal("\x1e")
    cells = (f"coalesce(CAST({name(own)} AS STRING), {nothing})" for own in sorted(written))
    quantity = read.number(orders.quantity)
    refund = read.flag(orders.refund).otherwise("false")
    if not orders.quantity or orders.quantity.optional:
        # A line without a quantity has one unit, and such a refund takes back all.
        quantity = quantity.otherwise(f"if({refund.value}, NULL, 1e0)")
    return _event(read, orders) | {
        "_item_name": read.id(orders.item_name),
        "order_id": read.id(orders.order),
        "original_price": read.price(orders.original_price),
        "final_price": read.price(orders.final_price),
        "quantity": quantity,
        "unit_cost": read.number(orders.unit_cost),
        "gift": read.flag(orders.gift).otherwise("false"),
        "cancelled": read.flag_or_time(orders.cancelled).otherwise("false"),
        "refund": refund,
        "_identity": f"md5(concat_ws({between}, {listed(cells)}))",
    }


def _users(read: Reader, users: Users) -> SideTable:
    return SideTable.of(read, {"user_id": read.id(users.user), **_features(read, users)})


def _items(read: Reader, items: Items) -> SideTable:
    own: Columns = {"item_id": read.id(items.item), "_catalogue_price": read.price(items.price)}
    return SideTable.of(read, {**own, **_features(read, items)})


def _promotions(read: Reader, promotions: Promotions) -> SideTable:
    """Return the promotions, each `_from` a time up `_to` but not including one. Null is open."""
    first, last = promotions.start, promotions.end
    start = read.checked(read.time(first), read.text(first), first, _A_TIME)
    end = read.checked(read.end_time(last), read.text(last), last, _A_TIME)
    is_backwards = f"{end.value} <= {start.value}"
    backwards = read.complaint(is_backwards, read.text(last), last, "after its start")
    end = Checked(end.value, (*end.complaints, backwards))
    return SideTable.of(read, {"item_id": read.id(promotions.item), "_from": start, "_to": end})


def _audited(read: Reader, audited: Audited) -> SideTable:
    def plain_id(value: Value) -> Sql:
        """`plan-audit` puts an apostrophe before an id that looks like a spreadsheet's formula."""
        own = read.id(value)
        is_guarded = matches(own, f"^'{FORMULA_START}")
        return f"if({is_guarded}, substr({own}, 2), {own})"

    time = read.checked(read.time(audited.time), read.text(audited.time), audited.time, _A_TIME)
    view: Columns = {"user_id": plain_id(audited.user), "item_id": plain_id(audited.item)}
    return SideTable.of(read, {**view, "_time": time, "_audited": read.flag(audited.discounted)})

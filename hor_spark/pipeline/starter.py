"""`hor-spark init`: a pipeline file to start from, for a file or a folder of them.

A key gets a column only if exactly one has a name that says what it holds. Any other key that a
run needs is marked `TO_FILL`, and a run refuses a pipeline with such marks.
"""

import json
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import pyarrow as pa
import pyarrow.compute as pc

from hor_spark.backends import sql_text
from hor_spark.backends.database import Database
from hor_spark.backends.engine_choice import opened
from hor_spark.clickstream.logs.mapping import (
    LAYOUTS,
    VISIT_COLUMNS,
    LogMapping,
    Table,
    Value,
    mapping_tables,
)
from hor_spark.clickstream.logs.recognition import FILE_NAMES, candidates, kind_of_table
from hor_spark.errors import InputError, first_line, listing
from hor_spark.io.storage.paths import PathLike, StoragePath, storage_path
from hor_spark.io.tables.files import require_existing
from hor_spark.io.tables.formats.registry import format_of
from hor_spark.io.tables.opening import needs_spark
from hor_spark.io.tables.request import Request, Use, Written, folded
from hor_spark.model.people import is_named_for_people, snake_case
from hor_spark.options import EngineOptions, ReadOptions
from hor_spark.pipeline.config import TO_FILL
from hor_spark.pipeline.provenance import source_name

_SAMPLE_ROWS = 20_000
_MOST_VALUES = 100  # a column with more is not offered as a feature
# The layouts with one log read it by SQL, so their mappings do not list these.
_EVENT_COLUMNS = {
    "events": ("event_time", "event_type", "product_id", "price", "user_id"),
    "ga4": ("event_name", "event_timestamp", "user_pseudo_id", "items"),
}
_MEANINGS = {
    "user": "the customer's lasting id, such as a loyalty card",
    "item": "the product's id",
    "time": "the date, with or without a time of day",
    "order": "the order's id",
    "quantity": "the units on the line",
    "unit_cost": "what a unit costs the store",
    "total": "what was paid for the whole line. For a unit's price, call this key final_price",
    "final_price": "what was paid for one unit",
    "original_price": "one unit's price without the discount",
    "discount": "the amount, not the share, taken off the whole line",
    "category": "products that substitute for each other",
}


@dataclass(frozen=True)
class _Table:
    """The first rows of a table. `path` is below the source, or None for the source itself."""

    path: str | None
    name: str
    rows: pa.Table

    @cached_property
    def candidates(self) -> dict[str, list[str]]:
        return candidates(self.rows.column_names)

    @property
    def kind(self) -> str | None:
        return kind_of_table(self.name, self.rows.column_names)

    def heading(self, name: str) -> Iterator[str]:
        yield from (
            "",
            f"[{name}]",
            f"# Columns: {', '.join(map(_quoted, self.rows.column_names))}",
        )
        if self.path:
            yield f"path = {_quoted(self.path)}"

    def line(self, key: str, others: list[str] | None = None) -> str:
        """Return the key with its one column, or else marked, with any columns to choose from."""
        named = self.candidates.get(key, [])
        if len(named) == 1:
            return f"{key} = {_quoted(named[0])}"
        choices = (
            f". Perhaps {' or '.join(map(_quoted, maybe))}" if (maybe := named or others) else ""
        )
        return f"{key} = {_quoted(TO_FILL)}  # {_MEANINGS[key]}{choices}"


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)  # JSON's strings are TOML's too


def starter_pipeline(path: PathLike, options: ReadOptions) -> str:
    """Return the text of a pipeline for the files at `path`."""
    engine = "spark" if needs_spark(path) else "local"
    with opened(engine, EngineOptions()) as database:
        require_existing(path)
        tables, unread = _tables_at(database, storage_path(path), options)
    lines = [
        f"# Check each line, replace any {TO_FILL}, and then: hor-spark run THIS_FILE",
        f"source = {_quoted(str(source_name(path)))}",
        'output = "out/shop"',
    ]
    if layout := _built_in_layout(tables):
        return "\n".join([*lines, f"layout = {_quoted(layout)}", ""])
    chosen = _by_kind(tables)
    stated = [f"{key} = {json.dumps(value)}" for key, value in options.stated().items()]
    for name, section in _sections(chosen):
        lines += [*chosen[name].heading(name), *stated, *section]
    orders = chosen["orders"]
    if not chosen.keys() & {"items", "views"}:
        lines += [
            "",
            "# Advice to discount needs to know which products compete. Add a table of them:",
            '# [items]\n# path = "products.csv"\n# item = "sku"\n# category = "category"',
        ]
    if not orders.candidates.keys() & {"original_price", "discount"}:
        lines += [
            "",
            "[sessionize]",
            "# No column shows a discount. Map discount or original_price under [orders] and",
            '# delete this table, or say which price is regular: "commonest" or "highest".',
            f"regular_price = {_quoted(TO_FILL)}",
        ]
    if "unit_cost" not in orders.candidates:
        lines += ["", "[fit]", "# margin = 0.3  # the share of the regular price that is profit"]
    unused = [table.name for table in tables if all(table is not own for own in chosen.values())]
    lines += ["", f"# Not used: {listing(unused, 20)}"] * bool(unused)
    return "\n".join([*lines, *(f"# Not read: {reason}" for reason in unread), ""])


def _tables_at(
    database: Database, root: StoragePath, options: ReadOptions
) -> tuple[list[_Table], list[str]]:
    """Return the tables, and the errors of those that cannot be read.

    Files whose names differ only in their digits are one table.
    """

    def read(path: str | None) -> _Table:
        place, request = root / path if path else root, Request({}, Use.MAPPED, Written.of(options))
        rows = database.files(place.path if place.is_local else place.uri, request).table()
        names = database.schema(rows).names
        texts = ", ".join(f"CAST({sql_text.name(column)} AS STRING)" for column in names)
        values = database.fetch(f"(SELECT {texts} FROM {rows} LIMIT {_SAMPLE_ROWS})")
        columns = [pa.array([row[i] for row in values], pa.string()) for i in range(len(names))]
        return _Table(path, path or root.name, pa.table(columns, names))

    children = root.children() if root.is_folder() else []
    if any(re.match("_delta_log$|metadata$|part-|.+=", child.name) for child in children):
        children = []
    groups: dict[str, list[str]] = {}
    for child in sorted(children, key=lambda child: child.name):
        if not child.name.startswith(("_", ".")) and (format_of(child.name) or child.is_folder()):
            groups.setdefault(re.sub(r"\d([\d_-]*\d)?", "*", child.name), []).append(child.name)
    if not groups:
        return [read(None)], []
    tables, unread = [], []
    for pattern, names in groups.items():
        try:
            tables.append(read(names[0] if len(names) == 1 else pattern))
        except InputError as error:
            unread.append(first_line(error))
    if not tables:
        raise InputError("\n".join(unread))
    return tables, unread


def _built_in_layout(tables: list[_Table]) -> str | None:
    """Return the layout whose files and required columns are all there, if any."""
    columns = {table.path: set(map(folded, table.rows.column_names)) for table in tables}
    for layout in LAYOUTS:
        mapped = LogMapping.parse(mapping_tables(layout)).tables().values()
        needed = [(own.path, _EVENT_COLUMNS.get(layout) or _plain_columns(own)) for own in mapped]
        if all(set(map(folded, names)) <= columns.get(path, set()) for path, names in needed):
            return layout
    return None


def _plain_columns(table: Table) -> list[str]:
    return [own.column for own in vars(table).values() if isinstance(own, Value) and own.column]


def _by_kind(tables: list[_Table]) -> dict[str, _Table]:
    """Return the likeliest table of each kind. The orders are the best guess even if none fits."""

    def likeliest(kind: str, among: list[_Table]) -> _Table:
        return max(
            among,
            key=lambda t: (bool(re.search(FILE_NAMES[kind], t.name.lower())), len(t.candidates)),
        )

    chosen = {}
    for kind in ("views", "orders", "items", "users"):
        kinds = (kind, "events") if kind in ("views", "orders") else (kind,)
        if among := [table for table in tables if table.kind in kinds]:
            chosen[kind] = likeliest(kind, among)
    orders = chosen.setdefault("orders", likeliest("orders", tables))
    chosen = {
        kind: own for kind, own in chosen.items() if own is not orders or own.kind == "events"
    }
    chosen["orders"] = orders
    if "items" not in chosen and "category" in orders.candidates:
        chosen["items"] = orders
    return chosen


def _sections(chosen: dict[str, _Table]) -> Iterator[tuple[str, list[str]]]:
    """Yield each table's name with its keys."""
    if views := chosen.get("views"):
        yield "views", [*_event_filter(views, "views"), *map(views.line, ("user", "item", "time"))]
    orders = chosen["orders"]
    yield "orders", [*_event_filter(orders, "purchases"), *_order_keys(orders, bool(views))]
    if items := chosen.get("items"):
        has_category = "category" in items.candidates or not views
        category = [items.line("category")] * has_category
        yield (
            "items",
            [
                items.line("item"),
                *category,
                *([] if items is orders else _features(items, "items")),
            ],
        )
    if users := chosen.get("users"):
        yield "users", [users.line("user"), *_features(users, "users")]


def _event_filter(table: _Table, what: str) -> list[str]:
    if table.kind != "events":
        return []
    column = table.candidates["event"][0]
    kinds = listing(sorted(table.rows[column].drop_null().unique().to_pylist()), 8)
    return [
        f"where = {_quoted(TO_FILL)}  # the {what}, as \"`{column}` = '...'\". It holds {kinds}"
    ]


def _order_keys(orders: _Table, has_views: bool) -> Iterator[str]:
    named = orders.candidates
    yield from map(orders.line, ("user", "item", "time"))
    yield from (orders.line(key) for key in ("order", "quantity", "unit_cost") if key in named)
    paid = "final_price" if "final_price" in named and "total" not in named else "total"
    if "discount" in named and "original_price" not in named and not has_views:
        yield "# The next amount may be from before the discount. A run tells that from the prices."
    yield orders.line(paid, named.get("price"))
    if "original_price" in named:
        yield orders.line("original_price")
    elif "discount" in named:
        yield _discount_line(orders)
    if "store" in named and not has_views:
        yield f"# store = {_quoted(named['store'][0])}  # only if each store has its own discounts"


def _discount_line(orders: _Table) -> str:
    """Return the key `discount`, which is marked if its values may be shares or percentages."""
    column = orders.candidates["discount"][0]
    values = orders.rows[column].drop_null()
    is_round = pc.match_substring_regex(values, r"^(0|0?[.,]\d[05]?|[1-9]?[05]([.,]0*)?|.*%)$")
    if pc.all(is_round).as_py() is False:
        return orders.line("discount")
    return f"discount = {_quoted(TO_FILL)}  # {_MEANINGS['discount']}. Is {_quoted(column)} that?"


def _features(table: _Table, kind: str) -> Iterator[str]:
    """Yield the columns with few values as features. A person's id or name is none."""
    keys = (table.candidates.get(key, []) for key in ("user", "item", "category"))
    taken = {column for columns in keys for column in columns}
    yield from ("", f"[{kind}.features]")
    for column in table.rows.column_names:
        values, feature = pc.count_distinct(table.rows[column]).as_py(), snake_case(column)
        is_usable = 1 < values <= _MOST_VALUES and not is_named_for_people(column, values, True)
        if is_usable and column not in taken:
            is_taken = feature in (*VISIT_COLUMNS, "category")
            yield f"{_key(f'{kind[:-1]}_{feature}' if is_taken else feature)} = {_quoted(column)}"


def _key(name: str) -> str:
    return name if re.fullmatch(r"\w+", name, re.ASCII) else _quoted(name)

"""A table of files for DuckDB, with the same values as `tables.arrow_reader` gives.

DuckDB's own readers take the files that Spark's would. The others go through ours, one at a time.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Protocol

import pyarrow as pa

from hor_spark.backends.database import FILE
from hor_spark.backends.text import Rows, Sql, aliased, listed, literal, name
from hor_spark.io.storage.copies import Copies
from hor_spark.io.storage.places import Place
from hor_spark.io.tables import parts
from hor_spark.io.tables.files import Files, Part
from hor_spark.io.tables.formats.base import Layout
from hor_spark.io.tables.formats.registry import CSV, PARQUET
from hor_spark.io.tables.request import Request, Use
from hor_spark.io.tables.streams import has_even_lines, packing_of, reading
from hor_spark.io.tables.text_types import typed


class _Database(Protocol):
    copies: Copies

    def deferred(self, types: Mapping[str, str], rows: Callable[[], Rows]) -> Rows: ...

    def types(self, schema: pa.Schema, source: str) -> dict[str, str]: ...

    def stored(self, table: pa.Table) -> Rows: ...


class DuckFiles:
    def __init__(self, database: _Database, files: Files, request: Request, name: str) -> None:
        self._database, self._files, self._request, self.name = database, files, request, name
        self.found: Files | None = files
        self.format = files.format
        self.layouts = [
            parts.layout_of(files, part, request, "duckdb", partial(self._layout, part))
            for part in files.parts
        ]
        self._table = parts.common_schema(files, self.layouts, request)
        self.folders = parts.in_folders_only(files, self.layouts, self._table)
        self.clues = parts.clues_of(self.name, request, self.layouts)
        self._stored: dict[int, Rows] = {}
        # Each file's value of a column, for where the file does not hold that column itself.
        values = [parts.own_values(part.values, (), self._table) for part in files.parts]
        self._fixed = {own: [row.get(own) for row in values] for own in self._table.names}
        schema = dict(zip(self._table.names, self._table.types, strict=True))
        for own in self.folders:
            column = typed(
                pa.chunked_array([self._fixed[own]], "string"), own, Use.KEPT, self.clues
            )
            self._fixed[own], schema[own] = column.cast("string").to_pylist(), column.type
        self._types = database.types(pa.schema(schema), self.name)

    def table(self, only: Sequence[Place] | None = None, tagged: bool = False) -> Rows:
        types = self._types | ({FILE: "INTEGER"} if tagged else {})
        return self._database.deferred(types, partial(self._scans, only, tagged))

    def _scans(self, only: Sequence[Place] | None, tagged: bool) -> Rows:
        wanted, groups = set(only or ()), dict[str, list[int]]()
        for place, part in enumerate(self._files.parts):
            if not only or part.file in wanted:
                groups.setdefault(self._scan_of(place), []).append(place)
        scans = (self._rows(places, tagged) for places in groups.values())
        return f"({' UNION ALL '.join(scans)})"

    def key_of(self, tag: Any) -> str:
        return self._files.parts[tag].file.key

    def _here(self, *files: Place) -> list[Place]:
        with reading(self.name):
            return self._database.copies.of(*files)

    def _layout(self, part: Part, most: int) -> Layout:
        if self.format.is_sparse:  # only all of its rows tell all of its columns
            return self._read(part)[1]
        with reading(str(part.file)), self._here(part.file)[0].open() as stream:
            layout = self.format.layout(stream, str(part.file), self._request, most)
        if layout.on_spark is None or self._suits_duckdb(part.file, layout):
            return layout
        return replace(layout, on_spark=None)

    def _suits_duckdb(self, file: Place, layout: Layout) -> bool:
        if self.format is not CSV:  # such a column would hide DuckDB's own
            return "file_index" not in map(str.lower, layout.schema.names)
        with reading(str(file)), self._here(file)[0].open() as stream:
            return has_even_lines(stream, file.name)

    def _read(self, part: Part) -> tuple[pa.Table, Layout]:
        with reading(str(part.file)), pa.OSFile(self._here(part.file)[0].path) as stream:
            return self.format.read(stream, str(part.file), self._request)

    def _is_native(self, place: int) -> bool:
        layout, file = self.layouts[place], self._files.parts[place].file
        if self.format is CSV and (self._request.options.encoding and not layout.is_whole):
            return False  # the option also says to go on where bytes are not of that encoding
        is_known = self.format.name in (CSV.name, PARQUET.name)
        is_known &= packing_of(file.name) in (None, "gzip")
        return is_known and layout.on_spark is not None

    def _scan_of(self, place: int) -> str:
        """Return what is equal for the files that one scan reads."""
        if not self._is_native(place):
            return str(place)
        own, file = self.layouts[place], self._files.parts[place].file
        names = parts.own_names(own.schema, self._table)
        facts = own.schema.names, own.schema.types, names, own.on_spark, own.is_whole
        return repr((facts, sorted(own.void), packing_of(file.name)))

    def _rows(self, places: list[int], tagged: bool) -> str:
        """Return the query for one scan's files, in the table's columns and types."""
        layout, files = self.layouts[places[0]], [self._files.parts[n].file for n in places]
        own_names = parts.own_names(layout.schema, self._table)
        if not self._is_native(places[0]):
            scan, columns = self._by_our_reader(places[0]), {own: name(own) for own in own_names}
        elif self.format is CSV:
            scan = _csv_scan(self._here(*files), layout)
            at = layout.schema.get_field_index
            columns = {own: f"nullif($trim(c{at(its)}), '')" for own, its in own_names.items()}
        else:
            scan = _parquet_scan(self._here(*files))
            columns = {own: _parquet_column(its, layout) for own, its in own_names.items()}
        cast = {}
        for own, dtype in self._types.items():
            value = columns.get(own) or _by_file([self._fixed[own][place] for place in places])
            cast[own] = f"CAST({value} AS {dtype})"
        tag = {FILE: _by_file(places)} if tagged else {}
        return f"SELECT {aliased(cast | tag)} FROM {scan}"

    def _by_our_reader(self, place: int) -> Rows:
        if place not in self._stored:
            part = self._files.parts[place]
            rows = parts.conformed(self._read(part)[0], part.values, self._table, str(part.file))
            self._stored[place] = self._database.stored(rows)
        return self._stored[place]


def file_list(files: Sequence[Place]) -> Sql:
    """Return the files for DuckDB's readers, which take every path for a glob."""
    paths = (re.sub(r"[*?\[]", r"[\g<0>]", file.key) for file in files)
    return f"list_value({listed(map(literal, paths))})"


def _by_file(values: Sequence[str | int | None]) -> Sql:
    """Return, in each row of a scan, its file's value."""
    written = ["NULL" if value is None else literal(value) for value in values]
    if len(set(written)) == 1:
        return written[0]
    return f"list_extract(list_value({listed(written)}), CAST(_hor_index AS BIGINT) + 1)"


def _numbered(scan: str) -> Rows:
    return f"(SELECT *, file_index AS _hor_index FROM {scan})"


def _parquet_scan(files: Sequence[Place]) -> Rows:
    return _numbered(f"read_parquet({file_list(files)}, hive_partitioning = false)")


def _parquet_column(own: str, layout: Layout) -> Sql:
    if own in layout.void:
        return "NULL"
    dtype = layout.schema.field(own).type
    if pa.types.is_timestamp(dtype) and dtype.unit == "ns":  # a cast would round, and Spark cuts
        return f"make_timestamp{'tz' if dtype.tz else ''}(epoch_ns({name(own)}) // 1000)"
    return name(own)


def _csv_scan(files: Sequence[Place], layout: Layout) -> Rows:
    """Return the rows in columns c0, c1 and so on, without empty ones and repeated headers."""
    written, names = layout.on_spark or {}, layout.schema.names
    cells = [f"c{place}" for place in range(len(names))]
    options = {
        "auto_detect": "false",
        "hive_partitioning": "false",
        "columns": "{" + listed(f"'{cell}': 'VARCHAR'" for cell in cells) + "}",
        "delim": literal(written["sep"]),
        "header": written["header"],
        "quote": literal('"'),
        "escape": literal('"'),
        "compression": literal(packing_of(files[0].name) or "none"),
    }
    scan = f"read_csv({file_list(files)}, {listed(f'{k} = {v}' for k, v in options.items())})"
    is_row = " OR ".join(f"$trim({cell}) <> ''" for cell in cells) if len(cells) > 1 else "true"
    differs = (f"c{n} IS DISTINCT FROM {literal(own)}" for n, own in enumerate(names[:3]))
    is_data = "true" if layout.is_whole else " OR ".join(differs)
    return f"(SELECT * FROM {_numbered(scan)} WHERE ({is_row}) AND ({is_data}))"

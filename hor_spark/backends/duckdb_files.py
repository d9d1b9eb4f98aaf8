"""Reading a table of files with DuckDB, to the same values as `tables.arrow_reader` gives.

DuckDB's own readers take the files that Spark's readers would. The other files go through our
reader, one at a time.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Protocol

import pyarrow as pa

from hor_spark.backends.database import FILE
from hor_spark.backends.sql_text import Rows, Sql, aliased, listed, literal, name
from hor_spark.io.storage.copies import Copies
from hor_spark.io.storage.paths import StoragePath
from hor_spark.io.tables import merging
from hor_spark.io.tables.files import Files, Part
from hor_spark.io.tables.formats.base import FileLayout
from hor_spark.io.tables.formats.registry import CSV, PARQUET
from hor_spark.io.tables.request import Request, Use
from hor_spark.io.tables.streams import compression_of, explaining_read_errors, has_even_lines
from hor_spark.io.tables.text_types import typed


class _Database(Protocol):
    """What `DuckFiles` needs of `OnDuckDB`. Importing that class would make a cycle."""

    copies: Copies

    def deferred(self, types: Mapping[str, str], rows: Callable[[], Rows]) -> Rows: ...

    def types(self, schema: pa.Schema, source: str) -> dict[str, str]: ...

    def stored(self, table: pa.Table) -> Rows: ...


class DuckFiles:
    """DuckDB's `FileTable`."""

    def __init__(self, database: _Database, files: Files, request: Request, name: str) -> None:
        self._database, self._files, self._request, self.name = database, files, request, name
        self.listed: Files | None = files
        self.format = files.format
        self.layouts = [
            merging.layout_of(files, part, request, "duckdb", partial(self._layout, part))
            for part in files.parts
        ]
        self._schema = merging.common_schema(files, self.layouts, request)
        self.folders = merging.in_folders_only(files, self.layouts, self._schema)
        self.clues = merging.clues_of(self.name, request, self.layouts)
        self._stored: dict[int, Rows] = {}
        # For each column, each file's partition value. It is used where the file lacks the column.
        values = [merging.partition_values(part.values, (), self._schema) for part in files.parts]
        self._partition_values = {
            column_name: [row.get(column_name) for row in values]
            for column_name in self._schema.names
        }
        schema = dict(zip(self._schema.names, self._schema.types, strict=True))
        for column_name in self.folders:
            column = typed(
                pa.chunked_array([self._partition_values[column_name]], "string"),
                column_name,
                Use.KEPT,
                self.clues,
            )
            self._partition_values[column_name], schema[column_name] = (
                column.cast("string").to_pylist(),
                column.type,
            )
        self._types = database.types(pa.schema(schema), self.name)

    def table(self, only: Sequence[StoragePath] | None = None, tagged: bool = False) -> Rows:
        types = self._types | ({FILE: "INTEGER"} if tagged else {})
        return self._database.deferred(types, partial(self._scans, only, tagged))

    def _scans(self, only: Sequence[StoragePath] | None, tagged: bool) -> Rows:
        wanted, groups = set(only or ()), dict[str, list[int]]()
        for index, part in enumerate(self._files.parts):
            if not only or part.file in wanted:
                groups.setdefault(self._scan_key(index), []).append(index)
        scans = (self._scan_query(indexes, tagged) for indexes in groups.values())
        return f"({' UNION ALL '.join(scans)})"

    def key_of(self, tag: Any) -> str:
        return self._files.parts[tag].file.key

    def _local(self, *files: StoragePath) -> list[StoragePath]:
        with explaining_read_errors(self.name):
            return self._database.copies.of(*files)

    def _layout(self, part: Part, max_bytes: int) -> FileLayout:
        if self.format.is_sparse:  # only a full read finds all its columns
            return self._read(part)[1]
        with explaining_read_errors(str(part.file)), self._local(part.file)[0].open() as stream:
            layout = self.format.layout(stream, str(part.file), self._request, max_bytes)
        if layout.on_spark is None or self._suits_duckdb(part.file, layout):
            return layout
        return replace(layout, on_spark=None)

    def _suits_duckdb(self, file: StoragePath, layout: FileLayout) -> bool:
        if self.format is not CSV:  # a column of that name would hide DuckDB's own
            return "file_index" not in map(str.lower, layout.schema.names)
        with explaining_read_errors(str(file)), self._local(file)[0].open() as stream:
            return has_even_lines(stream, file.name)

    def _read(self, part: Part) -> tuple[pa.Table, FileLayout]:
        with (
            explaining_read_errors(str(part.file)),
            pa.OSFile(self._local(part.file)[0].path) as stream,
        ):
            return self.format.read(stream, str(part.file), self._request)

    def _is_native(self, index: int) -> bool:
        """Return whether DuckDB's own reader can read the file at this index."""
        layout, file = self.layouts[index], self._files.parts[index].file
        if self.format is CSV and (self._request.options.encoding and not layout.is_whole):
            return False  # with that option we skip over bad bytes, and DuckDB would not
        is_supported = self.format.name in (CSV.name, PARQUET.name)
        is_supported &= compression_of(file.name) in (None, "gzip")
        return is_supported and layout.on_spark is not None

    def _scan_key(self, index: int) -> str:
        """Return a key that is equal for the files that one scan can read together."""
        if not self._is_native(index):
            return str(index)
        layout, file = self.layouts[index], self._files.parts[index].file
        names = merging.names_in_file(layout.schema, self._schema)
        shape = layout.schema.names, layout.schema.types, names, layout.on_spark, layout.is_whole
        return repr((shape, sorted(layout.void), compression_of(file.name)))

    def _scan_query(self, indexes: list[int], tagged: bool) -> str:
        """Return the query for one scan's files, in the table's columns and types."""
        layout, files = self.layouts[indexes[0]], [self._files.parts[n].file for n in indexes]
        source_names = merging.names_in_file(layout.schema, self._schema)
        if not self._is_native(indexes[0]):
            scan, columns = (
                self._by_our_reader(indexes[0]),
                {column: name(column) for column in source_names},
            )
        elif self.format is CSV:
            scan = _csv_scan(self._local(*files), layout)
            position = layout.schema.get_field_index
            columns = {
                column: f"nullif($trim(c{position(source)}), '')"
                for column, source in source_names.items()
            }
        else:
            scan = _parquet_scan(self._local(*files))
            columns = {
                column: _parquet_column(source, layout) for column, source in source_names.items()
            }
        cast = {}
        for column, dtype in self._types.items():
            value = columns.get(column) or _value_by_file(
                [self._partition_values[column][index] for index in indexes]
            )
            cast[column] = f"CAST({value} AS {dtype})"
        tag = {FILE: _value_by_file(indexes)} if tagged else {}
        return f"SELECT {aliased(cast | tag)} FROM {scan}"

    def _by_our_reader(self, index: int) -> Rows:
        if index not in self._stored:
            part = self._files.parts[index]
            rows = merging.conformed(self._read(part)[0], part.values, self._schema, str(part.file))
            self._stored[index] = self._database.stored(rows)
        return self._stored[index]


def file_list(files: Sequence[StoragePath]) -> Sql:
    """Return the files for DuckDB's readers, which take every path for a glob."""
    paths = (re.sub(r"[*?\[]", r"[\g<0>]", file.key) for file in files)
    return f"list_value({listed(map(literal, paths))})"


def _value_by_file(values: Sequence[str | int | None]) -> Sql:
    """Return an expression that gives each row of a scan the value of its file."""
    literals = ["NULL" if value is None else literal(value) for value in values]
    if len(set(literals)) == 1:
        return literals[0]
    return f"list_extract(list_value({listed(literals)}), CAST(_hor_index AS BIGINT) + 1)"


def _with_file_index(scan: str) -> Rows:
    return f"(SELECT *, file_index AS _hor_index FROM {scan})"


def _parquet_scan(files: Sequence[StoragePath]) -> Rows:
    return _with_file_index(f"read_parquet({file_list(files)}, hive_partitioning = false)")


def _parquet_column(column: str, layout: FileLayout) -> Sql:
    if column in layout.void:
        return "NULL"
    dtype = layout.schema.field(column).type
    # A cast would round, whereas Spark truncates.
    if pa.types.is_timestamp(dtype) and dtype.unit == "ns":
        return f"make_timestamp{'tz' if dtype.tz else ''}(epoch_ns({name(column)}) // 1000)"
    return name(column)


def _csv_scan(files: Sequence[StoragePath], layout: FileLayout) -> Rows:
    """Return the rows in columns c0, c1 and so on, without empty rows and repeated headers."""
    dialect, names = layout.on_spark or {}, layout.schema.names
    cells = [f"c{index}" for index in range(len(names))]
    options = {
        "auto_detect": "false",
        "hive_partitioning": "false",
        "columns": "{" + listed(f"'{cell}': 'VARCHAR'" for cell in cells) + "}",
        "delim": literal(dialect["sep"]),
        "header": dialect["header"],
        "quote": literal('"'),
        "escape": literal('"'),
        "compression": literal(compression_of(files[0].name) or "none"),
    }
    scan = f"read_csv({file_list(files)}, {listed(f'{k} = {v}' for k, v in options.items())})"
    is_row = " OR ".join(f"$trim({cell}) <> ''" for cell in cells) if len(cells) > 1 else "true"
    differs = (f"c{n} IS DISTINCT FROM {literal(column)}" for n, column in enumerate(names[:3]))
    is_data = "true" if layout.is_whole else " OR ".join(differs)
    return f"(SELECT * FROM {_with_file_index(scan)} WHERE ({is_row}) AND ({is_data}))"

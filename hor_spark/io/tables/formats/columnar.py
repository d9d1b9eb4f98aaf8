"""The formats that carry their own types: Parquet, Feather and ORC."""

import json
from collections.abc import Iterator, Sequence
from typing import Any, BinaryIO

import pyarrow as pa

from hor_spark.io.storage.paths import StoragePath
from hor_spark.io.tables.casting import cast
from hor_spark.io.tables.formats.base import PIECE_BYTES, Extent, FileLayout, Format, with_layout
from hor_spark.io.tables.ordered import with_order
from hor_spark.io.tables.request import Request
from hor_spark.model.roles import SPARK_SCHEMA

FIELD_ID = b"PARQUET:field_id"  # in the metadata of a field that has one
_SAMPLE_ROWS = 1_024  # read to estimate how many bytes a row takes
# How the names of Spark's duration types start. In Parquet such columns are plain integers.
_SPARKS_DURATIONS = tuple(f"interval {unit}" for unit in ("day", "hour", "minute", "second"))
_BUFFER_BYTES = 1 << 16  # read buffer per Parquet column, so that a huge row group is not loaded


class Columnar(Format):
    """A format whose header or footer has the types, and whose columns can be read separately."""

    def batches(self, stream: BinaryIO, columns: Sequence[str] | None) -> Iterator[pa.Table]:
        """Yield these columns or all, a piece at a time."""
        raise NotImplementedError

    def pieces(
        self, file: StoragePath, request: Request, columns: Sequence[str] | None = None
    ) -> Iterator[tuple[pa.Table, FileLayout]]:
        with file.open_for_arrow() as stream:
            for rows in self.batches(stream, columns):
                yield with_layout(with_order(rows, request))


def _layout(schema: pa.Schema, request: Request) -> FileLayout:
    return FileLayout(with_order(_without_rows(schema), request).schema)


def _without_rows(schema: pa.Schema) -> pa.Table:
    return pa.Table.from_batches([], schema)


def _scaled(sample: pa.Table | pa.RecordBatch | None, rows: int) -> Extent:
    """Estimate the extent of `rows` rows that are like the sample."""
    return Extent(rows, sample.nbytes * rows // len(sample) if sample else 0)


class Parquet(Columnar):
    name, endings, magic = "parquet", (".parquet", ".pq"), (b"PAR1",)

    def read(self, stream: BinaryIO, name: str, request: Request) -> tuple[pa.Table, FileLayout]:
        file, schema = _open_parquet(stream)
        return with_layout(with_order(_in_types(file.read(), schema), request))

    def batches(self, stream: BinaryIO, columns: Sequence[str] | None) -> Iterator[pa.Table]:
        file, schema = _open_parquet(stream, pre_buffer=False, buffer_size=_BUFFER_BYTES)
        # Arrow takes a name with a dot for a path, which may match a struct's field as well.
        if columns is not None and any("." in name for name in columns):
            columns = None
        sample = next(file.iter_batches(_SAMPLE_ROWS, columns=columns), None)
        rows = PIECE_BYTES * _SAMPLE_ROWS // (_scaled(sample, _SAMPLE_ROWS).size + _SAMPLE_ROWS)
        for batch in file.iter_batches(max(rows, 1), columns=columns):
            yield _in_types(pa.Table.from_batches([batch]), schema)

    def extent(self, file: StoragePath, size: int) -> Extent:
        with file.open_for_arrow() as stream:
            opened, _ = _open_parquet(stream, pre_buffer=False, buffer_size=_BUFFER_BYTES)
            return _scaled(next(opened.iter_batches(_SAMPLE_ROWS), None), opened.metadata.num_rows)

    def layout(self, stream: BinaryIO, name: str, request: Request, max_bytes: int) -> FileLayout:
        file, schema = _open_parquet(stream)
        groups = [file.metadata.row_group(n) for n in range(file.num_row_groups)]
        void = {
            column.path
            for index, column in enumerate(file.schema)
            if all(_nulls(group.column(index)) == group.num_rows for group in groups)
        }
        void |= {field.name for field in schema if field.type == pa.null()}
        is_spark_readable = all(
            _suits_spark(column, column.path in schema.names) for column in file.schema
        )
        is_spark_readable &= not any(map(pa.types.is_duration, schema.types))  # Spark sees integers
        ordered = _layout(schema, request).schema
        return FileLayout(
            ordered, frozenset(void), {} if is_spark_readable and ordered == schema else None
        )


def _in_types(table: pa.Table, schema: pa.Schema) -> pa.Table:
    """Return some of a file's columns in the types that `_open_parquet` gives them."""
    names = table.column_names
    fields = list(schema) if names == schema.names else list(map(schema.field, names))
    columns = [
        cast(column, field.type) for column, field in zip(table.columns, fields, strict=True)
    ]
    return pa.Table.from_arrays(columns, schema=pa.schema(fields, schema.metadata))


def _open_parquet(stream: BinaryIO, **options: Any) -> tuple[Any, pa.Schema]:
    """Return the file and its schema, with the types that Spark recorded for instants and spans.

    Spark writes instants without a zone, and so do we.
    """
    from pyarrow import parquet

    # As nanoseconds, INT96 would overflow outside 1677 to 2262.
    file = parquet.ParquetFile(stream, coerce_int96_timestamp_unit="us", **options)
    instants = {column.path for column in file.schema if column.physical_type == "INT96"}
    schema, instant = file.schema_arrow, pa.timestamp("us", "UTC")
    recorded = json.loads((file.metadata.metadata or {}).get(SPARK_SCHEMA, "{}")).get("fields", ())
    stamps = {field.name for field in schema if pa.types.is_timestamp(field.type)}
    instants |= stamps & {column["name"] for column in recorded if column["type"] == "timestamp"}
    types = dict.fromkeys(instants, instant)
    spans = (
        column["name"] for column in recorded if str(column["type"]).startswith(_SPARKS_DURATIONS)
    )
    integers = {field.name for field in schema if field.type == pa.int64()}
    types |= dict.fromkeys(integers.intersection(spans), pa.duration("us"))
    fields = [field.with_type(types.get(field.name, field.type)) for field in schema]
    return file, pa.schema(fields, schema.metadata)


def _nulls(chunk: Any) -> int | None:
    return chunk.statistics.null_count if chunk.is_stats_set else None


def _suits_spark(column: Any, is_flat: bool) -> bool:
    """Return whether Spark reads the column. It takes nanoseconds only as plain integers."""
    kind = column.logical_type
    if kind.type == "TIMESTAMP":
        return is_flat or "nanoseconds" not in kind.to_json()
    return kind.type in ("NONE", "STRING", "INT", "DATE", "UNKNOWN", "JSON", "ENUM") or (
        kind.type == "DECIMAL" and column.precision <= 38
    )


class Feather(Columnar):
    name, endings, magic = "feather", (".feather", ".arrow", ".ipc"), (b"ARROW1",)

    def read(self, stream: BinaryIO, name: str, request: Request) -> tuple[pa.Table, FileLayout]:
        return with_layout(with_order(pa.ipc.open_file(stream).read_all(), request))

    def layout(self, stream: BinaryIO, name: str, request: Request, max_bytes: int) -> FileLayout:
        return _layout(pa.ipc.open_file(stream).schema, request)

    def batches(self, stream: BinaryIO, columns: Sequence[str] | None) -> Iterator[pa.Table]:
        file = pa.ipc.open_file(stream)
        for index in range(file.num_record_batches):
            rows = pa.Table.from_batches([file.get_batch(index)])
            yield rows if columns is None else rows.select(columns)

    def extent(self, file: StoragePath, size: int) -> Extent:
        with file.open_for_arrow() as stream:
            opened = pa.ipc.open_file(stream)
            first = opened.get_batch(0) if opened.num_record_batches else None
            return _scaled(first, len(first or ()) * opened.num_record_batches)


class Orc(Columnar):
    name, endings, magic = "orc", (".orc",), (b"ORC\n", b"ORC\x00")

    def read(self, stream: BinaryIO, name: str, request: Request) -> tuple[pa.Table, FileLayout]:
        return with_layout(_orc_file(stream).read())

    def layout(self, stream: BinaryIO, name: str, request: Request, max_bytes: int) -> FileLayout:
        return FileLayout(_orc_file(stream).schema)

    def batches(self, stream: BinaryIO, columns: Sequence[str] | None) -> Iterator[pa.Table]:
        from pyarrow import dataset

        # A stripe can hold millions of rows, and only this reader can return part of one.
        fragment = dataset.OrcFileFormat().make_fragment(stream)
        for batch in fragment.to_batches(batch_size=65_536, batch_readahead=0, use_threads=False):
            rows = pa.Table.from_batches([batch])
            yield rows if columns is None else rows.select(columns)

    def extent(self, file: StoragePath, size: int) -> Extent:
        with file.open_for_arrow() as stream:
            return _scaled(next(self.batches(stream, None), None), _orc_file(stream).nrows)


def _orc_file(stream: BinaryIO) -> Any:
    from pyarrow import orc

    return orc.ORCFile(stream)

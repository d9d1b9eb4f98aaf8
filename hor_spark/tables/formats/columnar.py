"""The formats that carry their own types: Parquet, Feather and ORC."""

import json
from typing import Any, BinaryIO

import pyarrow as pa

from hor_spark.model.roles import SPARK_SCHEMA
from hor_spark.tables.formats.base import Format, Layout, with_layout
from hor_spark.tables.request import Request


class Parquet(Format):
    name, endings, magic = "parquet", (".parquet", ".pq"), (b"PAR1",)

    def read(self, stream: BinaryIO, name: str, request: Request) -> tuple[pa.Table, Layout]:
        file, schema = _opened(stream)
        table = file.read()
        return with_layout(table if table.schema == schema else table.cast(schema))

    def layout(self, stream: BinaryIO, name: str, request: Request, most: int) -> Layout:
        file, schema = _opened(stream)
        groups = [file.metadata.row_group(n) for n in range(file.num_row_groups)]
        void = {
            column.path
            for place, column in enumerate(file.schema)
            if all(_nulls(group.column(place)) == group.num_rows for group in groups)
        }
        void |= {own.name for own in schema if own.type == pa.null()}
        is_legal = all(_suits_spark(column, column.path in schema.names) for column in file.schema)
        is_legal &= not any(map(pa.types.is_duration, schema.types))  # Spark sees integers
        return Layout(schema, frozenset(void), {} if is_legal else None)


def _opened(stream: BinaryIO) -> tuple[Any, pa.Schema]:
    """Return the file and its schema. Spark writes instants without a zone, and so do we."""
    from pyarrow import parquet

    # As nanoseconds, INT96 would overflow outside 1677 to 2262.
    file = parquet.ParquetFile(stream, coerce_int96_timestamp_unit="us")
    instants = {column.path for column in file.schema if column.physical_type == "INT96"}
    schema, instant = file.schema_arrow, pa.timestamp("us", "UTC")
    recorded = json.loads((file.metadata.metadata or {}).get(SPARK_SCHEMA, "{}")).get("fields", ())
    stamps = {own.name for own in schema if pa.types.is_timestamp(own.type)}
    instants |= stamps & {own["name"] for own in recorded if own["type"] == "timestamp"}
    fields = [own.with_type(instant) if own.name in instants else own for own in schema]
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


class Feather(Format):
    name, endings, magic = "feather", (".feather", ".arrow", ".ipc"), (b"ARROW1",)

    def read(self, stream: BinaryIO, name: str, request: Request) -> tuple[pa.Table, Layout]:
        return with_layout(pa.ipc.open_file(stream).read_all())

    def layout(self, stream: BinaryIO, name: str, request: Request, most: int) -> Layout:
        return Layout(pa.ipc.open_file(stream).schema)


class Orc(Format):
    name, endings, magic = "orc", (".orc",), (b"ORC\n", b"ORC\x00")

    def read(self, stream: BinaryIO, name: str, request: Request) -> tuple[pa.Table, Layout]:
        from pyarrow import orc

        return with_layout(orc.ORCFile(stream).read())

    def layout(self, stream: BinaryIO, name: str, request: Request, most: int) -> Layout:
        from pyarrow import orc

        return Layout(orc.ORCFile(stream).schema)

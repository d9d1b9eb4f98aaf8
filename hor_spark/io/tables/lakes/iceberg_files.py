"""Reading an Iceberg table's data files, whose columns are matched by id and not by name.

A file whose fields agree with the table's is plain Parquet, which each engine reads itself.
pyiceberg reads the other files.
"""

import os
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, BinaryIO, Self

import pyarrow as pa

from hor_spark.errors import needing
from hor_spark.io.storage.paths import StoragePath
from hor_spark.io.tables.casting import cast
from hor_spark.io.tables.formats.base import Extent, FileLayout, with_layout
from hor_spark.io.tables.formats.columnar import FIELD_ID, Parquet
from hor_spark.io.tables.ordered import with_order
from hor_spark.io.tables.request import Request


@dataclass(frozen=True)
class IcebergFiles(Parquet):
    """The format of one table's files. It is sent to executors, so it holds metadata as text."""

    metadata: str
    properties: Mapping[str, str]  # of the table's file system
    columns: pa.Schema
    tasks: Mapping[str, Any]  # pyiceberg's scan tasks, by each file's `StoragePath.key`
    not_parquet: Collection[str]
    moved_names: frozenset[str]  # names that once meant another field, or a dropped one

    @classmethod
    def of(cls, table: Any, tasks: Mapping[StoragePath, Any], not_parquet: Collection[str]) -> Self:
        current_ids = {field.name: field.field_id for field in table.schema().fields}
        mapping = table.name_mapping()
        mapped_ids = {
            name: field.field_id
            for field in (mapping.root if mapping else ())
            for name in field.names
        }
        moved = {
            name
            for name in {*mapped_ids, *current_ids}
            if mapping and mapped_ids.get(name) != current_ids.get(name)
        }
        return cls(
            table.metadata.model_dump_json(),
            dict(table.io.properties),
            table.schema().as_arrow(),
            {file.key: task for file, task in tasks.items()},
            not_parquet,
            frozenset(moved),
        )

    def layout(self, stream: BinaryIO, name: str, request: Request, max_bytes: int) -> FileLayout:
        if self._is_plain(stream, name):
            return super().layout(stream, name, request, max_bytes)
        return FileLayout(with_order(pa.Table.from_batches([], self.columns), request).schema)

    def read(self, stream: BinaryIO, name: str, request: Request) -> tuple[pa.Table, FileLayout]:
        if self._is_plain(stream, name):
            return super().read(stream, name, request)
        rows = pa.concat_tables([pa.Table.from_batches([], self.columns), *self._resolved(name)])
        return with_layout(with_order(rows, request))

    def pieces(
        self, file: StoragePath, request: Request, columns: Sequence[str] | None = None
    ) -> Iterator[tuple[pa.Table, FileLayout]]:
        with file.open_for_arrow() as stream:
            is_plain = self._is_plain(stream, str(file))
        if is_plain:
            return super().pieces(file, request, columns)
        return (with_layout(with_order(rows, request)) for rows in self._resolved(str(file)))

    def extent(self, file: StoragePath, size: int) -> Extent:
        if file.key in self.not_parquet:
            rows = self.tasks[file.key].file.record_count
            return Extent(rows, 16 * rows * len(self.columns))
        return super().extent(file, size)

    def _is_plain(self, stream: BinaryIO, name: str) -> bool:
        """Return whether the file can be read as plain Parquet, with its columns matched by us.

        `names_in_file` follows a renamed column by its id, but not a renamed field within a column.
        """
        from pyarrow import parquet

        if _key(name) in self.not_parquet:
            return False
        file_schema = parquet.read_schema(stream)
        # A file imported by `add_files` has no ids, and is matched by its old names.
        if not all(map(_id, file_schema)):
            is_nested = any(field.type.num_fields for field in file_schema)
            return not (is_nested or self.moved_names.intersection(file_schema.names))
        nested_ids = {_id(field): _nested_ids(field.type) for field in self.columns}
        return all(
            _nested_ids(field.type) == nested_ids[_id(field)]
            for field in file_schema
            if _id(field) in nested_ids
        )

    def _resolved(self, name: str) -> Iterator[pa.Table]:
        """Yield the file's rows in the table's columns, as pyiceberg reads them."""
        with needing("iceberg", f"The Iceberg file {name}"):
            from pyiceberg.expressions import AlwaysTrue
            from pyiceberg.io import load_file_io
            from pyiceberg.io.pyarrow import ArrowScan
            from pyiceberg.table.metadata import TableMetadataUtil

        metadata = TableMetadataUtil.parse_raw(self.metadata)
        file_io = load_file_io(dict(self.properties), metadata.location)
        scan = ArrowScan(metadata, file_io, metadata.schema(), AlwaysTrue())
        for batch in scan.to_record_batches([self.tasks[_key(name)]]):
            rows = pa.Table.from_batches([batch])
            columns = [cast(rows[field.name], field.type) for field in self.columns]
            yield pa.Table.from_arrays(columns, schema=self.columns)


def _key(name: str) -> str:
    """Return the `StoragePath.key` of a file, as the driver or an executor names it."""
    path = re.sub(r"^\w[\w+.-]*:(//[^/]*)?(?=/)", "", name)
    return path if path.startswith("/") else os.path.abspath(path)


def _id(field: pa.Field) -> bytes | None:
    return (field.metadata or {}).get(FIELD_ID)


def _nested_ids(dtype: pa.DataType) -> list[object]:
    """Return the name and id of each field of each struct within a type."""
    fields = [dtype.field(index) for index in range(dtype.num_fields)]
    is_struct = pa.types.is_struct(dtype)
    return [
        ((field.name, _id(field)) if is_struct else (), _nested_ids(field.type)) for field in fields
    ]

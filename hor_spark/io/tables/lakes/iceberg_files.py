"""An Iceberg table's data files, whose columns mean what their ids say and not their names.

A file whose fields are the table's is plain Parquet, which each engine reads itself. pyiceberg
reads the others.
"""

import os
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, BinaryIO, Self

import pyarrow as pa

from hor_spark.errors import needing
from hor_spark.io.storage.places import Place
from hor_spark.io.tables.casting import cast
from hor_spark.io.tables.formats.base import Extent, Layout, with_layout
from hor_spark.io.tables.formats.columnar import FIELD_ID, Parquet
from hor_spark.io.tables.ordered import with_order
from hor_spark.io.tables.request import Request


@dataclass(frozen=True)
class IcebergFiles(Parquet):
    """It travels to executors, so it holds the table's metadata as text."""

    metadata: str
    properties: Mapping[str, str]  # of the table's file system
    columns: pa.Schema
    tasks: Mapping[str, Any]  # pyiceberg's, by each file's `Place.key`
    not_parquet: Collection[str]
    moved_names: frozenset[str]  # that once stood for another field, or for none that is left

    @classmethod
    def of(cls, table: Any, tasks: Mapping[Place, Any], not_parquet: Collection[str]) -> Self:
        now = {own.name: own.field_id for own in table.schema().fields}
        mapping = table.name_mapping()
        mapped = {
            name: own.field_id for own in (mapping.root if mapping else ()) for name in own.names
        }
        moved = {name for name in {*mapped, *now} if mapping and mapped.get(name) != now.get(name)}
        return cls(
            table.metadata.model_dump_json(),
            dict(table.io.properties),
            table.schema().as_arrow(),
            {file.key: task for file, task in tasks.items()},
            not_parquet,
            frozenset(moved),
        )

    def layout(self, stream: BinaryIO, name: str, request: Request, most: int) -> Layout:
        if self._is_plain(stream, name):
            return super().layout(stream, name, request, most)
        return Layout(with_order(pa.Table.from_batches([], self.columns), request).schema)

    def read(self, stream: BinaryIO, name: str, request: Request) -> tuple[pa.Table, Layout]:
        if self._is_plain(stream, name):
            return super().read(stream, name, request)
        rows = pa.concat_tables([pa.Table.from_batches([], self.columns), *self._resolved(name)])
        return with_layout(with_order(rows, request))

    def pieces(
        self, file: Place, request: Request, columns: Sequence[str] | None = None
    ) -> Iterator[tuple[pa.Table, Layout]]:
        with file.open_for_arrow() as stream:
            is_plain = self._is_plain(stream, str(file))
        if is_plain:
            return super().pieces(file, request, columns)
        return (with_layout(with_order(rows, request)) for rows in self._resolved(str(file)))

    def extent(self, file: Place, size: int) -> Extent:
        if file.key in self.not_parquet:
            rows = self.tasks[file.key].file.record_count
            return Extent(rows, 16 * rows * len(self.columns))
        return super().extent(file, size)

    def _is_plain(self, stream: BinaryIO, name: str) -> bool:
        """Return whether matching the file's columns to the table's gives the table's rows.

        `parts.own_names` follows a column by its id, but not a field within a column.
        """
        from pyarrow import parquet

        if _key(name) in self.not_parquet:
            return False
        held = parquet.read_schema(stream)
        if not all(map(_id, held)):  # a file that `add_files` took over is matched by old names
            is_nested = any(own.type.num_fields for own in held)
            return not (is_nested or self.moved_names.intersection(held.names))
        inside = {_id(own): _nested_ids(own.type) for own in self.columns}
        return all(_nested_ids(own.type) == inside[_id(own)] for own in held if _id(own) in inside)

    def _resolved(self, name: str) -> Iterator[pa.Table]:
        with needing("iceberg", f"The Iceberg file {name}"):
            from pyiceberg.expressions import AlwaysTrue
            from pyiceberg.io import load_file_io
            from pyiceberg.io.pyarrow import ArrowScan
            from pyiceberg.table.metadata import TableMetadataUtil

        metadata = TableMetadataUtil.parse_raw(self.metadata)
        files = load_file_io(dict(self.properties), metadata.location)
        scan = ArrowScan(metadata, files, metadata.schema(), AlwaysTrue())
        for batch in scan.to_record_batches([self.tasks[_key(name)]]):
            rows = pa.Table.from_batches([batch])
            columns = [cast(rows[own.name], own.type) for own in self.columns]
            yield pa.Table.from_arrays(columns, schema=self.columns)


def _key(name: str) -> str:
    """Return the `Place.key` of a file, as the driver or an executor names it."""
    path = re.sub(r"^\w[\w+.-]*:(//[^/]*)?(?=/)", "", name)
    return path if path.startswith("/") else os.path.abspath(path)


def _id(field: pa.Field) -> bytes | None:
    return (field.metadata or {}).get(FIELD_ID)


def _nested_ids(dtype: pa.DataType) -> list[object]:
    """Return the name and id of each field of each struct within a type."""
    fields = [dtype.field(place) for place in range(dtype.num_fields)]
    is_struct = pa.types.is_struct(dtype)
    return [((own.name, _id(own)) if is_struct else (), _nested_ids(own.type)) for own in fields]

"""`Format`, the interface through which both engines read a file format."""

from base64 import b64decode, b64encode
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import BinaryIO, ClassVar, NamedTuple, Self

import pyarrow as pa
import pyarrow.compute as pc

from hor_spark.io.storage.paths import StoragePath
from hor_spark.io.tables.file_cache import CachedValue
from hor_spark.io.tables.request import Request, respelled

PIECE_BYTES = 8 << 20  # of text or decoded rows that are read at a time when a file is streamed


@dataclass(frozen=True)
class FileLayout:
    """One file's columns, and what its first bytes tell about the rest.

    Layouts are cached on disk between runs, under the names of these fields.
    """

    schema: pa.Schema
    # Columns that are all null, so that their type means nothing.
    void: frozenset[str] = frozenset()
    # Options for Spark's own reader, or None if that reader would misread the file.
    on_spark: Mapping[str, str] | None = None
    is_whole: bool = True  # all of the file was seen
    encoding: str | None = None
    decimal: str | None = None  # "point" or "comma", if the first rows show which
    point_is_likely: bool = True
    remarks: Mapping[str, str] = field(default_factory=dict)  # warnings by topic, each logged once

    def to_record(self) -> CachedValue:
        schema = b64encode(self.schema.serialize()).decode()
        return vars(self) | {"schema": schema, "void": sorted(self.void)}

    @classmethod
    def from_record(cls, record: CachedValue) -> Self:
        schema = pa.ipc.read_schema(pa.py_buffer(b64decode(record["schema"])))
        return cls(**record | {"schema": schema, "void": frozenset(record["void"])})


class HasTotalsError(Exception):
    """A streamed file ends in a total, so it must be read whole to find its subtotals."""


class Extent(NamedTuple):
    """A table's rows, and the bytes that they take in memory. Both may be estimates."""

    rows: int
    size: int


class Format:
    """A file format. Spark's executors call `read` for files whose layout has no `on_spark`."""

    name: ClassVar[str]
    endings: ClassVar[tuple[str, ...]]
    magic: ClassVar[tuple[bytes, ...]] = ()  # how a file without an ending starts
    is_text: ClassVar[bool] = False  # numbers and times may be written as text
    is_sparse: ClassVar[bool] = False  # a file names only the columns in which it has values

    def read(self, stream: BinaryIO, name: str, request: Request) -> tuple[pa.Table, FileLayout]:
        raise NotImplementedError

    def layout(self, stream: BinaryIO, name: str, request: Request, max_bytes: int) -> FileLayout:
        """Return the layout for Spark's driver, from about the first `max_bytes` of the file."""
        raise NotImplementedError

    def pieces(self, file: StoragePath, request: Request) -> Iterator[tuple[pa.Table, FileLayout]]:
        """Yield the file's rows a piece at a time. Some formats have only one piece."""
        with file.open() as stream:
            yield self.read(stream, str(file), request)

    def extent(self, file: StoragePath, size: int) -> Extent:
        """Estimate the extent of a file of `size` bytes. It is 0 if Spark would need as much."""
        return Extent(0, 0)

    def find_value(
        self, file: StoragePath, request: Request, column: str, value: str
    ) -> str | None:
        """Return where a column first holds this text, such as "line 12"."""
        rows_before = 0
        for rows, _ in self.pieces(file, Request(options=request.options)):
            if row := row_of(rows, column, value):
                return f"row {rows_before + row:,}"
            rows_before += len(rows)
        return None


def row_of(table: pa.Table, column: str, value: str) -> int | None:
    """Return the first row in which a column holds this text, counted from 1."""
    names = respelled(table.column_names, [column])
    if column not in names:
        return None
    return pc.index(table.column(names.index(column)).cast(pa.string()), value).as_py() + 1 or None


def with_layout(table: pa.Table) -> tuple[pa.Table, FileLayout]:
    """Validate the table, and return it with its layout."""
    table.validate(full=True)  # damage can leave text that is no UTF-8
    columns = zip(table.column_names, table.columns, strict=True)
    return table, FileLayout(
        table.schema, frozenset(n for n, c in columns if c.null_count == len(c))
    )

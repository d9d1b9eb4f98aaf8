"""What a file format offers to both engines."""

from base64 import b64decode, b64encode
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import BinaryIO, ClassVar, NamedTuple, Self

import pyarrow as pa
import pyarrow.compute as pc

from hor_spark.io.storage.places import Place
from hor_spark.io.tables.memory import Fact
from hor_spark.io.tables.request import Request, respelled

PIECE_BYTES = 8 << 20  # of a file's text or decoded rows, taken at a time when it streams


@dataclass(frozen=True)
class Layout:
    """One file's columns, and what its start tells about the rest."""

    schema: pa.Schema
    void: frozenset[str] = frozenset()  # columns without a value, whose type says nothing
    on_spark: Mapping[str, str] | None = None  # options under which Spark's own reader is right
    is_whole: bool = True  # all of the file was seen
    encoding: str | None = None
    decimal: str | None = None  # the mark, if the first rows tell it
    point_is_likely: bool = True
    remarks: Mapping[str, str] = field(default_factory=dict)  # by topic; each is logged once

    def as_fact(self) -> Fact:
        schema = b64encode(self.schema.serialize()).decode()
        return vars(self) | {"schema": schema, "void": sorted(self.void)}

    @classmethod
    def of_fact(cls, fact: Fact) -> Self:
        schema = pa.ipc.read_schema(pa.py_buffer(b64decode(fact["schema"])))
        return cls(**fact | {"schema": schema, "void": frozenset(fact["void"])})


class HasTotalsError(Exception):
    """A file that was read in pieces ends in a total. Only all rows together tell its subtotals."""


class Extent(NamedTuple):
    """A table's rows, and the bytes that they take in memory. Both may be estimates."""

    rows: int
    size: int


class Format:
    """Executors call `read` wherever a layout has nothing `on_spark`."""

    name: ClassVar[str]
    endings: ClassVar[tuple[str, ...]]
    magic: ClassVar[tuple[bytes, ...]] = ()  # how a file without an ending starts
    is_text: ClassVar[bool] = False  # its text may spell numbers and times
    is_sparse: ClassVar[bool] = False  # a file names only the columns in which it has values

    def read(self, stream: BinaryIO, name: str, request: Request) -> tuple[pa.Table, Layout]:
        raise NotImplementedError

    def layout(self, stream: BinaryIO, name: str, request: Request, most: int) -> Layout:
        """Return the layout for Spark's driver, from about the `most` first bytes."""
        raise NotImplementedError

    def pieces(self, file: Place, request: Request) -> Iterator[tuple[pa.Table, Layout]]:
        """Yield the file's rows a piece at a time. Some formats have only one piece."""
        with file.open() as stream:
            yield self.read(stream, str(file), request)

    def extent(self, file: Place, size: int) -> Extent:
        """Return the extent of a file of `size` bytes. It is 0 where Spark would hold it too."""
        return Extent(0, 0)

    def find_value(self, file: Place, request: Request, column: str, value: str) -> str | None:
        """Return where a column first holds this text, such as "line 12"."""
        before = 0
        for rows, _ in self.pieces(file, Request(options=request.options)):
            if found := row_of(rows, column, value):
                return f"row {before + found:,}"
            before += len(rows)
        return None


def row_of(table: pa.Table, column: str, value: str) -> int | None:
    """Return the first row in which a column holds this text, counted from 1."""
    names = respelled(table.column_names, [column])
    if column not in names:
        return None
    return pc.index(table.column(names.index(column)).cast(pa.string()), value).as_py() + 1 or None


def with_layout(table: pa.Table) -> tuple[pa.Table, Layout]:
    table.validate(full=True)  # damage can leave text that is no UTF-8
    columns = zip(table.column_names, table.columns, strict=True)
    return table, Layout(table.schema, frozenset(n for n, c in columns if c.null_count == len(c)))

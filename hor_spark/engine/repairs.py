"""Changes that checks make to a table's rows as they are read. The table itself stays as it is."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Self

import pyarrow as pa

from hor_spark.stats.cells import Array

NewValues = Callable[[pa.Table], pa.Array]
RowMask = Callable[[pa.Table], Array]


@dataclass(frozen=True)
class Repairs:
    """Columns whose values are replaced, and rows that are left out.

    Only the columns' roles see the new values. A feature keeps the table's own, as scoring does.
    """

    replaced: tuple[tuple[str, NewValues], ...] = ()
    left_out: tuple[tuple[str, RowMask], ...] = ()  # each with its reason, as in "rows with ..."
    reads: tuple[str, ...] = ()  # the columns that the functions need
    derived: tuple[str, ...] = ()  # the replaced columns that the table does not have

    def replacing(self, column: str, values: NewValues, *reads: str) -> Self:
        """Return these repairs, and one that replaces a column's values."""
        replaced = (*self.replaced, (column, values))
        return replace(self, replaced=replaced, reads=(*self.reads, *reads))

    def deriving(self, column: str, values: NewValues, *reads: str) -> Self:
        """Return these repairs, and one that adds a column which the table lacks."""
        return replace(self.replacing(column, values, *reads), derived=(*self.derived, column))

    def leaving_out(self, why: str, rows: RowMask, *reads: str) -> Self:
        """Return these repairs, and one that leaves rows out."""
        return replace(self, left_out=(*self.left_out, (why, rows)), reads=(*self.reads, *reads))

    def __call__(self, chunk: pa.Table) -> pa.Table:
        """Return the repaired chunk. It still has all rows: `marked` tells which to leave out."""
        marks = [pa.array(rows(chunk)) for _, rows in self.left_out]
        for name, values in self.replaced:
            column = values(chunk)
            chunk = chunk.drop_columns([name] * (name in chunk.column_names))
            chunk = chunk.append_column(name, column)
        for index, mark in enumerate(marks):
            chunk = chunk.append_column(_mark(index), mark)
        return chunk

    def marked(self, repaired: pa.Table) -> Iterator[tuple[str, Array]]:
        """Yield each reason to leave rows of a repaired chunk out, with a mask of those rows."""
        for index, (why, _) in enumerate(self.left_out):
            yield why, repaired[_mark(index)].to_numpy()


def _mark(index: int) -> str:
    return f"\0left out {index}"  # no column of a table starts with NUL

"""What a reader is told about the table that it opens."""

import re
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, field

from hor_spark.options import ReadOptions
from hor_spark.tables.csv_layout import CsvLayout
from hor_spark.tables.text_types import Clues


def _every_column(name: str) -> bool:
    return True


def _folded(name: str) -> str:
    return re.sub(r"[\s_]+", " ", name).strip().casefold()


def respelled(names: Sequence[str], wanted: Collection[str]) -> list[str]:
    """Return a table's `names`, in the `wanted` spelling where only case or spaces differ."""
    found, absent = list(names), set(wanted) - set(names)
    folded = [_folded(name) for name in names] if absent else []
    for name in sorted(absent):
        if folded.count(_folded(name)) == 1 and found[folded.index(_folded(name))] not in wanted:
            found[folded.index(_folded(name))] = name
    return found


@dataclass(frozen=True)
class Request:
    names: Collection[str] = ()  # the columns that the caller will ask for
    wants_type: Callable[[str], bool] = _every_column  # the other columns of text stay text
    options: ReadOptions = field(default_factory=ReadOptions)

    def typed_columns(self, names: Sequence[str]) -> list[str]:
        spelled = zip(names, respelled(names, self.names), strict=True)
        return [name for name, asked in spelled if self.wants_type(asked)]

    def clues(self, source: str, layouts: Iterable[CsvLayout] = ()) -> Clues:
        layouts = list(layouts)
        seen = {layout.decimal for layout in layouts} - {None}
        decimal = self.options.decimal or (seen.pop() if len(seen) == 1 else None)
        likely = all(layout.separator != ";" for layout in layouts)
        return Clues(source, decimal, self.options.date_format, likely)

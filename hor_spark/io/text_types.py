"""Which type a column of text has. Both engines decide it here, from all of its values.

Text that only resembles a number stays text: `007`, `123e456789`, and integers past 64 bits.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import pyarrow as pa
import pyarrow.compute as pc

from hor_spark.spellings import NOTHING

_WHOLE = r"(0|[1-9]\d{0,17}|[1-8]\d{18})"
_MOMENT = r"\d{4}-\d\d-\d\d[ T]\d\d:\d\d:\d\d(\.\d{1,6})?"
# By Spark's name, in order of preference: Arrow's type, and the pattern of its values.
_TYPES = {
    "long": (pa.int64(), rf"^-?{_WHOLE}$"),
    "double": (
        pa.float64(),
        rf"^[+-]?(({_WHOLE}(\.\d*)?|\.\d+)([eE][+-]?\d{{1,3}})?|(?i:inf|infinity))$",
    ),
    "boolean": (pa.bool_(), r"^(?i:true|false)$"),
    "date": (pa.date32(), r"^\d{4}-\d\d-\d\d$"),
    "timestamp_ntz": (pa.timestamp("us"), rf"^{_MOMENT}$"),
    "timestamp": (pa.timestamp("us", "UTC"), rf"^{_MOMENT}(Z|[+-]\d\d:\d\d)$"),
}
NO_VALUES = "void"

WantsType = Callable[[str], bool]  # by a column's name; the others stay text


def every_column(name: str) -> bool:
    return True


@dataclass
class PossibleTypes:
    """For each column, the types that all its values have."""

    by_column: dict[str, list[str]]

    @classmethod
    def of(cls, text: pa.Table) -> "PossibleTypes":
        return cls({name: _possible(_values(text[name])) for name in text.column_names})

    def merge(self, other: Self) -> Self:
        for name, types in self.by_column.items():
            types[:] = [dtype for dtype in types if dtype in other.by_column[name]]
        return self

    def chosen(self) -> dict[str, str]:
        """The columns that are not text, with their types."""
        return {name: types[0] for name, types in self.by_column.items() if types}


def _values(text: pa.ChunkedArray) -> pa.Array:
    """The distinct values that do not spell "missing"."""
    distinct = pc.unique(text).drop_null()
    return distinct.filter(pc.invert(pc.is_in(pc.utf8_lower(distinct), pa.array(sorted(NOTHING)))))


def _possible(values: pa.Array) -> list[str]:
    if len(values) == 0:
        return [NO_VALUES, *_TYPES]
    # The first value rules most types out, at no cost.
    return [name for name in _TYPES if _all_are(name, values[:1]) and _all_are(name, values)]


def _all_are(name: str, values: pa.Array) -> bool:
    dtype, pattern = _TYPES[name]
    if not pc.all(pc.match_substring_regex(values, pattern)).as_py():
        return False
    try:
        pc.utf8_upper(values).cast(dtype)
    except pa.ArrowInvalid:  # February 30th
        return False
    return True


def typed(text: pa.ChunkedArray) -> pa.ChunkedArray:
    """A column of trimmed text, as the first type that all its values have."""
    values = _values(text)
    possible = _possible(values)
    if not possible:
        return text
    if possible[0] == NO_VALUES:
        return pa.chunked_array([pa.nulls(len(text))])
    return pc.utf8_upper(values).cast(_TYPES[possible[0]][0]).take(pc.index_in(text, values))

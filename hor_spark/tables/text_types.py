"""Which type a column of text has. Both engines decide it here, from all of its values.

Text that only resembles a number stays text: `007`, `123e456789`, and integers past 64 bits.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Self

import pyarrow as pa
import pyarrow.compute as pc

from hor_spark.errors import InputError, listing
from hor_spark.model.spellings import NOTHING
from hor_spark.progress import log
from hor_spark.tables import spelled_numbers, spelled_times
from hor_spark.tables.spelled_numbers import CURRENCY, MARKS, WHOLE, Decimal

NO_VALUES = "void"
ARROW_TYPES = {  # by Spark's name
    "long": pa.int64(),
    "double": pa.float64(),
    "boolean": pa.bool_(),
    "date": pa.date32(),
    "timestamp_ntz": pa.timestamp("us"),
    "timestamp": pa.timestamp("us", "UTC"),
}


@dataclass(frozen=True)
class Spelling:
    dtype: str
    pattern: str
    to_plain: Callable[[pa.Array], pa.Array] | None = None  # None where a cast is enough

    def values(self, text: pa.Array) -> pa.Array:
        plain = self.to_plain(text) if self.to_plain else pc.utf8_upper(text)
        return plain.cast(ARROW_TYPES[self.dtype])

    def fits(self, text: pa.Array) -> bool:
        if not pc.all(pc.match_substring_regex(text, self.pattern)).as_py():
            return False
        try:
            return self.dtype == _MIXED or self.values(text) is not None
        except pa.ArrowInvalid:  # February 30th
            return False


def _plain_number(decimal: Decimal, text: pa.Array) -> pa.Array:
    sign = pc.if_else(pc.match_substring_regex(text, spelled_numbers.NEGATIVE), "-", "")
    for old, new in spelled_numbers.rewrites(decimal):
        text = pc.replace_substring_regex(text, old, new)
    return pc.binary_join_element_wise(sign, text, "")


_MIXED, _MIXED_DATES = "mixed", "mixed dates"
_MANY_NUMBERS, _FEW_STRAYS = 8, 3
_MOMENT = r"\d{4}-\d\d-\d\d[ T]\d\d:\d\d:\d\d(\.\d{1,6})?"
_DOUBLE = rf"^[+-]?(({WHOLE}(\.\d*)?|\.\d+)([eE][+-]?\d{{1,3}})?|(?i:inf|infinity))$"
# In order of preference.
SPELLINGS = {
    "long": Spelling("long", rf"^-?{WHOLE}$"),
    "double": Spelling("double", _DOUBLE),
    "boolean": Spelling("boolean", r"^(?i:true|false)$"),
    "date": Spelling("date", r"^\d{4}-\d\d-\d\d$"),
    "timestamp_ntz": Spelling("timestamp_ntz", rf"^{_MOMENT}$"),
    "timestamp": Spelling("timestamp", rf"^{_MOMENT}(Z|[+-]\d\d:\d\d)$"),
    **{
        f"{decimal} {dtype}": Spelling(
            dtype,
            spelled_numbers.pattern(decimal, dtype == "long"),
            partial(_plain_number, decimal),
        )
        for decimal in MARKS
        for dtype in ("long", "double")
    },
    _MIXED: Spelling(_MIXED, "|".join(map(spelled_numbers.pattern, MARKS))),
    **{
        f"{order} {dtype}": Spelling(
            dtype, spelled_times.pattern(order, dtype), partial(spelled_times.iso, order, dtype)
        )
        for order in spelled_times.DATES
        for dtype in spelled_times.TAILS
    },
    _MIXED_DATES: Spelling(_MIXED, r"^\d\d?[-/]\d\d?[-/]\d{4}\b"),
}
_IMPLIED = {
    "long": ("double", "point long", "point double", "comma long", "comma double", _MIXED),
    "double": ("point double", _MIXED),
}


@dataclass(frozen=True)
class Clues:
    """What settles a column whose own values leave a choice."""

    source: str
    decimal: Decimal | None = None
    date_format: str | None = None
    point_is_likely: bool = True  # not so between semicolons, where 1.234 may be a thousand


@dataclass
class Possible:
    """The spellings that all of a column's values have."""

    spellings: list[str]
    example: str | None = None
    currencies: frozenset[str] = frozenset()
    numbers: int = 0  # at least this many different values are plain numbers
    strays: frozenset[str] = frozenset()  # the first few that are not

    @classmethod
    def of(cls, values: pa.Array) -> "Possible":
        if len(values) == 0:
            return cls([NO_VALUES, *SPELLINGS])
        found: set[str] = set()
        for name, spelling in SPELLINGS.items():
            if "long" in found:
                break
            # The first value rules most spellings out, at no cost.
            if name not in found and spelling.fits(values[:1]) and spelling.fits(values):
                found |= {name, *_IMPLIED.get(name, ())}
        example, currencies = None, []
        if found and "long" not in found:
            example = pc.min(values.filter(pc.match_substring_regex(values, "[,./-]"))).as_py()
        if _MIXED in found and "double" not in found:
            signs = pc.extract_regex(values, f"(?P<sign>{CURRENCY})").flatten()[0]
            currencies = pc.unique(signs).drop_null().to_pylist()
        others = (
            values[:0]
            if "double" in found
            else values.filter(pc.invert(pc.match_substring_regex(values, _DOUBLE)))
        )
        spellings = [name for name in SPELLINGS if name in found]
        strays = frozenset(others[: _FEW_STRAYS + 1].to_pylist())
        return cls(spellings, example, frozenset(currencies), len(values) - len(others), strays)

    def merge(self, other: Self) -> Self:
        self.spellings = [name for name in self.spellings if name in other.spellings]
        self.example = min(filter(None, (self.example, other.example)), default=None)
        self.currencies |= other.currencies
        self.numbers = max(self.numbers, other.numbers)
        self.strays = frozenset(sorted(self.strays | other.strays)[: _FEW_STRAYS + 1])
        return self

    def choose(self, column: str, clues: Clues) -> str | None:
        """Return the column's spelling, or None for text."""
        holds = f"In {clues.source}, column {column!r} holds"
        if not self.spellings and self.numbers >= _MANY_NUMBERS and len(self.strays) <= _FEW_STRAYS:
            log.warning(
                "%s %s among its numbers, so it stays text.", holds, listing(sorted(self.strays))
            )
        if not self.spellings or self.spellings[0] in (NO_VALUES, "long"):
            return next(iter(self.spellings), None)
        if self.spellings == [_MIXED_DATES]:
            raise InputError(
                f"{holds} dates such as {self.example!r}, and neither the day first nor the month "
                "first fits all of them. Write them all one way."
            )
        if _MIXED in self.spellings:
            return self._number(holds, clues)
        by_order = {name.rpartition(" ")[0]: name for name in self.spellings[::-1]}
        if not {"dmy", "mdy"} <= by_order.keys():
            return self.spellings[0]
        if not clues.date_format:
            raise InputError(
                f"{holds} dates such as {self.example!r}, and none tells whether the day or the "
                "month comes first. Set date_format (--date-format) to 'dmy' or 'mdy'."
            )
        return by_order[clues.date_format]

    def _number(self, holds: str, clues: Clues) -> str:
        if len(self.currencies) > 1:
            raise InputError(
                f"{holds} amounts in {listing(sorted(self.currencies))}. Convert them."
            )
        point, comma = (next((s for s in self.spellings if s.startswith(d)), None) for d in MARKS)
        decimal = clues.decimal
        if not (point or comma):
            raise InputError(
                f"{holds} numbers such as {self.example!r}, some with a decimal point and some "
                "with a decimal comma. Write them all one way."
            )
        if not (point and comma) or (point, comma) == ("point long", "comma long"):
            decimal = "point" if point else "comma"
        elif not decimal and comma == "comma long" and clues.point_is_likely:
            decimal = "point"
        elif not decimal:
            raise InputError(
                f"{holds} numbers such as {self.example!r}, and none tells whether that mark is "
                "for decimals or for thousands. Set decimal (--decimal) to 'point' or 'comma'."
            )
        chosen = point if decimal == "point" else comma
        return "double" if decimal == "point" and "double" in self.spellings else str(chosen)


@dataclass
class PossibleTypes:
    by_column: dict[str, Possible]

    @classmethod
    def of(cls, text: pa.Table) -> "PossibleTypes":
        return cls({name: Possible.of(_values(text[name])) for name in text.column_names})

    def merge(self, other: Self) -> Self:
        for name, possible in self.by_column.items():
            possible.merge(other.by_column[name])
        return self


def _values(text: pa.ChunkedArray) -> pa.Array:
    """Return the distinct values that do not spell "missing"."""
    distinct = pc.unique(text.cast(pa.string())).drop_null()
    return distinct.filter(pc.invert(pc.is_in(pc.utf8_lower(distinct), pa.array(sorted(NOTHING)))))


def typed(text: pa.ChunkedArray, column: str, clues: Clues) -> pa.ChunkedArray:
    """Return a column of trimmed text, as the first type that all its values have."""
    values = _values(text)
    chosen = Possible.of(values).choose(column, clues)
    if chosen is None:
        return text
    if chosen == NO_VALUES:
        return pa.chunked_array([pa.nulls(len(text))])
    return SPELLINGS[chosen].values(values).take(pc.index_in(text, values))

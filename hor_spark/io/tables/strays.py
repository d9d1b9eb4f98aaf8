"""Detecting a stray word among numbers or dates, which would turn a column into categories."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Self

import pyarrow as pa
import pyarrow.compute as pc

from hor_spark.errors import InputError
from hor_spark.io.tables.spelled import PARSERS

_FEW_WORDS = 3  # a column with more distinct words has categories, and no stray words
_RARE_ROWS = 10  # words on fewer rows could not be kept as a category anyway
_SOME_VALUES = 8  # with so many distinct numbers, words on 1% of rows are stray
_MANY_VALUES = 64  # by default a feature keeps no more categories than this
_PROBE = 100  # distinct values that are parsed first, to rule out a column of words cheaply


class StrayTextError(InputError):
    """A column holds a value of the wrong kind. A caller with the rows adds the line by `at`."""

    def __init__(self, where: str, column: str, value: str, kind: str, remedy: str = "") -> None:
        super().__init__(
            f"In {where}, column {column!r} holds {value!r}, which is not {kind}. Correct it, or "
            f"leave it empty if it is unknown.{remedy and ' '}{remedy}"
        )
        self.where, self.column, self.value = where, column, value
        self.kind, self.remedy = kind, remedy

    def at(self, where: str) -> "StrayTextError":
        return StrayTextError(where, self.column, self.value, self.kind, self.remedy)

    def __reduce__(self) -> tuple[type, tuple[str, ...]]:
        return StrayTextError, (self.where, self.column, self.value, self.kind, self.remedy)


@dataclass
class Strays:
    """Counts of a column's numbers (or dates) and of its other words. Batches' counts merge."""

    value_rows: int = 0
    word_rows: int = 0
    values: set[str] = field(default_factory=set)  # up to `_MANY_VALUES` + 1
    words: set[str] = field(default_factory=set)  # the first `_FEW_WORDS` + 1 in sorted order
    has_codes: bool = False  # digits such as 007, which are no number and no stray word either

    @classmethod
    def none_in(cls, distinct: pa.Array, rows: int) -> Self:
        return cls(rows, 0, _several(distinct))

    @classmethod
    def among(cls, text: pa.Array, distinct: pa.Array, rows: int, pair: tuple[str, str]) -> Self:
        """Count the values and words in `rows` of text. A word is what neither parser accepts."""

        def is_word(values: pa.Array) -> pa.Array:
            return pc.coalesce(*(PARSERS[name](values) for name in pair)).is_null()

        # This shortcut saves parsing a whole column of words.
        if not is_word(distinct[:_PROBE]).false_count:
            return cls(0, rows, words={pc.min(distinct).as_py()})
        is_unparsed = is_word(distinct)
        words = pc.unique(distinct.filter(is_unparsed))
        word_rows = pc.is_in(text, words).true_count
        return cls(
            rows - word_rows,
            word_rows,
            _several(distinct.filter(pc.invert(is_unparsed))),
            set(words.sort()[: _FEW_WORDS + 1].to_pylist()),
            pc.match_substring_regex(words, r"^\+?\d+$").true_count > 0,
        )

    def add_blanks(self, blanks: Mapping[str, int]) -> None:
        """Count "?" and the like as words, for a table in which they are not read as missing."""
        if len(self.values) >= _SOME_VALUES:
            non_empty = {blank: rows for blank, rows in blanks.items() if blank}
            self.merge(type(self)(0, sum(non_empty.values()), words=set(non_empty)))

    def merge(self, other: Self) -> None:
        self.value_rows += other.value_rows
        self.word_rows += other.word_rows
        self.values = set(sorted(self.values | other.values)[: _MANY_VALUES + 1])
        self.words = set(sorted(self.words | other.words)[: _FEW_WORDS + 1])
        self.has_codes |= other.has_codes

    @property
    def stray_word(self) -> str | None:
        """Return a stray word, if the words are too rare or the values too many for categories."""
        if not self.word_rows or self.has_codes:
            return None
        share = self.word_rows / (self.word_rows + self.value_rows)
        is_stray = (
            (self.word_rows < _RARE_ROWS and share <= 0.05)
            or (len(self.values) >= _SOME_VALUES and share <= 0.01)
            or (len(self.values) > _MANY_VALUES and len(self.words) <= _FEW_WORDS and share <= 0.5)
        )
        return min(self.words) if is_stray else None


def _several(values: pa.Array) -> set[str]:
    return set(pc.unique(values[:9_999])[: _MANY_VALUES + 1].to_pylist())

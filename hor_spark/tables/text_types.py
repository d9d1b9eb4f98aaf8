"""Which type a column of text has. Both engines decide it here, from all of its values."""

import re
from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import pyarrow as pa
import pyarrow.compute as pc

from hor_spark.errors import InputError, listing
from hor_spark.model.spellings import BLANK, NO, NOTHING
from hor_spark.progress import log
from hor_spark.tables.request import Use
from hor_spark.tables.spelled import CURRENCY, READINGS

NUMBERS, TIMES = ("point", "comma"), ("dmy", "mdy")
_OF_NUMBERS = {"long": pa.int64(), "double": pa.float64()}
_OF_TIMES = {"date": pa.date32(), "timestamp_ntz": pa.timestamp("us")}
_OF_TIMES["timestamp"] = pa.timestamp("us", "UTC")
# What each reading may give, by Spark's names and in order of preference.
_TYPES = {**dict.fromkeys(NUMBERS, _OF_NUMBERS), "flag": {"boolean": pa.bool_()}}
_TYPES |= dict.fromkeys(TIMES, _OF_TIMES)
_QUESTIONS = {
    NUMBERS: "whether that mark is for decimals or for thousands. Set decimal (--decimal)",
    TIMES: "whether the day or the month comes first. Give a mapping's time_format, or set "
    "date_format (--date-format)",
}
_FEW = 3


class Spelling(NamedTuple):
    reading: str
    dtype: str
    is_plain: bool = False  # a cast is enough
    has_blanks: bool = False


@dataclass(frozen=True)
class Clues:
    """What settles a column whose own values leave a choice."""

    source: str
    decimal: str | None = None
    date_format: str | None = None
    point_is_likely: bool = True  # not so between semicolons, where 1.234 may be a thousand


@dataclass
class Survey:
    """What a column's values allow. The surveys of its parts merge."""

    blanks: Counter[str] = field(default_factory=Counter)
    least: set[str] = field(default_factory=set)  # a few of the other values
    misfits: dict[str, set[str]] = field(default_factory=dict)  # a few that each reading refuses
    twofold: set[str] = field(default_factory=set)  # a few that two readings read differently
    traits: set[tuple[str, object]] = field(default_factory=set)  # of some value, by reading

    @classmethod
    def of(cls, text: pa.Array, use: Use = Use.VALUE) -> "Survey":
        values, found = pc.unique(text) if len(pc.unique(text[:9_999])) < 5_000 else text, cls()
        if (is_blank := _is_blank(values)).true_count:
            counted = pc.value_counts(text.filter(_is_blank(text))).to_pylist()
            found.blanks.update({own["values"]: own["counts"] for own in counted})
        values = values.filter(pc.invert(is_blank))
        if use == Use.ORDERED and not pc.ascii_is_decimal(values).false_count:
            unpadded = pc.replace_substring_regex(values, r"^0+(\d)", r"\1")
            found.traits |= set() if unpadded.equals(values) else {("point", "zeros")}
            values = unpadded
        found.least, plain = set(_least(values, 9)), {}
        for name in _TYPES if len(values) else ():
            if name == "comma" and "point" in plain and not found.traits:
                continue  # plain integers
            if "point" in plain and name not in NUMBERS:  # no number is a flag or a time
                found.misfits[name] = {min(found.least)}
                continue
            # The first few rule most readings out, at no cost.
            for some in (values[:100], values)[len(values) <= 100 :]:
                read = READINGS[name](some)
                found.misfits[name] = set(_least(some.filter(read.is_null()), _FEW + 1))
                if len(found.misfits[name]) > _FEW:
                    break
            if not read.null_count:
                plain[name] = read
                found.traits |= {(name, trait) for trait in _traits(name, values, read, use)}
        for first, second in (pair for pair in _QUESTIONS if set(pair) <= plain.keys()):
            found.twofold |= set(
                _least(values.filter(pc.not_equal(plain[first], plain[second])), 1)
            )
        return found

    def merge(self, other: Self) -> Self:
        for name, misfits in other.misfits.items():
            self.misfits[name] = set(sorted(self.misfits.get(name, set()) | misfits)[: _FEW + 1])
        self.blanks += other.blanks
        self.least = set(sorted(self.least | other.least)[:9])
        self.twofold |= other.twofold
        self.traits |= other.traits
        return self

    def reading(self, pair: tuple[str, str], holds: str, clues: Clues) -> str | None:
        """Return the one of two readings that all values have. A doubt is an `InputError`."""
        first, second = (self.misfits.get(name, set()) for name in pair)
        if first and second:
            odd = pa.array([min(second), min(first), *first, *second])
            if not pc.coalesce(*(READINGS[name](odd) for name in pair)).null_count:
                raise InputError(f"{holds} {listing(odd[:2].to_pylist())}. Write all one way.")
            return None
        if first or second or not self.twofold:
            return pair[bool(first)]
        is_likely = clues.point_is_likely and ("comma", "not long") not in self.traits
        stated = clues.date_format if pair == TIMES else clues.decimal or (is_likely and "point")
        if not stated:
            raise InputError(
                f"{holds} values such as {min(self.twofold)!r}, and none tells {_QUESTIONS[pair]} "
                f"to {pair[0]!r} or {pair[1]!r}."
            )
        return stated

    def choose(self, column: str, use: Use, clues: Clues) -> Spelling | None:
        """Return the column's spelling, or None for text."""
        holds = f"In {clues.source}, column {column!r} holds"
        has_words = any(blank.lower() not in NOTHING for blank in self.blanks)
        if use == Use.UNIFIED or not self.least:
            void = None if has_words else Spelling("flag", "void", True)
            return Spelling("unified", "string") if use == Use.UNIFIED else void
        has_zero = bool(NO & {value.lower() for value in self.least})
        if has_words and (use == Use.KEPT or (use == Use.ARM and not has_zero)):
            return None
        try:
            chosen = self._spelling(holds, clues)
        except InputError:
            if use != Use.KEPT:
                raise
            return None
        if use == Use.KEPT:
            own = {trait for name, trait in self.traits if chosen and name == chosen.reading}
            merges = "padded" in own and sum(isinstance(trait, int) for trait in own) > 1
            return None if "changed" in own or merges else chosen  # 1.1 and 1.10 would merge
        if chosen and (blanks := sorted(filter(None, self.blanks))):
            rows = sum(map(self.blanks.__getitem__, blanks))
            log.warning("%s %s on %s rows, read as missing.", holds, listing(blanks), f"{rows:,}")
        elif not chosen and 0 < len(self.misfits["point"]) <= _FEW < len(self.least) - 4:
            strays = listing(sorted(self.misfits["point"]))
            log.warning("%s %s among its numbers, so it stays text.", holds, strays)
        return chosen

    def _spelling(self, holds: str, clues: Clues) -> Spelling | None:
        name = self.reading(NUMBERS, holds, clues) or (None if self.misfits["flag"] else "flag")
        if not name and not re.fullmatch(r"\d\d?[-.]\d\d?[-.]\d\d", min(self.least)):  # a version
            name = self.reading(TIMES, holds, clues)
        own = {str(trait) for reading, trait in self.traits if reading == name}
        if len(signs := sorted(filter(re.compile(CURRENCY).fullmatch, own))) > 1:
            raise InputError(f"{holds} amounts in {listing(signs)}. Convert them.")
        if {"zeros", "spelled"} <= own:  # only a plain cast reads 01
            return None
        fitting = [dtype for dtype in _TYPES.get(name or "", ()) if f"not {dtype}" not in own]
        how = "spelled" not in own, bool(self.blanks)
        return Spelling(name, fitting[0], *how) if name and fitting else None


def _is_blank(text: pa.Array) -> pa.Array:
    found = pc.is_in(pc.ascii_lower(text), pa.array(sorted(BLANK)))
    return pc.if_else(text.is_valid(), found, None)


def _least(values: pa.Array, count: int) -> list[str]:
    """Return the least value, and some others."""
    return [pc.min(values).as_py(), *pc.unique(values[:999])[:count].to_pylist()][: len(values)]


def _traits(reading: str, values: pa.Array, plain: pa.Array, use: Use) -> set[object]:
    """Return what holds for some of the values, all of which have this reading."""
    found: set[object] = set()
    for dtype, arrow_type in _TYPES[reading].items():
        try:
            plain[:100].cast(arrow_type), plain.cast(arrow_type)
            if dtype in ("long", "date"):  # the next type holds these too
                found |= {"not timestamp"} if dtype == "date" else set()
                break
        except pa.ArrowInvalid:
            found.add(f"not {dtype}")
    if not plain.equals(values):
        signs = pc.extract_regex(values, f"(?P<sign>{CURRENCY})").flatten()[0].drop_null()
        found |= {"spelled", *(pc.unique(signs).to_pylist() if reading in NUMBERS else ())}
    if use == Use.KEPT and reading in TIMES:
        is_iso = pc.match_substring_regex(values, r"^\d{4}-\d\d-\d\d([^.]*|.*\.\d{1,6}0*(\D.*)?)$")
        return found | ({"changed"} if is_iso.false_count else set())
    return found | (
        _losses(values, plain, found) if use == Use.KEPT and reading in NUMBERS else set()
    )


def _losses(values: pa.Array, plain: pa.Array, traits: set[object]) -> set[object]:
    """Return whether a type would change some number, and the numbers' counts of decimals."""
    shape = r"^-?\d+(?:[.,](?P<decimals>\d+))?(?:[eE]-\d+)?$"
    decimals = pc.extract_regex(values, shape).flatten()[0]
    if decimals.null_count or not plain.equals(pc.replace_substring(values, ",", ".")):
        return {"changed"}
    again = plain.cast(pa.float64() if "not long" in traits else pa.int64()).cast(pa.string())
    given, kept = (
        pc.utf8_trim(pc.replace_substring_regex(own, r"[-.]|[eE].*", ""), "0")
        for own in (plain, again)
    )
    found = {"changed": not given.equals(kept)}
    found["padded"] = pc.match_substring_regex(decimals, r"\d0$").true_count > 0
    return {*filter(found.get, found), *pc.unique(pc.utf8_length(decimals)).to_pylist()}


def typed(text: pa.ChunkedArray, column: str, use: Use, clues: Clues) -> pa.ChunkedArray:
    """Return a column of text, as the first type that all its values have."""
    survey = Survey()
    for chunk in text.chunks:
        survey.merge(Survey.of(chunk, use))
    if not (chosen := survey.choose(column, use, clues)):
        return text
    if chosen.dtype == "void":
        return pa.chunked_array([pa.nulls(len(text))])
    if chosen.dtype == "string":
        return READINGS[chosen.reading](text)
    stated = pc.if_else(_is_blank(text), None, text) if chosen.has_blanks else text
    if not chosen.is_plain:
        values = pc.unique(stated)
        stated = READINGS[chosen.reading](values).take(pc.index_in(stated, values))
    return stated.cast(_TYPES[chosen.reading][chosen.dtype])

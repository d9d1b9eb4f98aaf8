"""Profiling a column of text: which parsers accept all its values. Batches' profiles merge."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Self

import pyarrow as pa
import pyarrow.compute as pc

from hor_spark.io.tables.request import Use
from hor_spark.io.tables.spelled import CURRENCY, PARSERS
from hor_spark.io.tables.strays import Strays
from hor_spark.model.spellings import BLANK, PADDING

NUMBERS = ("point", "comma")  # the two parsers of numbers, by their decimal mark
TIMES = ("dmy", "mdy")  # the two parsers of dates, by the order of day and month
DURATION = "interval day to second"  # Spark's name for the type
_NUMBER_TYPES = {"long": pa.int64(), "double": pa.float64()}
_TIME_TYPES = {"date": pa.date32(), "timestamp_ntz": pa.timestamp("us")}
_TIME_TYPES["timestamp"] = pa.timestamp("us", "UTC")
# The types that each parser may give, by Spark's names and in order of preference.
TYPES = {**dict.fromkeys(NUMBERS, _NUMBER_TYPES), "flag": {"boolean": pa.bool_()}}
TYPES |= dict.fromkeys(TIMES, _TIME_TYPES)
TYPES["duration"] = {DURATION: pa.duration("us")}
FEW = 3  # a warning lists up to so many values that are not numbers
PERCENT = "%"


@dataclass
class ParseResult:
    """What one parser made of a column. A flag is set if it holds for at least one value."""

    rejected: set[str] = field(default_factory=set)  # up to `FEW` + 1 values that it rejects
    # The types that some parsed value cannot be cast to.
    unfit_types: set[str] = field(default_factory=set)
    units: set[str] = field(default_factory=set)  # currencies, and the percent sign
    has_wholes: bool = False  # it has a bare number from 1 up, such as 15, which may mean 15%
    needs_parsing: bool = False  # a cast is not enough
    is_lossy: bool = False  # writing the typed value would not give the original text

    def merge(self, other: Self) -> None:
        for name, value in vars(other).items():
            setattr(self, name, getattr(self, name) | value)
        self.rejected = set(sorted(self.rejected)[: FEW + 1])


@dataclass
class TextProfile:
    """What is known of a text column's values, for choosing its type."""

    blanks: Counter[str] = field(default_factory=Counter)  # counts of "NA" and the like
    examples: set[str] = field(default_factory=set)  # of the other values, including the smallest
    ambiguous: set[str] = field(default_factory=set)  # a few that two parsers read differently
    results: dict[str, ParseResult] = field(
        default_factory=lambda: {name: ParseResult() for name in TYPES}
    )
    strays: dict[tuple[str, str], Strays] = field(
        default_factory=lambda: {pair: Strays() for pair in (NUMBERS, TIMES)}
    )
    typed_cells: set[str] = field(default_factory=set)  # examples of a workbook's non-text cells
    is_padded: bool = False  # has leading zeros, which only a plain cast ignores

    @classmethod
    def of(cls, text: pa.Array, use: Use = Use.VALUE) -> "TextProfile":
        profile, plain = cls(), {}
        values = pc.unique(text) if len(pc.unique(text[:9_999])) < 5_000 else text
        if (blank := is_blank(values)).true_count:
            counted = pc.value_counts(text.filter(is_blank(text))).to_pylist()
            profile.blanks.update({entry["values"]: entry["counts"] for entry in counted})
        values = values.filter(pc.invert(blank))
        if use == Use.ORDERED and not pc.ascii_is_decimal(values).false_count:
            values, original = pc.replace_substring_regex(values, r"^0+(\d)", r"\1"), values
            profile.is_padded = not values.equals(original)
        profile.examples = _examples(values, 9)
        for name in TYPES if len(values) else ():
            point = profile.results["point"]
            if "point" in plain and name not in NUMBERS:  # no number is a flag or a time
                profile.results[name].rejected = {min(profile.examples)}
            elif "point" in plain and not (point.unfit_types or point.needs_parsing):
                profile.results[name].merge(point)  # plain integers are the same under either mark
            elif (parsed := _try_parser(name, values, profile.results[name], use)) is not None:
                plain[name] = parsed
        for first, second in (pair for pair in (NUMBERS, TIMES) if set(pair) <= plain.keys()):
            profile.ambiguous |= _examples(
                values.filter(pc.not_equal(plain[first], plain[second])), 1
            )
        if len(values) and use != Use.KEPT:
            rows = len(text) - text.null_count - profile.blanks.total()
            for pair in profile.strays:
                if plain.keys() & set(pair):
                    profile.strays[pair] = Strays.none_in(values, rows)
                elif plain:  # they are all of another kind
                    profile.strays[pair] = Strays(0, rows, words={min(profile.examples)})
                else:
                    profile.strays[pair] = Strays.among(text, values, rows, pair)
        return profile

    def merge(self, other: Self) -> Self:
        for name, result in self.results.items():
            result.merge(other.results[name])
        for pair, strays in self.strays.items():
            strays.merge(other.strays[pair])
        self.blanks += other.blanks
        self.examples = set(sorted(self.examples | other.examples)[:9])
        self.ambiguous |= other.ambiguous
        self.is_padded |= other.is_padded
        return self


def is_blank(text: pa.Array) -> pa.Array:
    is_listed = pc.is_in(pc.ascii_lower(pc.utf8_trim(text, PADDING)), pa.array(sorted(BLANK)))
    return pc.if_else(text.is_valid(), is_listed, None)


def _examples(values: pa.Array, count: int) -> set[str]:
    """Return the smallest value, and up to `count` others."""
    return {pc.min(values).as_py(), *pc.unique(values[:999])[:count].to_pylist()} - {None}


def _try_parser(parser: str, values: pa.Array, result: ParseResult, use: Use) -> pa.Array | None:
    """Return the values as plain text if the parser accepts them all, and fill in its `result`."""
    # The first 100 values rule out most parsers cheaply.
    for sample in (values[:100], values) if len(values) > 100 else (values,):
        plain = PARSERS[parser](sample)
        result.rejected = _examples(sample.filter(plain.is_null()), FEW + 1)
        if len(result.rejected) > FEW:
            break
    if result.rejected:
        return None
    if parser == "duration":  # its plain text counts microseconds
        result.needs_parsing, result.is_lossy = True, use in (Use.KEPT, Use.ARM)
        return plain
    for name, dtype in TYPES[parser].items():
        try:
            plain[:100].cast(dtype), plain.cast(dtype)
        except pa.ArrowInvalid:
            result.unfit_types.add(name)
        if parser in NUMBERS:  # a double holds them all
            break
    result.needs_parsing = not plain.equals(values)
    if result.needs_parsing and parser in NUMBERS:
        signs = pc.extract_regex(values, f"(?P<sign>{CURRENCY}|{PERCENT})").flatten()[0]
        result.units = set(pc.unique(signs.drop_null()).to_pylist())
    if parser in NUMBERS:
        bare = plain.filter(signs.is_null()) if PERCENT in result.units else plain[:100]
        result.has_wholes = pc.match_substring_regex(bare, r"^-?[1-9][\d.]*$").true_count > 0
    if use == Use.KEPT and parser in NUMBERS:
        _check_lossless(values, plain, result)
    elif use == Use.KEPT and parser in TIMES:
        iso = r"^\d{4}-\d\d-\d\d([^.]*|.*\.\d{1,6}0*(\D.*)?)$"
        result.is_lossy = pc.match_substring_regex(values, iso).false_count > 0
    return plain


def _check_lossless(values: pa.Array, plain: pa.Array, result: ParseResult) -> None:
    """Set `is_lossy` if writing the numbers back would change their text, as with 1.10."""
    shape = r"^-?\d+(?:[.,](?P<decimals>\d+))?(?:[eE]-\d+)?$"
    decimals = pc.extract_regex(values, shape).flatten()[0]
    round_trip = plain.cast(pa.float64() if result.unfit_types else pa.int64()).cast(pa.string())
    digits_before, digits_after = (
        pc.utf8_trim(pc.replace_substring_regex(text, r"[-.]|[eE].*", ""), "0")
        for text in (plain, round_trip)
    )
    is_bare = not decimals.null_count and plain.equals(pc.replace_substring(values, ",", "."))
    ends_in_zero = pc.match_substring_regex(decimals, r"\d0$").true_count > 0  # as the code 1.10
    result.is_lossy = ends_in_zero or not (is_bare and digits_before.equals(digits_after))

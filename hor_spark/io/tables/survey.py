"""What a column's text could be read as. The surveys of a column's parts merge."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Self

import pyarrow as pa
import pyarrow.compute as pc

from hor_spark.io.tables.request import Use
from hor_spark.io.tables.spelled import CURRENCY, READINGS
from hor_spark.io.tables.strays import Strays
from hor_spark.model.spellings import BLANK, PADDING

NUMBERS, TIMES = ("point", "comma"), ("dmy", "mdy")
DURATION = "interval day to second"
_OF_NUMBERS = {"long": pa.int64(), "double": pa.float64()}
_OF_TIMES = {"date": pa.date32(), "timestamp_ntz": pa.timestamp("us")}
_OF_TIMES["timestamp"] = pa.timestamp("us", "UTC")
# What each reading may give, by Spark's names and in order of preference.
TYPES = {**dict.fromkeys(NUMBERS, _OF_NUMBERS), "flag": {"boolean": pa.bool_()}}
TYPES |= dict.fromkeys(TIMES, _OF_TIMES)
TYPES["duration"] = {DURATION: pa.duration("us")}
FEW = 3
PERCENT = "%"


@dataclass
class Fit:
    """How one reading fares with the values. Each field tells of at least one of them."""

    misfits: set[str] = field(default_factory=set)  # up to `FEW` + 1 that it refuses
    unfit_types: set[str] = field(default_factory=set)
    units: set[str] = field(default_factory=set)  # currencies, and the percent sign
    has_wholes: bool = False  # it has a bare number from 1 up, such as 15, which may mean 15%
    needs_reading: bool = False  # a cast is not enough
    is_lossy: bool = False  # the value would not be written as it was

    def merge(self, other: Self) -> None:
        for name, own in vars(other).items():
            setattr(self, name, getattr(self, name) | own)
        self.misfits = set(sorted(self.misfits)[: FEW + 1])


@dataclass
class Survey:
    blanks: Counter[str] = field(default_factory=Counter)
    examples: set[str] = field(default_factory=set)  # of the other values, with the least
    twofold: set[str] = field(default_factory=set)  # a few that two readings read differently
    fits: dict[str, Fit] = field(default_factory=lambda: {name: Fit() for name in TYPES})
    strays: dict[tuple[str, str], Strays] = field(
        default_factory=lambda: {pair: Strays() for pair in (NUMBERS, TIMES)}
    )
    typed_cells: set[str] = field(default_factory=set)  # examples from beside a workbook's text
    is_padded: bool = False  # with zeros in front, which only a plain cast ignores

    @classmethod
    def of(cls, text: pa.Array, use: Use = Use.VALUE) -> "Survey":
        found, plain = cls(), {}
        values = pc.unique(text) if len(pc.unique(text[:9_999])) < 5_000 else text
        if (blank := is_blank(values)).true_count:
            counted = pc.value_counts(text.filter(is_blank(text))).to_pylist()
            found.blanks.update({own["values"]: own["counts"] for own in counted})
        values = values.filter(pc.invert(blank))
        if use == Use.ORDERED and not pc.ascii_is_decimal(values).false_count:
            values, given = pc.replace_substring_regex(values, r"^0+(\d)", r"\1"), values
            found.is_padded = not values.equals(given)
        found.examples = _some(values, 9)
        for name in TYPES if len(values) else ():
            point = found.fits["point"]
            if "point" in plain and name not in NUMBERS:  # no number is a flag or a time
                found.fits[name].misfits = {min(found.examples)}
            elif "point" in plain and not (point.unfit_types or point.needs_reading):
                found.fits[name].merge(point)  # plain integers are the same under either mark
            elif (read := _read(name, values, found.fits[name], use)) is not None:
                plain[name] = read
        for first, second in (pair for pair in (NUMBERS, TIMES) if set(pair) <= plain.keys()):
            found.twofold |= _some(values.filter(pc.not_equal(plain[first], plain[second])), 1)
        if len(values) and use != Use.KEPT:
            rows = len(text) - text.null_count - found.blanks.total()
            for pair in found.strays:
                if plain.keys() & set(pair):
                    found.strays[pair] = Strays.none_in(values, rows)
                elif plain:  # they are all of another kind
                    found.strays[pair] = Strays(0, rows, words={min(found.examples)})
                else:
                    found.strays[pair] = Strays.among(text, values, rows, pair)
        return found

    def merge(self, other: Self) -> Self:
        for name, fit in self.fits.items():
            fit.merge(other.fits[name])
        for pair, strays in self.strays.items():
            strays.merge(other.strays[pair])
        self.blanks += other.blanks
        self.examples = set(sorted(self.examples | other.examples)[:9])
        self.twofold |= other.twofold
        self.is_padded |= other.is_padded
        return self


def is_blank(text: pa.Array) -> pa.Array:
    found = pc.is_in(pc.ascii_lower(pc.utf8_trim(text, PADDING)), pa.array(sorted(BLANK)))
    return pc.if_else(text.is_valid(), found, None)


def _some(values: pa.Array, count: int) -> set[str]:
    """Return the least value, and some others."""
    return {pc.min(values).as_py(), *pc.unique(values[:999])[:count].to_pylist()} - {None}


def _read(reading: str, values: pa.Array, fit: Fit, use: Use) -> pa.Array | None:
    """Return the values' plain text if they all have the reading, and fill in its `fit`."""
    # The first few rule most readings out, at no cost.
    for some in (values[:100], values) if len(values) > 100 else (values,):
        plain = READINGS[reading](some)
        fit.misfits = _some(some.filter(plain.is_null()), FEW + 1)
        if len(fit.misfits) > FEW:
            break
    if fit.misfits:
        return None
    if reading == "duration":  # its plain text counts microseconds
        fit.needs_reading, fit.is_lossy = True, use in (Use.KEPT, Use.ARM)
        return plain
    for name, dtype in TYPES[reading].items():
        try:
            plain[:100].cast(dtype), plain.cast(dtype)
        except pa.ArrowInvalid:
            fit.unfit_types.add(name)
        if reading in NUMBERS:  # a double holds them all
            break
    fit.needs_reading = not plain.equals(values)
    if fit.needs_reading and reading in NUMBERS:
        signs = pc.extract_regex(values, f"(?P<sign>{CURRENCY}|{PERCENT})").flatten()[0]
        fit.units = set(pc.unique(signs.drop_null()).to_pylist())
    if reading in NUMBERS:
        bare = plain.filter(signs.is_null()) if PERCENT in fit.units else plain[:100]
        fit.has_wholes = pc.match_substring_regex(bare, r"^-?[1-9][\d.]*$").true_count > 0
    if use == Use.KEPT and reading in NUMBERS:
        _weigh_losses(values, plain, fit)
    elif use == Use.KEPT and reading in TIMES:
        iso = r"^\d{4}-\d\d-\d\d([^.]*|.*\.\d{1,6}0*(\D.*)?)$"
        fit.is_lossy = pc.match_substring_regex(values, iso).false_count > 0
    return plain


def _weigh_losses(values: pa.Array, plain: pa.Array, fit: Fit) -> None:
    shape = r"^-?\d+(?:[.,](?P<decimals>\d+))?(?:[eE]-\d+)?$"
    decimals = pc.extract_regex(values, shape).flatten()[0]
    again = plain.cast(pa.float64() if fit.unfit_types else pa.int64()).cast(pa.string())
    given, kept = (
        pc.utf8_trim(pc.replace_substring_regex(own, r"[-.]|[eE].*", ""), "0")
        for own in (plain, again)
    )
    is_bare = not decimals.null_count and plain.equals(pc.replace_substring(values, ",", "."))
    ends_in_zero = pc.match_substring_regex(decimals, r"\d0$").true_count > 0  # as the code 1.10
    fit.is_lossy = ends_in_zero or not (is_bare and given.equals(kept))

"""Choosing the type of a text column from the profile of all its values, for both engines."""

import re
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from hor_spark.errors import InputError, listing
from hor_spark.io.tables.request import Use
from hor_spark.io.tables.spelled import PARSERS
from hor_spark.io.tables.strays import StrayTextError
from hor_spark.io.tables.text_profile import (
    DURATION,
    FEW,
    NUMBERS,
    PERCENT,
    TIMES,
    TYPES,
    TextProfile,
    is_blank,
)
from hor_spark.model.spellings import NO, NOTHING
from hor_spark.progress import log

_VERSION = re.compile(r"\d\d?[-.]\d\d?[-.]\d\d")  # such as 1.2.10, which is not a date
# For each pair of parsers, how an error asks the user to choose between them.
_QUESTIONS = {
    NUMBERS: "whether that mark is for decimals or for thousands. Set decimal (--decimal)",
    TIMES: "whether the day or the month comes first. Give a mapping's time_format, or set "
    "date_format (--date-format)",
}


class Conversion(NamedTuple):
    """How to convert a text column: parse it, if need be, and cast it."""

    parser: str | None  # None where a cast is enough
    dtype: str  # by Spark's name
    has_blanks: bool = False


@dataclass(frozen=True)
class Clues:
    """Hints that decide between parsers when a column's values are ambiguous."""

    source: str
    decimal: str | None = None
    date_format: str | None = None
    point_is_likely: bool = True  # False in a file with semicolons, where 1.234 may be a thousand
    reads_durations: bool = True  # a visit table has no such type
    for_codes: str = (
        "If the column holds codes, give it as a category or as text in Parquet, or leave it out."
    )


def choose(profile: TextProfile, column: str, use: Use, clues: Clues) -> Conversion | None:
    """Return how to convert the column, or None if it stays text."""
    if use == Use.UNIFIED:
        return Conversion("unified", "string")
    prefix = f"In {clues.source}, column {column!r} holds"
    examples = profile.examples | profile.typed_cells
    has_zero = bool(NO & {value.lower() for value in examples})
    blanks_may_be_names = use == Use.KEPT or (use == Use.ARM and not has_zero)
    blanks_may_be_names |= not examples and not use.needs_a_type
    if blanks_may_be_names and any(
        blank.strip().lower() not in NOTHING for blank in profile.blanks
    ):
        return None  # "None" or "-" may be meant literally
    if not profile.examples:
        if profile.typed_cells:
            _warn_of_blanks(profile, prefix)
        return Conversion(None, "void")
    if use == Use.KEPT:
        with suppress(InputError):
            return _conversion(profile, prefix, clues)
        return None
    if any(PERCENT in profile.results[name].units for name in NUMBERS):
        if use == Use.ARM:
            return None  # "10%" and "20%" are the names of arms
        if use == Use.NUMBER:
            raise InputError(f"{prefix} percentages, where an amount is needed. Convert them.")
    if conversion := _conversion(profile, prefix, clues):
        _warn_of_blanks(profile, prefix)
        return conversion
    refuse_strays(profile, column, use, clues)
    strays = sorted(profile.results["point"].rejected)
    if 0 < len(strays) <= FEW and len(profile.examples) > 2 * FEW:
        log.warning("%s %s among its numbers, so it stays text.", prefix, listing(strays))
    return None


def _warn_of_blanks(profile: TextProfile, prefix: str) -> None:
    if profile.blanks:
        blanks, rows = listing(sorted(profile.blanks)), f"{profile.blanks.total():,}"
        log.warning("%s %s in %s records, read as missing.", prefix, blanks, rows)


def refuse_strays(profile: TextProfile, column: str, use: Use, clues: Clues) -> None:
    """Raise if stray text keeps a column from the type that its use or its other values imply."""
    for pair, kind in ((NUMBERS, "a number"), (TIMES, "a date or a time")):
        strays, is_needed = profile.strays[pair], use.needs_a_type
        if is_needed and strays.words and (use == Use.TIME) == (pair == TIMES):
            raise StrayTextError(clues.source, column, min(strays.words), kind)
        if not is_needed and strays.stray_word:
            raise StrayTextError(clues.source, column, strays.stray_word, kind, clues.for_codes)


def _conversion(profile: TextProfile, prefix: str, clues: Clues) -> Conversion | None:
    name = (
        "flag" if not profile.results["flag"].rejected else settle(profile, NUMBERS, prefix, clues)
    )
    if not name and not _VERSION.fullmatch(min(profile.examples)):
        name = settle(profile, TIMES, prefix, clues)
    if not name and clues.reads_durations and not profile.results["duration"].rejected:
        name = "duration"
    if not name:
        return None
    result = profile.results[name]
    if len(result.units) > 1:
        raise InputError(f"{prefix} amounts in {listing(sorted(result.units))}. Convert them.")
    if PERCENT in result.units and result.has_wholes:
        raise InputError(
            f"{prefix} percentages, and numbers from 1 up without that sign, among "
            f"{listing(sorted(profile.examples | profile.typed_cells), 4)}. Write all one way."
        )
    dtypes = [dtype for dtype in TYPES[name] if dtype not in result.unfit_types]
    if result.is_lossy or not dtypes or (profile.is_padded and result.needs_parsing):
        return None
    return Conversion(name if result.needs_parsing else None, dtypes[0], bool(profile.blanks))


def settle(profile: TextProfile, pair: tuple[str, str], prefix: str, clues: Clues) -> str | None:
    """Return which of two parsers accepts all values, if any. Raise if that is ambiguous.

    `prefix` starts an error message, as in "In a.csv, column 'x' holds".
    """
    first, second = (profile.results[name].rejected for name in pair)
    if first and second:
        rejects = pa.array([min(second), min(first), *first, *second])
        if not pc.coalesce(*(PARSERS[name](rejects) for name in pair)).null_count:
            raise InputError(f"{prefix} {listing(rejects[:2].to_pylist())}. Write all one way.")
        return None
    if first or second or not profile.ambiguous:
        return pair[bool(first)]
    is_likely = clues.point_is_likely and not profile.results["comma"].unfit_types
    hinted = clues.date_format if pair == TIMES else clues.decimal or (is_likely and "point")
    if not hinted:
        raise InputError(
            f"{prefix} values such as {min(profile.ambiguous)!r}, and none tells "
            f"{_QUESTIONS[pair]} to {pair[0]!r} or {pair[1]!r}."
        )
    return hinted


def typed(text: pa.ChunkedArray, column: str, use: Use, clues: Clues) -> pa.ChunkedArray:
    """Return a text column as the first type that fits all its values."""
    conversion = choose(profile_of(text, use), column, use, clues)
    return converted(conversion, text) if conversion else text


def profile_of(text: pa.ChunkedArray, use: Use) -> TextProfile:
    profile = TextProfile()
    for chunk in text.chunks:
        profile.merge(TextProfile.of(chunk, use))
    return profile


def converted(conversion: Conversion, text: pa.ChunkedArray) -> pa.ChunkedArray:
    """Return the text as the type that was chosen for its column."""
    if conversion.dtype == "void":
        return pa.chunked_array([pa.nulls(len(text))])
    text = pc.if_else(is_blank(text), None, text) if conversion.has_blanks else text
    if conversion.parser:
        values = pc.unique(text)
        text = PARSERS[conversion.parser](values).take(pc.index_in(text, values))
    text = text.cast(pa.int64()) if conversion.dtype == DURATION else text
    arrow_types = {name: dtype for types in TYPES.values() for name, dtype in types.items()}
    return text.cast(arrow_types.get(conversion.dtype, pa.string()))

"""Which type a column of text has. Both engines decide it here, from a survey of all its values."""

import re
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from hor_spark.errors import InputError, listing
from hor_spark.io.tables.request import Use
from hor_spark.io.tables.spelled import READINGS
from hor_spark.io.tables.strays import StrayTextError
from hor_spark.io.tables.survey import (
    DURATION,
    FEW,
    NUMBERS,
    PERCENT,
    TIMES,
    TYPES,
    Survey,
    is_blank,
)
from hor_spark.model.spellings import NO, NOTHING
from hor_spark.progress import log

_VERSION = re.compile(r"\d\d?[-.]\d\d?[-.]\d\d")  # is no date
_QUESTIONS = {
    NUMBERS: "whether that mark is for decimals or for thousands. Set decimal (--decimal)",
    TIMES: "whether the day or the month comes first. Give a mapping's time_format, or set "
    "date_format (--date-format)",
}


class Spelling(NamedTuple):
    reading: str | None  # None where a cast is enough
    dtype: str  # by Spark's name
    has_blanks: bool = False


@dataclass(frozen=True)
class Clues:
    """What settles a column whose own values leave a choice."""

    source: str
    decimal: str | None = None
    date_format: str | None = None
    point_is_likely: bool = True  # not so between semicolons, where 1.234 may be a thousand
    reads_durations: bool = True  # a visit table has no such type
    for_codes: str = (
        "If the column holds codes, give it as a category or as text in Parquet, or leave it out."
    )


def choose(survey: Survey, column: str, use: Use, clues: Clues) -> Spelling | None:
    """Return the column's spelling, or None for text."""
    if use == Use.UNIFIED:
        return Spelling("unified", "string")
    holds = f"In {clues.source}, column {column!r} holds"
    examples = survey.examples | survey.typed_cells
    has_zero = bool(NO & {value.lower() for value in examples})
    may_name = use == Use.KEPT or (use == Use.ARM and not has_zero)
    may_name |= not examples and not use.needs_a_type
    if may_name and any(blank.strip().lower() not in NOTHING for blank in survey.blanks):
        return None  # "None" or "-" may be meant as it stands
    if not survey.examples:
        if survey.typed_cells:
            _tell_of_blanks(survey, holds)
        return Spelling(None, "void")
    if use == Use.KEPT:
        with suppress(InputError):
            return _spelling(survey, holds, clues)
        return None
    if any(PERCENT in survey.fits[name].units for name in NUMBERS):
        if use == Use.ARM:
            return None  # "10%" and "20%" are the names of arms
        if use == Use.NUMBER:
            raise InputError(f"{holds} percentages, where an amount is needed. Convert them.")
    if chosen := _spelling(survey, holds, clues):
        _tell_of_blanks(survey, holds)
        return chosen
    refuse_strays(survey, column, use, clues)
    strays = sorted(survey.fits["point"].misfits)
    if 0 < len(strays) <= FEW and len(survey.examples) > 2 * FEW:
        log.warning("%s %s among its numbers, so it stays text.", holds, listing(strays))
    return None


def _tell_of_blanks(survey: Survey, holds: str) -> None:
    if survey.blanks:
        blanks, rows = listing(sorted(survey.blanks)), f"{survey.blanks.total():,}"
        log.warning("%s %s on %s rows, read as missing.", holds, blanks, rows)


def refuse_strays(survey: Survey, column: str, use: Use, clues: Clues) -> None:
    """Raise if text keeps a column from the type that its use needs, or its other values have."""
    for pair, kind in ((NUMBERS, "a number"), (TIMES, "a date or a time")):
        strays, is_needed = survey.strays[pair], use.needs_a_type
        if is_needed and strays.words and (use == Use.TIME) == (pair == TIMES):
            raise StrayTextError(clues.source, column, min(strays.words), kind)
        if not is_needed and strays.stray_word:
            raise StrayTextError(clues.source, column, strays.stray_word, kind, clues.for_codes)


def _spelling(survey: Survey, holds: str, clues: Clues) -> Spelling | None:
    name = "flag" if not survey.fits["flag"].misfits else settle(survey, NUMBERS, holds, clues)
    if not name and not _VERSION.fullmatch(min(survey.examples)):
        name = settle(survey, TIMES, holds, clues)
    if not name and clues.reads_durations and not survey.fits["duration"].misfits:
        name = "duration"
    if not name:
        return None
    fit = survey.fits[name]
    if len(fit.units) > 1:
        raise InputError(f"{holds} amounts in {listing(sorted(fit.units))}. Convert them.")
    if PERCENT in fit.units and fit.has_wholes:
        raise InputError(
            f"{holds} percentages, and numbers from 1 up without that sign, among "
            f"{listing(sorted(survey.examples | survey.typed_cells), 4)}. Write all one way."
        )
    dtypes = [dtype for dtype in TYPES[name] if dtype not in fit.unfit_types]
    if fit.is_lossy or not dtypes or (survey.is_padded and fit.needs_reading):
        return None
    return Spelling(name if fit.needs_reading else None, dtypes[0], bool(survey.blanks))


def settle(survey: Survey, pair: tuple[str, str], holds: str, clues: Clues) -> str | None:
    """Return the one of two readings that all values have. A doubt is an `InputError`."""
    first, second = (survey.fits[name].misfits for name in pair)
    if first and second:
        odd = pa.array([min(second), min(first), *first, *second])
        if not pc.coalesce(*(READINGS[name](odd) for name in pair)).null_count:
            raise InputError(f"{holds} {listing(odd[:2].to_pylist())}. Write all one way.")
        return None
    if first or second or not survey.twofold:
        return pair[bool(first)]
    is_likely = clues.point_is_likely and not survey.fits["comma"].unfit_types
    stated = clues.date_format if pair == TIMES else clues.decimal or (is_likely and "point")
    if not stated:
        raise InputError(
            f"{holds} values such as {min(survey.twofold)!r}, and none tells {_QUESTIONS[pair]} "
            f"to {pair[0]!r} or {pair[1]!r}."
        )
    return stated


def typed(text: pa.ChunkedArray, column: str, use: Use, clues: Clues) -> pa.ChunkedArray:
    """Return a column of text, as the first type that all its values have."""
    chosen = choose(surveyed(text, use), column, use, clues)
    return converted(chosen, text) if chosen else text


def surveyed(text: pa.ChunkedArray, use: Use) -> Survey:
    survey = Survey()
    for chunk in text.chunks:
        survey.merge(Survey.of(chunk, use))
    return survey


def converted(chosen: Spelling, text: pa.ChunkedArray) -> pa.ChunkedArray:
    """Return the text as the type that was chosen for its column."""
    if chosen.dtype == "void":
        return pa.chunked_array([pa.nulls(len(text))])
    text = pc.if_else(is_blank(text), None, text) if chosen.has_blanks else text
    if chosen.reading:
        values = pc.unique(text)
        text = READINGS[chosen.reading](values).take(pc.index_in(text, values))
    text = text.cast(pa.int64()) if chosen.dtype == DURATION else text
    arrow_types = {name: dtype for own in TYPES.values() for name, dtype in own.items()}
    return text.cast(arrow_types.get(chosen.dtype, pa.string()))

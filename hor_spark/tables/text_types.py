"""Which type a column of text has. Both engines decide it here, from a survey of all its values."""

import re
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from hor_spark.errors import InputError, listing
from hor_spark.model.spellings import NO, NOTHING
from hor_spark.progress import log
from hor_spark.tables.request import Use
from hor_spark.tables.spelled import READINGS
from hor_spark.tables.survey import FEW, NUMBERS, TIMES, TYPES, Survey, is_blank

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


def choose(survey: Survey, column: str, use: Use, clues: Clues) -> Spelling | None:
    """Return the column's spelling, or None for text."""
    if use == Use.UNIFIED:
        return Spelling("unified", "string")
    holds = f"In {clues.source}, column {column!r} holds"
    has_zero = bool(NO & {value.lower() for value in survey.examples})
    may_name = use == Use.KEPT or (use == Use.ARM and not has_zero) or not survey.examples
    if may_name and any(blank.strip().lower() not in NOTHING for blank in survey.blanks):
        return None  # "None" or "-" may be meant as it stands
    if not survey.examples:
        return Spelling(None, "void")
    if use == Use.KEPT:
        with suppress(InputError):
            return _spelling(survey, holds, clues)
        return None
    chosen, strays = _spelling(survey, holds, clues), sorted(survey.fits["point"].misfits)
    if chosen and survey.blanks:
        blanks, rows = listing(sorted(survey.blanks)), f"{survey.blanks.total():,}"
        log.warning("%s %s on %s rows, read as missing.", holds, blanks, rows)
    elif not chosen and 0 < len(strays) <= FEW and len(survey.examples) > 2 * FEW:
        log.warning("%s %s among its numbers, so it stays text.", holds, listing(strays))
    return chosen


def _spelling(survey: Survey, holds: str, clues: Clues) -> Spelling | None:
    name = "flag" if not survey.fits["flag"].misfits else settle(survey, NUMBERS, holds, clues)
    if not name and not _VERSION.fullmatch(min(survey.examples)):
        name = settle(survey, TIMES, holds, clues)
    if not name:
        return None
    fit = survey.fits[name]
    if len(fit.currencies) > 1:
        raise InputError(f"{holds} amounts in {listing(sorted(fit.currencies))}. Convert them.")
    is_lossy = fit.is_lossy or (fit.ends_in_zero and len(fit.decimals) > 1)
    dtypes = [dtype for dtype in TYPES[name] if dtype not in fit.unfit_types]
    if is_lossy or not dtypes or (survey.is_padded and fit.needs_reading):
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
    survey = Survey()
    for chunk in text.chunks:
        survey.merge(Survey.of(chunk, use))
    chosen = choose(survey, column, use, clues)
    return converted(chosen, text) if chosen else text


def converted(chosen: Spelling, text: pa.ChunkedArray) -> pa.ChunkedArray:
    """Return the text as the type that was chosen for its column."""
    if chosen.dtype == "void":
        return pa.chunked_array([pa.nulls(len(text))])
    text = pc.if_else(is_blank(text), None, text) if chosen.has_blanks else text
    if chosen.reading:
        values = pc.unique(text)
        text = READINGS[chosen.reading](values).take(pc.index_in(text, values))
    arrow_types = {name: dtype for own in TYPES.values() for name, dtype in own.items()}
    return text.cast(arrow_types.get(chosen.dtype, pa.string()))

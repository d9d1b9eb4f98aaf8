"""Converting a sheet's column to an Arrow array. Typed cells keep their values; text is parsed."""

from collections.abc import Sequence
from contextlib import suppress
from datetime import date, datetime, time, timedelta
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from hor_spark.io.tables.formats.sheets import Unsaved
from hor_spark.io.tables.request import Use
from hor_spark.io.tables.strays import StrayTextError
from hor_spark.io.tables.text_profile import NUMBERS, TextProfile
from hor_spark.io.tables.text_types import Clues, choose, converted

_EXACT = 2**53  # a double holds all whole numbers below this exactly


def as_text(cell: Any) -> str:
    """Return a cell as its CSV file would have it, and "" for an empty one."""
    if cell is None or isinstance(cell, Unsaved):
        return "" if cell is None else cell.formula
    if isinstance(cell, datetime) and cell.time() == time():
        return str(cell.date())
    if isinstance(cell, float) and cell.is_integer() and abs(cell) < _EXACT:
        return str(int(cell))
    return str(cell).strip(" ")


def column_of(cells: Sequence[Any], name: str, use: Use, clues: Clues) -> pa.Array:
    """Return the cells in the one type that they all have or can be parsed as, or else as text."""
    if use not in (Use.TEXT, Use.UNIFIED):
        typed = _typed([None if isinstance(cell, str) else cell for cell in cells], use)
        texts = [as_text(cell) or None if isinstance(cell, str) else None for cell in cells]
        if typed is not None and not any(texts):
            return typed
        # A log's mapping parses text itself, unless the text is mixed with typed cells.
        if typed is not None and (use != Use.MAPPED or typed.type != pa.null()):
            joined = _with_text(typed, pa.array(texts, pa.string()), name, use, clues)
            if joined is not None:
                return joined
    as_strings = [as_text(cell) or None for cell in cells]
    # The mapping will parse them all with a comma.
    if use == Use.MAPPED and clues.decimal == "comma":
        is_float = (isinstance(cell, float) for cell in cells)
        as_strings = [
            w.replace(".", ",") if w and f else w for w, f in zip(as_strings, is_float, strict=True)
        ]
    return pa.array(as_strings, pa.string())


def _typed(cells: list[Any], use: Use) -> pa.Array | None:
    """Return the cells as an array, or None if they are not all of one kind."""
    present = [cell for cell in cells if cell is not None]
    kinds = set(map(type, present))
    if kinds <= {int, float} and kinds:
        if all(
            abs(cell) < (_EXACT if type(cell) is float else 2**63) and cell % 1 == 0
            for cell in present
        ):
            return pa.array([None if cell is None else int(cell) for cell in cells], pa.int64())
        return pa.array([None if cell is None else float(cell) for cell in cells], pa.float64())
    if kinds <= {date, datetime} and kinds:
        moments = [datetime.combine(cell, time()) if type(cell) is date else cell for cell in cells]
        are_days = all(moment.time() == time() for moment in moments if moment)
        return pa.array(moments, pa.timestamp("us")).cast(
            pa.date32() if are_days else "timestamp[us]"
        )
    if kinds <= {time, timedelta} and kinds:
        if use not in (Use.VALUE, Use.TIME):
            return None
        since_midnight = [
            datetime.combine(date.min, c) - datetime.min if type(c) is time else c for c in cells
        ]
        return pa.array(since_midnight, pa.duration("us"))
    return pa.array(cells) if kinds <= {bool} else None


def _with_text(
    typed: pa.Array, texts: pa.Array, name: str, use: Use, clues: Clues
) -> pa.Array | None:
    """Merge the typed cells with the text cells, if the text parses as the same kind of value."""
    use = Use.VALUE if use == Use.MAPPED else use
    profile = TextProfile.of(texts, use)
    profile.typed_cells = set(map(as_text, pc.unique(typed.drop_null())[:100].to_pylist()))
    if pa.types.is_integer(typed.type) or pa.types.is_floating(typed.type):
        for mark in NUMBERS:  # beside the text "10%", a typed 15 may mean 15% too
            profile.results[mark].has_wholes |= (pc.max(pc.abs(typed)).as_py() or 0) > 1
    try:
        conversion = choose(profile, name, use, clues)
    except StrayTextError:  # only the whole column can tell whether the word is a stray one
        return None
    if conversion is None:
        return None
    parsed = converted(conversion, pa.chunked_array([texts])).combine_chunks()
    if pa.null() in (typed.type, parsed.type):
        return parsed if typed.type == pa.null() else typed
    for kind in ({pa.int64(), pa.float64()}, {pa.date32(), pa.timestamp("us")}, {typed.type}):
        if {typed.type, parsed.type} <= kind:
            with suppress(pa.ArrowInvalid):  # a double may not hold a long id
                return pc.coalesce(*_in_one_type(typed, parsed))
    return None


def _in_one_type(one: pa.Array, other: pa.Array) -> tuple[pa.Array, pa.Array]:
    is_narrow = one.type in (pa.int64(), pa.date32())
    dtype = other.type if is_narrow else one.type
    return one.cast(dtype), other.cast(dtype)

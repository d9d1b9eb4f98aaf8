"""Parsing a log's ids, numbers and times, in SQL.

The common forms are parsed here. The others go to the Python parsers that all tables share.
"""

import pyarrow as pa

from hor_spark.backends.database import Database
from hor_spark.backends.sql_text import Sql, Steps, among, literal, matches
from hor_spark.clickstream import times
from hor_spark.io.tables import spelled
from hor_spark.model.spellings import BLANK, PADDING, REAL_TIMES

# An epoch's size tells its unit, from seconds to nanoseconds. Each runs from 1973 to 2286, since
# anything else, such as 20180301, is more likely not an epoch at all.
_TO_MICROSECONDS = {8: "1000000", 11: "1000", 14: "1", 17: "0.001"}  # by lowest power of ten


def is_number(dtype: pa.DataType) -> bool:
    return pa.types.is_integer(dtype) or is_fraction(dtype)


def is_fraction(dtype: pa.DataType) -> bool:
    return pa.types.is_floating(dtype) or pa.types.is_decimal(dtype)


def null_if_blank(text: Sql) -> Sql:
    """Return the text, or null for "NA" and the like. The first letter mostly rules those out."""
    is_no_blank = f"{text} >= '0' AND {text} < ':' OR {text} >= 'a' AND {text} < 'm'"
    is_blank = among(f"lower($strip({text}, {literal(PADDING)}))", BLANK)
    return f"CASE WHEN {is_no_blank} THEN {text} WHEN NOT {is_blank} THEN {text} END"


def integer_text(number: Sql, text: Sql) -> Sql:
    """Return a whole `number` as digits, so that 3000.0 matches the id 3000; else return `text`."""
    exact = f"try_cast({number} AS DECIMAL(38, 10))"
    return f"if({exact} % 1 = 0, CAST(CAST({exact} AS DECIMAL(38, 0)) AS STRING), {text})"


def identifier(text: Sql, decimal: str | None, where: str) -> Sql:
    """Return a normalized id: "NULL" is null, and 3000.0, 3e+03 and 3,000 are 3000.

    007 and 123e4 stay as they are. An id that a spreadsheet rounded fails the query.
    """
    mark, group = (",", ".") if decimal == "comma" else (".", ",")
    digits = rf"(0|[1-9]\d*|[1-9]\d{{0,2}}([{group}]\d{{3}})+)"
    whole = rf"^-?({digits}([{mark}]0*|[.,]00?)?|\d([.,]\d+[eE]\+?|[eE]\+)\d+)$"
    shortened, thousands = r"^\d[.,]\d{5}E\+1[1-9]$", literal(rf"[{group}](\d{{3}})")
    number = f"replace($first_groups({text}, {thousands}), ',', '.')"
    before = literal(f"Unreadable input: {where}, the id ")
    after = literal(" has lost digits, as in a spreadsheet. Export that column as text.")
    return f"""CASE
        WHEN NOT (contains({text}, '.') OR contains({text}, ',') OR contains({text}, '+'))
            THEN {null_if_blank(text)}
        WHEN {matches(text, shortened)} THEN $fail({before} || {text} || {after})
        WHEN {matches(text, whole)} THEN {integer_text(number, text)}
        ELSE {null_if_blank(text)} END"""


def plain_number(text: Sql) -> Sql:
    """Return the number if a cast can read it. Refuses 3d and 1_0, which Spark or DuckDB accept."""
    is_plain = f"right({text}, 1) < 'A' AND NOT contains({text}, '_')"
    return f"CASE WHEN {is_plain} THEN try_cast({text} AS DOUBLE) END"


def plausible_time(time: Sql) -> Sql:
    """Return the time, or null if it is outside the range of real times."""
    return f"CASE WHEN {time} BETWEEN {REAL_TIMES[0]} AND {REAL_TIMES[1]} THEN {time} END"


def instant(
    value: Sql,
    dtype: pa.DataType,
    zone: str,
    pattern: str | None,
    order: str | None,
    steps: Steps,
    database: Database,
) -> Sql:
    """Return microseconds, or null where unreadable. A time without an offset is in `zone`."""
    let = steps.let
    if getattr(dtype, "tz", None):
        return f"$micros({value})"
    if pa.types.is_timestamp(dtype) or pa.types.is_date(dtype):
        return times.from_wall_clock(let(f"$wall_of_stamp({value})"), zone)
    raw = f"CAST({value} AS STRING)"
    if pattern:
        return _from_pattern(f"$trim({raw})", pattern, zone)
    if is_number(dtype):
        return _from_epoch(let(raw) if pa.types.is_floating(dtype) else value)
    # Most logs write this one form, which is read without any regular expression.
    is_plain = f"$bytes({raw}) = 19 AND substr({raw}, 17, 1) = ':' AND substr({raw}, 5, 1) = '-'"
    common = let(f"CASE WHEN {is_plain} THEN $wall_of_text({raw}) END")
    other = let(f"CASE WHEN {common} IS NULL THEN $trim({raw}) END")
    is_epoch = matches(other, r"^\d+(\.\d*)?$")
    epoch = let(f"CASE WHEN {is_epoch} THEN {_from_epoch(other)} END")
    unread = let(f"CASE WHEN {epoch} IS NULL THEN {other} END")
    iso = let(database.apply(spelled.PARSERS[order or "ymd"], unread))
    return f"""CASE
        WHEN {common} IS NOT NULL THEN {times.from_wall_clock(common, zone)}
        WHEN {iso} IS NOT NULL THEN {_from_iso(iso, zone)}
        ELSE {epoch} END"""


def _from_iso(text: Sql, zone: str) -> Sql:
    """Parse an ISO date, which may have a time of day, and after that a zone of its own."""
    parts = literal(r"^(.{19}[.\d]*)(.*)$")
    clock, stated_zone = (f"regexp_extract({text}, {parts}, {group})" for group in (1, 2))
    wall = f"$wall_of_text(if(length({text}) = 10, {text} || ' 00:00:00', {text}))"
    in_default_zone = times.from_wall_clock(wall, zone)
    return f"if({stated_zone} = '', {in_default_zone}, $of_text_and_zone({clock}, {stated_zone}))"


def _from_pattern(text: Sql, pattern: str, zone: str) -> Sql:
    """Parse a time by a pattern in Spark's letters. Only Spark can run this."""
    if not names_a_zone(pattern):
        text, pattern = f"{text} || {literal(f' {zone}')}", f"{pattern} VV"
    return f"$micros(try_to_timestamp({text}, {literal(pattern)}))"


def names_a_zone(pattern: str) -> bool:
    return bool(set(pattern) & set("XxZzVO"))


def _from_epoch(value: Sql) -> Sql:
    """Parse a number of seconds, milliseconds, microseconds or nanoseconds since 1970."""
    size, exact = f"try_cast({value} AS DOUBLE)", f"try_cast({value} AS DECIMAL(26, 6))"
    cases = " ".join(
        f"WHEN {size} >= 1e{power} AND {size} < 1e{power + 2} "
        f"THEN try_cast(floor({exact} * {factor}) AS BIGINT)"
        for power, factor in _TO_MICROSECONDS.items()
    )
    return f"CASE {cases} END"


def is_whole_day(text: Sql, dtype: pa.DataType, pattern: str | None) -> Sql:
    """Return whether the text is a date without a time of day."""
    if pattern and dtype == pa.string():
        return str(not set(pattern) & set("HhKk"))
    return "NOT " + matches(text, r":|^\d+(\.\d*)?(E\d+)?$")

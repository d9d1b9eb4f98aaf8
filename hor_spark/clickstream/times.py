"""Times as microseconds since 1970, so that no rule depends on an engine's session time zone."""

from hor_spark.backends.sql_text import Sql, literal

MINUTE = 60_000_000
HOUR = 60 * MINUTE
DAY = 24 * HOUR
NEVER = 2**62  # later than any time


def period(time: Sql, length: int) -> Sql:
    """Return the number of the interval that holds the time, if all intervals have this length."""
    return f"$div({time} - $pmod({time}, {length}), {length})"


def wall_clock(time: Sql, zone: str) -> Sql:
    """Return the time that a clock in `zone` shows, as if it were UTC."""
    return f"({time})" if zone == "UTC" else f"$to_wall({time}, {literal(zone)})"


def from_wall_clock(wall: Sql, zone: str) -> Sql:
    """Return the time at which a clock in `zone` shows `wall`. This inverts `wall_clock`."""
    return f"({wall})" if zone == "UTC" else f"$from_wall({wall}, {literal(zone)})"


def local_day(time: Sql, zone: str) -> Sql:
    """Return the day in `zone`, counted from 1970."""
    return f"CAST({period(wall_clock(time, zone), DAY)} AS INT)"


def date(day: Sql) -> Sql:
    return f"(DATE '1970-01-01' + {day})"


def next_local_midnight(time: Sql, zone: str) -> Sql:
    return from_wall_clock(f"({period(wall_clock(time, zone), DAY)} + 1) * {DAY}", zone)

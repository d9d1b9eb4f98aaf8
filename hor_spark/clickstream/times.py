"""Times as microseconds since 1970, so that the session's time zone has no say in any rule."""

from decimal import Decimal
from functools import partial

from pyspark.sql import Column
from pyspark.sql import functions as F
from pyspark.sql import types as T

from hor_spark.spark.frames import try_cast
from hor_spark.tables import spelled
from hor_spark.tables.spark_types import plain_text

MINUTE = 60_000_000
HOUR = 60 * MINUTE
DAY = 24 * HOUR

# From 1973 to 2286. Anything else, such as 20180301, is more likely not an epoch at all.
_EPOCH_POWERS = (8, 9)  # of ten, in seconds
_YEARS = (-(10**16), 10**17)  # about 1650 to 5100; systems write the years 1 and 9999 for "none"


def instant(
    value: Column,
    dtype: T.DataType,
    zone: str,
    pattern: str | None,
    order: str | None = None,
    is_sessions_zone: bool = False,
) -> Column:
    """Return microseconds, or null where unreadable. A time without an offset is in `zone`.

    Spark reads text faster where it need not be told the zone with every value.
    """
    if isinstance(dtype, T.TimestampType):
        return F.unix_micros(value)
    text = F.trim(value.cast("string"))
    if pattern and not isinstance(dtype, T.DateType | T.TimestampNTZType):
        if not set(pattern) & set("XxZzVO"):
            text, pattern = F.concat(text, F.lit(f" {zone}")), f"{pattern} VV"
        return F.unix_micros(F.try_to_timestamp(text, F.lit(pattern)))
    if isinstance(dtype, T.NumericType):
        return _epoch(value)
    # Most logs write this one form, which is read without any regular expression.
    raw = value.cast("string")
    is_plain = (F.octet_length(raw) == 19) & (raw.substr(17, 1) == ":")
    placed = raw if is_sessions_zone else F.concat(raw, F.lit("Z" if zone == "UTC" else f" {zone}"))
    common = F.unix_micros(
        try_cast(F.when(is_plain & (raw.substr(5, 1) == "-"), placed), "timestamp")
    )
    epoch = F.when(text.rlike(r"^\d+(\.\d*)?$"), _epoch(text))
    iso = plain_text(
        partial(spelled.times, order), F.when(F.coalesce(common, epoch).isNull(), text)
    )
    zoned = F.regexp_replace(
        F.regexp_replace(iso, "^.{10}$", "$0 00:00:00"), r"^.{19}[.\d]*$", f"$0 {zone}"
    )
    return F.coalesce(common, epoch, F.unix_micros(try_cast(zoned, "timestamp")))


def plausible(time: Column) -> Column:
    return F.when(time.between(*_YEARS), time)


def _epoch(value: Column) -> Column:
    """Return an epoch as microseconds. Its size tells its unit, from seconds to nanoseconds."""
    power = F.floor(F.log10(try_cast(value, "double")))
    to_micros = F.create_map(
        *(
            part
            for unit in (0, 3, 6, 9)
            for low in _EPOCH_POWERS
            for part in (F.lit(low + unit).cast("long"), F.lit(Decimal(10) ** (6 - unit)))
        )
    )
    factor = F.try_element_at(to_micros.cast("map<long,decimal(10,3)>"), power)
    return (try_cast(value, "decimal(26,6)") * factor).cast("long")


def is_whole_day(value: Column, dtype: T.DataType, pattern: str | None) -> Column:
    """Return whether a time names a day and no moment in it."""
    if pattern and isinstance(dtype, T.StringType):
        return F.lit(not set(pattern) & set("HhKk"))
    return ~F.trim(value.cast("string")).rlike(r":|^\d+(\.\d*)?(E\d+)?$")


def period(time: Column, length: int) -> Column:
    """Return the number of the period of this length that holds the time."""
    return F.call_function("div", time - F.pmod(time, F.lit(length)), F.lit(length))


def wall_clock(time: Column, zone: str) -> Column:
    """Return the time that a clock in `zone` shows, as if it were UTC."""
    if zone == "UTC":
        return time
    return F.unix_micros(F.from_utc_timestamp(F.timestamp_micros(time), zone))


def local_day(time: Column, zone: str) -> Column:
    """Return the day in `zone`, counted from 1970."""
    return period(wall_clock(time, zone), DAY).cast("int")


def local_date(time: Column, zone: str) -> Column:
    return F.date_from_unix_date(local_day(time, zone))


def local_hour(time: Column, zone: str) -> Column:
    return F.pmod(period(wall_clock(time, zone), HOUR), F.lit(24)).cast("int")


def next_local_midnight(time: Column, zone: str) -> Column:
    midnight = (period(wall_clock(time, zone), DAY) + 1) * DAY
    return F.unix_micros(F.to_utc_timestamp(F.timestamp_micros(midnight), zone))

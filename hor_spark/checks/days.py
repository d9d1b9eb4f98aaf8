"""Reading a column that has no role as days, if it holds dates, times or numbered periods."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hor_spark.checks import names
from hor_spark.engine.profile import DAY
from hor_spark.io.tables.spelled import PARSERS
from hor_spark.model.values import categories, floats, kind_of, numbers
from hor_spark.stats.cells import Array

DaysReader = Callable[[pa.ChunkedArray], Array]  # gives days since 1970, and NaN for no date

_EPOCH_SECONDS = 6e8, 4e9  # the years 1989 to 2096


def days_reader(name: str, column: pa.ChunkedArray) -> DaysReader | None:
    """Return the function that reads a column of dates, times or numbered periods, or None."""
    kind = kind_of(column.type)
    if kind not in ("category", "number"):
        return _typed_days if kind in ("date", "timestamp", "local-timestamp") else None
    some = pa.chunked_array([pc.unique(categories(column[:2_000]).drop_null())[:200]])
    if not len(some):
        return None
    if np.isnan(_compact_days(some)).mean() < 0.05:  # some ids look like such dates by chance
        return _compact_days
    orders = ("dmy", "mdy") if kind == "category" else ()
    readers: list[DaysReader] = [partial(_written_days, order) for order in orders]
    readers += [_epoch_days] * names.is_named(name, names.INSTANT)
    readers += [numbered] * names.is_named(name, names.PERIOD)
    unread = [np.isnan(read(some)).mean() for read in readers]
    return readers[np.argmin(unread)] if min(unread, default=1) < 0.5 else None


def numbered(column: pa.ChunkedArray) -> Array:
    """Return whole numbers, which a text file holds as text."""
    if kind_of(column.type) == "number":
        return floats(column)
    text = categories(column)
    return floats(pc.if_else(pc.match_substring_regex(text, r"^\d+$"), text, None).cast("double"))


def _compact_days(column: pa.ChunkedArray) -> Array:
    """Return the days of dates such as 20260301."""
    values = numbered(column)
    is_date = (values > 19_900_000) & (values < 21_000_000)
    digits = pa.array(np.where(is_date, values, 0).astype(np.int64)).cast(pa.string())
    return _typed_days(pc.strptime(digits, "%Y%m%d", "s", error_is_null=True))


def _epoch_days(column: pa.ChunkedArray) -> Array:
    """Return the days of seconds since 1970, or of milli-, micro- or nanoseconds."""
    seconds = numbered(column) / 1_000.0 ** np.arange(4)[:, None]
    is_unit = (seconds > _EPOCH_SECONDS[0]) & (seconds < _EPOCH_SECONDS[1])
    return np.where(is_unit.any(axis=0), np.where(is_unit, seconds, 0).sum(axis=0) / 86_400, np.nan)


def _typed_days(column: pa.ChunkedArray) -> Array:
    values, missing = numbers(column)
    return np.where(missing, np.nan, values if kind_of(column.type) == "date" else values / DAY)


def _written_days(order: str, column: pa.ChunkedArray) -> Array:
    """Return the days of text, to the hour. `order` is that of the day and the month."""
    encoded = pc.dictionary_encode(categories(column), null_encoding="encode")
    iso = pc.binary_join_element_wise(PARSERS[order](encoded.dictionary), " 00", "")
    to_the_hour = pc.replace_substring(pc.utf8_slice_codeunits(iso, 0, 13), "T", " ")
    times = pc.strptime(to_the_hour, "%Y-%m-%d %H", "s", error_is_null=True)
    return _typed_days(times)[encoded.indices.to_numpy()]

"""Times of day and pandas' periods, in types whose order both engines know."""

import json

import pyarrow as pa

from hor_spark.io.tables.casting import retyped
from hor_spark.io.tables.request import Request, Use

_PERIOD = "pandas.period"
_EXTENSION, _ABOUT = b"ARROW:extension:name", b"ARROW:extension:metadata"


def wanted_in_order(names: list[str], request: Request) -> set[str]:
    """Return the columns that are asked for as values, and not as labels."""
    uses = request.every_use(names)
    return {name for name in request.needed(names) if uses[name] in (Use.VALUE, Use.TIME)}


def with_order(table: pa.Table, request: Request) -> pa.Table:
    """Return the table with each such time as the span since midnight, and period as its start."""
    wanted = wanted_in_order(table.column_names, request)
    for place, field in enumerate(table.schema):
        column = table.column(place)
        if field.name in wanted and pa.types.is_time(field.type):
            micros = column.cast(pa.time64("us"), safe=False).cast(pa.int64())
            table = retyped(table, place, micros.cast(pa.duration("us")))
        elif field.name in wanted and (frequency := _frequency(field)):
            table = retyped(table, place, _period_starts(column, frequency))
    return table


def _frequency(field: pa.Field) -> str | None:
    """Arrow has the type only once pandas has told it of that, and else keeps it as metadata."""
    if getattr(field.type, "extension_name", None) == _PERIOD:
        return str(field.type.freq)
    metadata = field.metadata or {}
    is_period = metadata.get(_EXTENSION) == _PERIOD.encode()
    return json.loads(metadata[_ABOUT])["freq"] if is_period else None


def _period_starts(ordinals: pa.ChunkedArray, frequency: str) -> pa.Array:
    """Return each period's first day, or for periods within a day its first moment."""
    import pandas

    whole = ordinals.cast(pa.int64()).fill_null(pandas.NaT.value).to_numpy()
    starts = pandas.PeriodIndex.from_ordinals(whole, freq=frequency).to_timestamp()
    is_within_a_day = frequency.lstrip("0123456789") in ("h", "min", "s", "ms", "us", "ns")
    dtype = pa.timestamp("us") if is_within_a_day else pa.date32()
    return pa.array(starts, from_pandas=True).cast(dtype, safe=False)

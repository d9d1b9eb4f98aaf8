"""Converting times of day and pandas' periods to types that both engines can order."""

import json

import pyarrow as pa

from hor_spark.io.tables.casting import retyped
from hor_spark.io.tables.request import Request, Use

_PERIOD = "pandas.period"  # the name of pandas' Arrow extension type
_EXTENSION_NAME = b"ARROW:extension:name"  # where a field's metadata names such a type
_EXTENSION_METADATA = b"ARROW:extension:metadata"  # and where it holds the type's parameters


def wanted_in_order(names: list[str], request: Request) -> set[str]:
    """Return the columns that are asked for as values, and not as labels."""
    uses = request.every_use(names)
    return {name for name in request.needed(names) if uses[name] in (Use.VALUE, Use.TIME)}


def with_order(table: pa.Table, request: Request) -> pa.Table:
    """Convert requested times of day to durations since midnight, and periods to their starts."""
    wanted = wanted_in_order(table.column_names, request)
    for index, field in enumerate(table.schema):
        column = table.column(index)
        if field.name in wanted and pa.types.is_time(field.type):
            micros = column.cast(pa.time64("us"), safe=False).cast(pa.int64())
            table = retyped(table, index, micros.cast(pa.duration("us")))
        elif field.name in wanted and (frequency := _frequency(field)):
            table = retyped(table, index, _period_starts(column, frequency))
    return table


def _frequency(field: pa.Field) -> str | None:
    """Return the frequency of a period column, or None for any other column.

    Arrow knows the type only after pandas has registered it. Until then it is in the metadata.
    """
    if getattr(field.type, "extension_name", None) == _PERIOD:
        return str(field.type.freq)
    metadata = field.metadata or {}
    is_period = metadata.get(_EXTENSION_NAME) == _PERIOD.encode()
    return json.loads(metadata[_EXTENSION_METADATA])["freq"] if is_period else None


def _period_starts(ordinals: pa.ChunkedArray, frequency: str) -> pa.Array:
    """Return each period's first day, or for periods within a day its first moment."""
    import pandas

    integers = ordinals.cast(pa.int64()).fill_null(pandas.NaT.value).to_numpy()
    starts = pandas.PeriodIndex.from_ordinals(integers, freq=frequency).to_timestamp()
    is_within_a_day = frequency.lstrip("0123456789") in ("h", "min", "s", "ms", "us", "ns")
    dtype = pa.timestamp("us") if is_within_a_day else pa.date32()
    return pa.array(starts, from_pandas=True).cast(dtype, safe=False)

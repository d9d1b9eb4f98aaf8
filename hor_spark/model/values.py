"""How a column's values are read as a feature, the same in fitting and in scoring."""

from collections.abc import Iterable
from typing import Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hor_spark.stats.cells import Array

Kind = Literal["number", "category", "date", "timestamp", "local-timestamp", "duration"]

WIDEST = 2**63 - 1  # the largest int64


def parts_of(*entries: str) -> tuple[str, ...]:
    """Return the columns in entries such as "store^product", where ^ joins two columns."""
    return tuple(
        part.strip() if "^" in entry else part for entry in entries for part in entry.split("^")
    )


def is_text(dtype: pa.DataType) -> bool:
    return pa.types.is_string(dtype) or pa.types.is_large_string(dtype) or dtype == pa.string_view()


def is_wide_integer(dtype: pa.DataType) -> bool:
    """Return whether this is an integer type whose values may not fit in int64.

    `numbers` clips such values to ±`WIDEST`.
    """
    return dtype == pa.uint64() or (pa.types.is_decimal128(dtype) and dtype.scale == 0)


def kind_of(dtype: pa.DataType) -> Kind | None:
    """Return the kind of feature that a column of this type makes; None if it makes none."""
    types = pa.types
    if types.is_dictionary(dtype):
        inner = dtype.value_type
        return "category" if types.is_integer(inner) else kind_of(inner)
    if is_text(dtype) or types.is_boolean(dtype):
        return "category"
    if types.is_date(dtype):
        return "date"
    if types.is_timestamp(dtype):
        return "timestamp" if dtype.tz else "local-timestamp"
    if types.is_duration(dtype):
        return "duration"
    numeric = (types.is_integer, types.is_floating, types.is_decimal, types.is_null)
    return "number" if any(test(dtype) for test in numeric) else None


def plain(column: pa.Array | pa.ChunkedArray) -> pa.Array:
    """Return one contiguous array without dictionary encoding."""
    if pa.types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    if isinstance(column, pa.ChunkedArray):
        column = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    return column


def is_missing(column: pa.Array | pa.ChunkedArray) -> Array:
    """Return where a column of any type is null or NaN."""
    return plain(column).is_null(nan_is_null=True).to_numpy(zero_copy_only=False)


def any_missing(table: pa.Table, names: Iterable[str]) -> Array:
    """Return a mask of the rows in which any of these columns is null or NaN."""
    return np.any([is_missing(table[name]) for name in names], axis=0)


def categories(column: pa.Array | pa.ChunkedArray) -> pa.Array:
    """Return the column as text. Booleans become "true" and "false", as in SQL."""
    return plain(column).cast(pa.string())


def numbers(column: pa.Array | pa.ChunkedArray) -> tuple[Array, Array]:
    """Return an ordered column's values, and where they are missing (null or NaN).

    Integers, dates (days), times and durations (microseconds) come as exact int64, and the rest
    as float64.
    """
    column = plain(column)
    dtype = column.type
    if pa.types.is_date(dtype):
        column = column.cast(pa.date32()).cast(pa.int32())
    elif pa.types.is_timestamp(dtype):
        column = column.cast(pa.timestamp("us", dtype.tz), safe=False).cast(pa.int64())
    elif pa.types.is_duration(dtype):
        column = column.cast(pa.duration("us"), safe=False).cast(pa.int64())
    elif is_wide_integer(dtype):
        ends = (pa.scalar(end, pa.decimal128(38)) for end in (-WIDEST, WIDEST))
        wide = pc.max_element_wise(column.cast(pa.decimal128(38)), next(ends), skip_nulls=False)
        column = pc.min_element_wise(wide, next(ends), skip_nulls=False).cast(pa.int64())
    elif pa.types.is_decimal(dtype):
        # Through text, because Arrow's direct cast is not always the nearest double. Spark's is.
        column = column.cast(pa.string())
    if pa.types.is_integer(column.type):
        if column.null_count:
            missing = column.is_null().to_numpy(zero_copy_only=False)
            return pc.fill_null(column, 0).to_numpy().astype(np.int64), missing
        return column.to_numpy().astype(np.int64, copy=False), np.zeros(len(column), dtype=bool)
    values = column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
    return values, np.isnan(values)


def floats(column: pa.Array | pa.ChunkedArray) -> Array:
    """Return a numeric column as float64, with NaN where it is missing."""
    values, missing = numbers(
        column.cast(pa.float64(), False) if is_wide_integer(column.type) else column
    )
    return values if values.dtype.kind == "f" else np.where(missing, np.nan, values)

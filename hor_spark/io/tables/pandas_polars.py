"""Converting pandas and Polars frames to and from Arrow. Each library is imported on use."""

import re
from collections.abc import Collection
from contextlib import suppress
from typing import Any

import pyarrow as pa


def from_pandas(frame: Any, in_order: Collection[str] = ()) -> pa.Table:
    """Convert a pandas DataFrame. Periods become text, except in the columns `in_order`."""
    names = [str(name) for name in frame.columns]
    columns = [_pandas_column(frame.iloc[:, i], name in in_order) for i, name in enumerate(names)]
    return pa.table(columns, names=names)


def _pandas_column(series: Any, keeps_periods: bool) -> pa.Array:
    """Return the series as an Arrow array.

    Bands from `pd.cut`, periods, and mixed objects such as 1 and "yes" are read as text.
    """
    import pandas

    if isinstance(series.dtype, pandas.SparseDtype):
        series = series.sparse.to_dense()
    with suppress(pa.ArrowException, OverflowError, TypeError, UnicodeError):
        column = pa.array(series, from_pandas=True)
        values = column.type.value_type if pa.types.is_dictionary(column.type) else column.type
        is_period = isinstance(series.dtype, pandas.PeriodDtype)
        if not isinstance(values, pa.BaseExtensionType) or (is_period and keeps_periods):
            return column
    if isinstance(series.dtype, pandas.CategoricalDtype):
        # Converted value by value, the band (0, 10] would become (0.0, 10.0] beside a null.
        names = pa.array(map(str, series.cat.categories), pa.string())
        codes = series.cat.codes.to_numpy()
        return pa.DictionaryArray.from_arrays(pa.array(codes, mask=codes < 0), names)
    text = [str(value).encode(errors="backslashreplace") for value in series]
    return pa.array(text, pa.string(), mask=series.isna().to_numpy())


def from_polars(frame: Any) -> pa.Table:
    import polars

    frame = frame.lazy().collect()
    for name, dtype in frame.schema.items():
        if re.search(r"Int128|Object", str(dtype)):
            frame = frame.with_columns(_for_arrow(frame[name]))
    # Polars' newer text layouts are string views, which few of Arrow's functions accept.
    return frame.to_arrow(compat_level=polars.CompatLevel.oldest())


def _for_arrow(series: Any) -> Any:
    """Return a column of a type that Arrow lacks: as the widest decimal, or else as text."""
    import polars

    if series.dtype.is_integer():
        decimals = series.cast(polars.String).cast(polars.Decimal(38, 0), strict=False)
        if decimals.null_count() == series.null_count():
            return decimals
    texts = [None if value is None else str(value) for value in series.to_list()]
    return polars.Series(series.name, texts, polars.String)


def as_polars(table: pa.Table) -> Any:
    import polars

    return polars.from_arrow(table)


def with_columns(frame: Any, added: pa.Table) -> Any:
    """Return the Polars frame with the `added` columns. Its existing columns keep their types."""
    return frame.hstack(as_polars(added))

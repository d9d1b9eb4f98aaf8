"""A pandas DataFrame as an Arrow table."""

from collections.abc import Collection
from contextlib import suppress
from typing import Any

import pyarrow as pa


def from_pandas(frame: Any, in_order: Collection[str] = ()) -> pa.Table:
    """Convert a pandas DataFrame. Periods become text, except in the columns `in_order`."""
    names = [str(name) for name in frame.columns]
    columns = [_column(frame.iloc[:, i], name in in_order) for i, name in enumerate(names)]
    return pa.table(columns, names=names)


def _column(series: Any, keeps_periods: bool) -> pa.Array:
    """Return the series as an Arrow array.

    Bands from `pd.cut`, periods, and mixed objects such as 1 and "yes" are read as text.
    """
    import pandas

    if isinstance(series.dtype, pandas.SparseDtype):
        series = series.sparse.to_dense()
    with suppress(pa.ArrowException, OverflowError, TypeError):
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
    return pa.array(series.astype(str).where(series.notna(), None), pa.string(), from_pandas=True)

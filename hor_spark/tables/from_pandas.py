"""A pandas DataFrame as an Arrow table."""

from contextlib import suppress
from typing import Any

import pyarrow as pa


def from_pandas(frame: Any) -> pa.Table:
    columns = [_column(frame.iloc[:, i]) for i in range(frame.shape[1])]
    return pa.table(columns, names=[str(name) for name in frame.columns])


def _column(series: Any) -> pa.Array:
    """Return the series as an Arrow array.

    Bands from `pd.cut`, periods, and mixed objects such as 1 and "yes" are read as text.
    """
    with suppress(pa.ArrowException, OverflowError, TypeError):
        column = pa.array(series, from_pandas=True)
        values = column.type.value_type if pa.types.is_dictionary(column.type) else column.type
        if not isinstance(values, pa.BaseExtensionType):
            return column
    return pa.array(series.astype(str).where(series.notna(), None), pa.string())

"""Converting pandas and Polars frames to and from Arrow. Each library is imported on use."""

import re
from typing import Any

import pyarrow as pa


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

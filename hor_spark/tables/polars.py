"""Polars frames in and out. Polars is imported only once the user has given one of them."""

from typing import Any

import pyarrow as pa


def from_polars(frame: Any) -> pa.Table:
    import polars

    # Its newer layouts of text are views, which few of Arrow's functions take.
    return frame.lazy().collect().to_arrow(compat_level=polars.CompatLevel.oldest())


def as_polars(table: pa.Table) -> Any:
    import polars

    return polars.from_arrow(table)


def with_columns(frame: Any, added: pa.Table) -> Any:
    """Return the frame with these further columns. Its own keep their types."""
    return frame.hstack(as_polars(added))

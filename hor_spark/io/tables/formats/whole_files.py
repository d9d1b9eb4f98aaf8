"""Formats that must be read whole to find their columns: Stata, and the base for Excel."""

import io
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import BinaryIO

import pyarrow as pa

from hor_spark.errors import InputError, first_line, needing
from hor_spark.io.tables.formats.base import FileLayout, Format, with_layout
from hor_spark.io.tables.pandas_polars import from_pandas
from hor_spark.io.tables.request import Request

_MAX_FILE_BYTES = 256 << 20  # on Spark, since the driver reads the whole file to find its layout


class ReadWhole(Format):
    """A format that can only be read whole."""

    def layout(self, stream: BinaryIO, name: str, request: Request, max_bytes: int) -> FileLayout:
        if stream.seek(0, io.SEEK_END) > _MAX_FILE_BYTES:
            raise InputError(
                f"On Spark, a file like {name} may have {_MAX_FILE_BYTES >> 20} MB. Save it as "
                "Parquet, or set engine='local'."
            )
        stream.seek(0)
        return self.read(stream, name, request)[1]

    @contextmanager
    def asking_its_library(self, name: str) -> Iterator[None]:
        """Turn a missing library, or any error that it raises, into an `InputError`."""
        with needing("excel", name):
            try:
                yield
            except (ImportError, InputError):
                raise
            except Exception as error:  # each library has errors of its own
                raise InputError(
                    f"{name} is no {self.name} file, or a damaged one: {first_line(error)}"
                ) from None


class Stata(ReadWhole):
    """Stata's .dta. A column whose values all have distinct labels is read as those labels."""

    name, endings, magic = "Stata", (".dta",), (b"<stata_dta>",)

    def read(self, stream: BinaryIO, name: str, request: Request) -> tuple[pa.Table, FileLayout]:
        import pandas as pd

        content = stream.read()
        with self.asking_its_library(name):
            frame = pd.read_stata(io.BytesIO(content), convert_categoricals=False)

        def with_labels(columns: list[str]) -> Iterator[tuple[str, pd.Series]]:
            """Yield the labelled columns.

            pandas refuses them all if one column repeats a label, so bisect to leave that one out.
            """
            with suppress(ValueError):
                labelled = pd.read_stata(io.BytesIO(content), columns=columns)
                yield from labelled.select_dtypes("category").items()
                return
            if half := len(columns) // 2:
                yield from with_labels(columns[:half])
                yield from with_labels(columns[half:])

        for column, labels in with_labels(list(frame)):
            if labels.cat.categories.inferred_type == "string":
                frame[column] = labels.astype(object)
        return with_layout(from_pandas(frame.replace({"": None})))

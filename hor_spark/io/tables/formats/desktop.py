"""Files of which only the whole tells the columns: Stata's, and the base of workbooks."""

import io
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import BinaryIO

import pyarrow as pa

from hor_spark.errors import InputError, first_line, needing
from hor_spark.io.tables.formats.base import Format, Layout, with_layout
from hor_spark.io.tables.from_pandas import from_pandas
from hor_spark.io.tables.request import Request

_MOST_BYTES = 256 << 20


class ReadWhole(Format):
    def layout(self, stream: BinaryIO, name: str, request: Request, most: int) -> Layout:
        if stream.seek(0, io.SEEK_END) > _MOST_BYTES:
            raise InputError(
                f"On Spark, a file like {name} may have {_MOST_BYTES >> 20} MB. Save it as "
                "Parquet, or set engine='local'."
            )
        stream.seek(0)
        return self.read(stream, name, request)[1]

    @contextmanager
    def asking_its_library(self, name: str) -> Iterator[None]:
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
    """A column whose values all have labels, no two the same, is read as those."""

    name, endings, magic = "Stata", (".dta",), (b"<stata_dta>",)

    def read(self, stream: BinaryIO, name: str, request: Request) -> tuple[pa.Table, Layout]:
        import pandas as pd

        content = stream.read()
        with self.asking_its_library(name):
            frame = pd.read_stata(io.BytesIO(content), convert_categoricals=False)

        def with_labels(columns: list[str]) -> Iterator[tuple[str, pd.Series]]:
            """pandas refuses all of them if one repeats a label, so halve them to find that one."""
            with suppress(ValueError):
                read = pd.read_stata(io.BytesIO(content), columns=columns)
                yield from read.select_dtypes("category").items()
                return
            if half := len(columns) // 2:
                yield from with_labels(columns[:half])
                yield from with_labels(columns[half:])

        for column, labels in with_labels(list(frame)):
            if labels.cat.categories.inferred_type == "string":
                frame[column] = labels.astype(object)
        return with_layout(from_pandas(frame.replace({"": None})))

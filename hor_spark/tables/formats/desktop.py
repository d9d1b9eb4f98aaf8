"""Excel and Stata files, through pandas. Only the whole of one tells its columns."""

import io
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import BinaryIO

import pyarrow as pa

from hor_spark.errors import InputError, first_line, listing, needing
from hor_spark.tables.formats.base import Format, Layout, with_layout
from hor_spark.tables.formats.delimited import Csv
from hor_spark.tables.from_pandas import from_pandas
from hor_spark.tables.request import Request, respelled

_MOST_BYTES = 256 << 20


class _ReadWhole(Format):
    def layout(self, stream: BinaryIO, name: str, request: Request, most: int) -> Layout:
        if stream.seek(0, io.SEEK_END) > _MOST_BYTES:
            raise InputError(
                f"On Spark, a file like {name} may have {_MOST_BYTES >> 20} MB. Save it as "
                "Parquet, or set engine='local'."
            )
        stream.seek(0)
        return self.read(stream, name, request)[1]

    @contextmanager
    def _through_pandas(self, name: str) -> Iterator[None]:
        with needing("excel", name):
            try:
                yield
            except ImportError:
                raise
            except Exception as error:  # each of pandas' readers has errors of its own
                raise InputError(
                    f"{name} is no {self.name} file, or a damaged one: {first_line(error)}"
                ) from None


class Excel(_ReadWhole):
    """The first sheet that has the columns asked for, read like the CSV file saved from it."""

    name, endings, is_text = "workbook", (".xlsx", ".xlsm", ".xls"), True

    def read(self, stream: BinaryIO, name: str, request: Request) -> tuple[pa.Table, Layout]:
        import pandas as pd

        with self._through_pandas(name):
            sheets = pd.read_excel(stream, None, header=None, dtype=str, na_filter=False)
        request = request.with_encoding("utf-8")
        found, faults = {}, []
        for title, cells in sheets.items():
            days = cells.replace(r"^(\d{4}-\d\d-\d\d) 00:00:00$", r"\1", regex=True)
            text = io.BytesIO(days.to_csv(index=False, header=False).encode())
            try:
                found[title] = Csv().read(text, f"{name} (sheet {title!r})", request)
            except InputError as fault:
                faults.append(fault)
        if not found:
            raise faults[0]
        held = {
            title: len(request.uses.keys() & respelled(table.column_names, request.uses))
            for title, (table, _) in found.items()
        }
        first, *others = (title for title in held if held[title] == max(held.values()))
        table, layout = found[first]
        remark = {
            "sheet": f"Of {name}, only the sheet {first!r} is read, and not {listing(others)}."
        }
        return table, replace(layout, remarks={**layout.remarks, **(remark if others else {})})


class Stata(_ReadWhole):
    """Values that all have labels are read as those."""

    name, endings, magic = "Stata", (".dta",), (b"<stata_dta>",)

    def read(self, stream: BinaryIO, name: str, request: Request) -> tuple[pa.Table, Layout]:
        import pandas as pd

        content = stream.read()
        with self._through_pandas(name):
            frame = pd.read_stata(io.BytesIO(content), convert_categoricals=False)
        with suppress(ValueError):  # pandas refuses labels that repeat
            labelled = pd.read_stata(io.BytesIO(content)).select_dtypes("category")
            for column, labels in labelled.items():
                if labels.cat.categories.inferred_type == "string":
                    frame[column] = labels.astype(object)
        return with_layout(from_pandas(frame.replace({"": None})))

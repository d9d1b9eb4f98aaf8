"""The careful CSV reader: slower than Arrow's and Spark's, but it takes any layout.

Both engines use it for irregular files, so they cannot differ on them.
"""

import csv
import io
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import BinaryIO

import pyarrow as pa

from hor_spark.errors import InputError, listing
from hor_spark.storage.places import without_secrets
from hor_spark.tables.csv_layout import CsvLayout, layout_of, records
from hor_spark.tables.files import reading, unpacked

_BATCH_CELLS, _SAMPLE_BYTES = 500_000, 16 << 20


def text_batches(stream: BinaryIO, name: str, layout: CsvLayout) -> Iterator[pa.RecordBatch]:
    """Yield every column as trimmed text, with null for empty. Empty rows are no rows."""
    rows, width = _rows(stream, name, layout), len(layout.names)
    while some := list(islice(rows, _BATCH_CELLS // width + 1)):
        columns = [pa.array(column, pa.string()) for column in zip(*some, strict=True)]
        yield pa.record_batch(columns, names=list(layout.names))


def _rows(stream: BinaryIO, name: str, layout: CsvLayout) -> Iterator[list[str | None]]:
    width, line = len(layout.names), layout.title_lines + 1
    header: list[str | None] = []
    with reading(name):
        text = io.TextIOWrapper(unpacked(stream, name), layout.encoding, newline=None)
        reader = records(islice(text, layout.title_lines, None), layout.separator)
        try:
            for row in reader:
                cells = [cell.strip(" ") or None for cell in row]
                header = header or cells
                if any(cells) and cells != header:  # joined files repeat their header
                    if len(cells) < width or any(cells[width:]):
                        raise InputError(
                            f"{name}, line {line}, has {len(cells)} fields where the header has "
                            f"{width}: {layout.separator.join(row)[:200]!r}."
                        )
                    yield cells[:width]
                line = layout.title_lines + reader.line_num + 1
        except csv.Error as error:
            raise InputError(
                f"{name}, line {line}, has a stray or unclosed quote ({error})."
            ) from None
        except UnicodeError:
            raise InputError(
                f"{name} is not valid {layout.encoding.removesuffix('-sig')} text after line "
                f"{line - 1}. Name its encoding with the option encoding, such as 'windows-1252'."
            ) from None


def on_executors(
    names: Sequence[str], encoding: str | None, files: Iterable[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    """Yield the rows of files, given by URI and bytes: the columns `names`, and then the URI."""
    for uri, content in (file for batch in files for file in zip(*batch.columns, strict=True)):
        name = without_secrets(uri.as_py())
        with reading(name):
            sample = unpacked(pa.BufferReader(content.as_buffer()), name).read(_SAMPLE_BYTES + 1)
        layout = layout_of(sample, name, encoding, len(sample) <= _SAMPLE_BYTES)
        places = {own.lower(): place for place, own in enumerate(layout.names)}
        if odd := sorted(places.keys() ^ {wanted.lower() for wanted in names}):
            raise InputError(f"{name} differs from the other files in the columns {listing(odd)}.")
        for batch in text_batches(pa.BufferReader(content.as_buffer()), name, layout):
            columns = [batch.column(places[wanted.lower()]) for wanted in names]
            columns.append(pa.repeat(uri.cast(pa.string()), batch.num_rows))
            yield pa.record_batch(columns, names=[f"c{i}" for i in range(len(columns))])

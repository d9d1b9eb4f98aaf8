"""CSV and its kin. Every column is text without the spaces around it, and null where empty."""

import csv
import re
from dataclasses import replace
from functools import reduce
from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hor_spark.errors import InputError
from hor_spark.tables.formats.base import Format, Layout
from hor_spark.tables.formats.header import Header, find_header
from hor_spark.tables.request import Request
from hor_spark.tables.spelled import decimal_mark
from hor_spark.tables.streams import as_utf8, packing_of, unpacked

_QUOTED = rb'"(?:[^"]++|"")*+"'
_ROW_NAMES = (
    " If the rows start with row names, as R writes them, give those a name in the header, or "
    "write with row.names = FALSE."
)


class Csv(Format):
    name, endings, is_text = "csv", (".csv", ".tsv", ".tab", ".txt"), True

    def read(self, stream: BinaryIO, name: str, request: Request) -> tuple[pa.Table, Layout]:
        text, encoding = as_utf8(unpacked(stream, name), name, request.options.encoding)
        header = find_header(text, name, request)
        return _table(text, header, name), _layout(header, name, encoding, request)

    def layout(self, stream: BinaryIO, name: str, request: Request, most: int) -> Layout:
        sample = unpacked(stream, name, most)
        text, encoding = as_utf8(sample, name, request.options.encoding)
        header, is_whole = find_header(text, name, request), len(sample) < most // 2
        layout = replace(_layout(header, name, encoding, request), is_whole=is_whole)
        mark, lines = header.separator.encode(), text.split(b"\n")
        # One task reads a file with quotes either way, so there Spark's reader only saves memory.
        if quoted := b'"' in text:
            is_plain = not is_whole and _unpadded(text, mark) == text
        else:
            widths = {line.count(mark) + 1 for line in lines[: None if is_whole else -1] if line}
            is_plain = widths == {len(header.names)}
        is_plain &= lines.count(lines[0]) == 1 or not header.start  # joined files repeat it
        is_plain &= mark == b"\t" or b"\t" not in text  # Spark would trim tabs
        if (
            not is_plain
            or header.above
            or not encoding.startswith("utf-8")
            or packing_of(name) == "zstd"
        ):
            return layout
        options = {"sep": header.separator, "multiLine": quoted, "header": header.start > 0}
        return replace(layout, on_spark={key: str(value) for key, value in options.items()})


def _layout(header: Header, name: str, encoding: str, request: Request) -> Layout:
    cells = pa.array({cell for row in header.rows for cell in row[:200]}, pa.string())
    remarks = {}
    if header.above:
        remarks["title"] = f"The header of {name} is in line {header.above + 1}."
    if encoding == "cp1252" and not request.options.encoding:
        remarks["encoding"] = f"{name} is not UTF-8, and is read as Windows-1252. See encoding."
    return Layout(
        pa.schema(dict.fromkeys(header.names, pa.string())),
        decimal=decimal_mark(cells),
        point_is_likely=header.separator != ";",
        encoding=encoding,
        remarks=remarks,
    )


def _unpadded(text: bytes, mark: bytes) -> bytes:
    """Return the text without spaces before opening quotes, which Arrow would not see."""
    is_padded = b' "' in text and any(before + b' "' in text for before in (mark, b" ", b"\n"))
    opening = rb"(?<![^%b\n]) *+(%b)" % (re.escape(mark), _QUOTED)
    return re.sub(opening, rb"\1", text) if is_padded or text.startswith(b" ") else text


def _trimmed(column: pa.ChunkedArray) -> pa.ChunkedArray:
    if not any(pc.any(at(column, " ")).as_py() for at in (pc.starts_with, pc.ends_with)):
        return column
    column = pc.ascii_trim(column, " ")
    return pc.if_else(pc.equal(column, ""), None, column)


def _table(text: bytes, header: Header, name: str) -> pa.Table:
    from pyarrow import csv as arrow

    separator, names, odd = header.separator, header.names, list[Any]()
    body = _unpadded(text[header.start :], separator.encode()) or b"\n"

    def fault(place: int, what: str) -> InputError:
        line = text.count(b"\n", 0, header.start) + body.count(b"\n", 0, place) + 1
        return InputError(f"{name}, line {line}, {what}")

    # An unclosed quote would swallow the rows below it, and Arrow would not say.
    inner = rb"[^%b\n]" % re.escape(separator.encode())
    sound = rb'(?:[^"]*+(?:(?<=%b)"|%b *+(?!%b)))*+[^"]*+' % (inner, _QUOTED, inner)
    if b'"' in body and (found := re.match(sound, body)) and found.end() < len(body):
        raise fault(found.end(), "has a stray or unclosed quote.")

    def set_aside(row: Any) -> str:
        odd.append(row)
        return "skip"

    table = arrow.read_csv(
        pa.BufferReader(body),
        arrow.ReadOptions(column_names=names, use_threads=False, block_size=16 << 20),
        arrow.ParseOptions(
            delimiter=separator, newlines_in_values=b'"' in body, invalid_row_handler=set_aside
        ),
        arrow.ConvertOptions(
            column_types=dict.fromkeys(names, pa.string()),
            null_values=[""],
            strings_can_be_null=True,
        ),
    )
    # A row of another width is sound if it is empty, or only ends in further separators.
    rows = list(csv.reader((row.text for row in odd), delimiter=separator))
    for row, cells in zip(odd, rows, strict=True):
        if "".join(cells[len(names) :] if len(cells) > len(names) else cells).strip():
            place = (b"\n" + body + b"\n").find(f"\n{row.text}\n".encode())
            hint = _ROW_NAMES if len(cells) == len(names) + 1 and not len(table) else ""
            counts = f"{len(cells)} fields for {len(names)} names"
            raise fault(place, f"has {counts}: {row.text[:200]!r}.{hint}")
    if odd:
        mended = [
            dict(zip(names, (cell or None for cell in cells), strict=False)) for cells in rows
        ]
        places = np.array([row.number - 1 for row in odd]) - np.arange(len(odd))
        order = np.insert(np.arange(len(table)), places, len(table) + np.arange(len(odd)))
        table = pa.concat_tables([table, pa.Table.from_pylist(mended, table.schema)]).take(order)
    columns = [_trimmed(column) if b" " in body else column for column in table.columns]
    # Empty rows are no rows, and neither is the header where joined files repeat it.
    is_data = (pc.not_equal(column, name) for column, name in zip(columns, names, strict=True))
    kept = pc.fill_null(reduce(pc.or_kleene, is_data), len(names) == 1)  # pandas' null is ""
    table = pa.table(columns, names)
    return table if pc.all(kept).as_py() else table.filter(kept)

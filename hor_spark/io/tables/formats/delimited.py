"""CSV and other delimited text. Every column is read as trimmed text, and null where empty."""

import csv
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import reduce
from itertools import chain
from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hor_spark.errors import InputError
from hor_spark.io.storage.paths import StoragePath
from hor_spark.io.tables import streams
from hor_spark.io.tables.formats.base import PIECE_BYTES, Extent, FileLayout, Format, HasTotalsError
from hor_spark.io.tables.formats.footers import LAST_ROWS, footer_remark, footer_start
from hor_spark.io.tables.formats.header import Header, find_header
from hor_spark.io.tables.formats.totals import may_have_totals, total_rows, totals_remark
from hor_spark.io.tables.request import Request, respelled
from hor_spark.io.tables.spelled import decimal_mark
from hor_spark.io.tables.streams import END_BYTES, as_utf8, compression_of, decompressed

_QUOTED = rb'"(?:[^"]++|"")*+"'  # a quoted field, in which "" is one quote
# The hint for a file whose rows have one more field than its header.
_ROW_NAMES = (
    " If the rows start with row names, as R writes them, give those a name in the header, or "
    "write with row.names = FALSE."
)
# A quote that is still open after so much text is taken as unclosed.
_MAX_BUFFER_BYTES = 8 * PIECE_BYTES


class _QuoteError(InputError):
    """A quote is stray or unclosed. In a piece of a file, the next piece may close it."""


class Csv(Format):
    name, endings, is_text = "csv", (".csv", ".tsv", ".tab", ".txt"), True

    def read(self, stream: BinaryIO, name: str, request: Request) -> tuple[pa.Table, FileLayout]:
        text, encoding = as_utf8(decompressed(stream, name), name, request.options.encoding)
        header = find_header(text, name, request)
        table, remarks = _parse_body(text[header.start :], header, name, _lines_above(text, header))
        layout = _layout(header, name, encoding, request)
        return table, replace(layout, remarks={**layout.remarks, **remarks})

    def pieces(self, file: StoragePath, request: Request) -> Iterator[tuple[pa.Table, FileLayout]]:
        name, encoding = str(file), streams.encoding_of_file(file, request.options.encoding)
        blocks = (block.encode() for block in streams.text_blocks(file, encoding, PIECE_BYTES))
        start = next(blocks) + next(blocks, b"")
        header = find_header(start, name, request)
        layout, above = _layout(header, name, encoding, request), _lines_above(start, header)
        rows = chain([start[header.start :]], blocks)
        for index, (table, remarks) in enumerate(_in_pieces(rows, header, name, above)):
            if not index:
                first = table[:1]
            if remarks is None:
                yield table, layout
            elif index and may_have_totals(pa.concat_tables([first, table]), is_in_memory=False):
                raise HasTotalsError
            else:
                table, on_totals = (table, {}) if index else _without_totals(table, name)
                yield table, replace(layout, remarks={**layout.remarks, **remarks, **on_totals})

    def extent(self, file: StoragePath, size: int) -> Extent:
        start, text_size = streams.text_extent(file, size)
        lines = max(start.count(b"\n"), start.count(b"\r"))
        return Extent(lines * text_size // max(len(start), 1), 2 * text_size)

    def find_value(
        self, file: StoragePath, request: Request, column: str, value: str
    ) -> str | None:
        encoding = streams.encoding_of_file(file, request.options.encoding)
        start = next(streams.text_blocks(file, encoding))
        header = find_header(start.encode(), str(file), request)
        if column not in (names := respelled(header.names, [column])):
            return None
        lines, index = streams.lines(streams.text_blocks(file, encoding)), names.index(column)
        reader = csv.reader(lines, delimiter=header.separator, skipinitialspace=True)
        line_numbers = (
            reader.line_num for row in reader if row[index:] and row[index].strip() == value
        )
        return next((f"line {line}" for line in line_numbers), None)

    def layout(self, stream: BinaryIO, name: str, request: Request, max_bytes: int) -> FileLayout:
        sample = decompressed(stream, name, max_bytes)
        text, encoding = as_utf8(sample, name, request.options.encoding)
        header, is_whole = find_header(text, name, request), len(sample) < max_bytes // 2
        layout = replace(_layout(header, name, encoding, request), is_whole=is_whole)
        if is_whole or not compression_of(name):
            end = text[header.start :] if is_whole else streams.last_lines(stream, encoding)
            if remarks := _remarks_on_end(end, header, name, is_whole):
                return replace(layout, remarks={**layout.remarks, **remarks})
        separator, lines = header.separator.encode(), text.split(b"\n")
        # Spark cannot split a file with quotes into tasks, so its reader then only saves memory.
        if quoted := b'"' in text:
            is_plain = not is_whole and _unpadded(text, separator) == text
        else:
            widths = {
                line.count(separator) + 1 for line in lines[: None if is_whole else -1] if line
            }
            is_plain = widths == {len(header.names)}
        # Concatenated files repeat the header.
        is_plain &= lines.count(lines[0]) == 1 or not header.start
        is_plain &= separator == b"\t" or b"\t" not in text  # Spark would trim tabs
        if (
            not is_plain
            or header.above
            or not encoding.startswith("utf-8")
            or compression_of(name) == "zstd"
        ):
            return layout
        options = {"sep": header.separator, "multiLine": quoted, "header": header.start > 0}
        return replace(layout, on_spark={key: str(value) for key, value in options.items()})


def _lines_above(text: bytes, header: Header) -> int:
    return text.count(b"\n", 0, header.start)


def _last_rows(body: bytes, separator: str) -> tuple[list[list[str]], list[int]]:
    """Return the last rows of some text, and for each the bytes from its start to the end."""
    lines = body[-END_BYTES:].splitlines(keepends=True)[len(body) > END_BYTES :]
    # A quoted field can span lines. Count quotes from the end to find a line that starts a row.
    is_inside = np.cumsum([line.count(b'"') for line in lines[::-1]])[::-1] % 2
    lines = lines[
        next((n for n in range(len(lines))[-LAST_ROWS:] if not is_inside[n]), len(lines)) :
    ]
    sizes = np.cumsum([len(line) for line in lines[::-1]])[::-1].tolist()
    reader = csv.reader(map(bytes.decode, lines), delimiter=separator, skipinitialspace=True)
    rows = [([cell.strip() for cell in row], reader.line_num) for row in reader]
    return [row for row, _ in rows], [sizes[line] for line in [0, *(end for _, end in rows)][:-1]]


def _without_footer(body: bytes, header: Header, name: str) -> tuple[bytes, dict[str, str]]:
    rows, sizes = _last_rows(body, header.separator)
    if (start := footer_start(rows)) is None:
        return body, {}
    return body[: -sizes[start]], footer_remark(name, rows[start:])


def _without_totals(table: pa.Table, name: str) -> tuple[pa.Table, dict[str, str]]:
    if not (is_total := total_rows(table, name)).any():
        return table, {}
    return table.filter(~is_total), totals_remark(name, table.filter(is_total))


def _parse_body(
    body: bytes, header: Header, name: str, above: int
) -> tuple[pa.Table, dict[str, str]]:
    """Parse all the text below a header. Return its rows, and remarks on a footer or totals."""
    body, on_footer = _without_footer(body, header, name)
    table, on_totals = _without_totals(_parse_rows(body, header, name, above), name)
    return table, on_footer | on_totals


def _remarks_on_end(end: bytes, header: Header, name: str, is_whole: bool) -> dict[str, str]:
    """Return remarks if a file has a footer or totals, which only our reader leaves out."""
    body, on_footer = _without_footer(end, header, name)
    width, rows = len(header.names), _last_rows(body, header.separator)[0]
    first = [] if is_whole and len(rows) < LAST_ROWS // 2 else header.rows[bool(header.start) :][:1]
    cells = [(row + [""] * width)[:width] for row in (*first, *rows) if any(row)]
    columns = [pa.array([row[n] or None for row in cells], pa.string()) for n in range(width)]
    if not may_have_totals(pa.table(columns, header.names), is_whole):
        return on_footer
    if is_whole:
        return _parse_body(end, header, name, header.above + bool(header.start))[1]
    return on_footer | {
        "totals": f"{name} seems to have rows of totals. Any that it has are left out."
    }


def _in_pieces(
    blocks: Iterable[bytes], header: Header, name: str, above: int
) -> Iterator[tuple[pa.Table, dict[str, str] | None]]:
    """Yield the rows below a header in pieces. The last has a dict of remarks, the others None."""
    buffer = b""
    for block in blocks:
        if len(buffer) >= PIECE_BYTES + END_BYTES and (end := _end_of_a_row(buffer[:-END_BYTES])):
            try:
                yield _parse_rows(buffer[:end], header, name, above), None
            except _QuoteError:
                if len(buffer) > _MAX_BUFFER_BYTES:
                    raise
            else:
                above, buffer = above + buffer.count(b"\n", 0, end), buffer[end:]
        buffer += block
    body, remarks = _without_footer(buffer, header, name)
    yield _parse_rows(body, header, name, above), remarks


def _end_of_a_row(text: bytes) -> int:
    """Return the end of the last line that seems to close all quotes, or else of the last line."""
    last = end = text.rfind(b"\n") + 1
    quotes = text.count(b'"', 0, end)
    while quotes % 2 and end > max(last - END_BYTES, 0):
        start = text.rfind(b"\n", 0, end - 1) + 1
        quotes, end = quotes - text.count(b'"', start, end), start
    return last if quotes % 2 else end


def _layout(header: Header, name: str, encoding: str, request: Request) -> FileLayout:
    cells = pa.array({cell for row in header.rows for cell in row[:200]}, pa.string())
    remarks = {}
    if header.above:
        remarks["title"] = f"The header of {name} is in line {header.above + 1}."
    if encoding == "cp1252" and not request.options.encoding:
        remarks["encoding"] = f"{name} is not UTF-8, and is read as Windows-1252. See encoding."
    return FileLayout(
        pa.schema(dict.fromkeys(header.names, pa.string())),
        decimal=decimal_mark(cells),
        point_is_likely=header.separator != ";",
        encoding=encoding,
        remarks=remarks,
    )


def _unpadded(text: bytes, separator: bytes) -> bytes:
    """Return the text without spaces before opening quotes, which Arrow would not see."""
    is_padded = b' "' in text and any(before + b' "' in text for before in (separator, b" ", b"\n"))
    opening = rb"(?<![^%b\n]) *+(%b)" % (re.escape(separator), _QUOTED)
    return re.sub(opening, rb"\1", text) if is_padded or text.startswith(b" ") else text


def _trimmed(column: pa.ChunkedArray) -> pa.ChunkedArray:
    if not any(pc.any(at(column, " ")).as_py() for at in (pc.starts_with, pc.ends_with)):
        return column
    column = pc.ascii_trim(column, " ")
    return pc.if_else(pc.equal(column, ""), None, column)


def _parse_rows(text: bytes, header: Header, name: str, above: int) -> pa.Table:
    """Parse CSV text into a table. `above` is the number of lines before it in its file."""
    from pyarrow import csv as arrow

    separator, names, ragged = header.separator, header.names, list[Any]()
    body = _unpadded(text, separator.encode()) or b"\n"

    def location(offset: int) -> str:
        line = above + body.count(b"\n", 0, offset) + 1
        return f"{name}, line {line},"

    # An unclosed quote would swallow the rows below it without any error from Arrow.
    inner = rb"[^%b\n]" % re.escape(separator.encode())
    well_quoted = rb'(?:[^"]*+(?:(?<=%b)"|%b *+(?!%b)))*+[^"]*+' % (inner, _QUOTED, inner)
    if b'"' in body and (match := re.match(well_quoted, body)) and match.end() < len(body):
        raise _QuoteError(f"{location(match.end())} has a stray or unclosed quote.")

    def set_aside(row: Any) -> str:
        ragged.append(row)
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
    # A row of another width is accepted if it is empty, or only has extra separators at its end.
    rows = list(csv.reader((row.text for row in ragged), delimiter=separator))
    for row, cells in zip(ragged, rows, strict=True):
        if "".join(cells[len(names) :] if len(cells) > len(names) else cells).strip():
            offset = (b"\n" + body + b"\n").find(f"\n{row.text}\n".encode())
            hint = _ROW_NAMES if len(cells) == len(names) + 1 and not len(table) else ""
            counts = f"{len(cells)} fields for {len(names)} names"
            raise InputError(f"{location(offset)} has {counts}: {row.text[:200]!r}.{hint}")
    if ragged:
        mended = [
            dict(zip(names, (cell or None for cell in cells), strict=False)) for cells in rows
        ]
        positions = np.array([row.number - 1 for row in ragged]) - np.arange(len(ragged))
        order = np.insert(np.arange(len(table)), positions, len(table) + np.arange(len(ragged)))
        table = pa.concat_tables([table, pa.Table.from_pylist(mended, table.schema)]).take(order)
    columns = [_trimmed(column) if b" " in body else column for column in table.columns]
    # Drop empty rows, and the header where concatenated files repeat it.
    is_data = (pc.not_equal(column, name) for column, name in zip(columns, names, strict=True))
    is_kept = pc.fill_null(reduce(pc.or_kleene, is_data), len(names) == 1)  # pandas' null is ""
    table = pa.table(columns, names)
    return table if pc.all(is_kept).as_py() else table.filter(is_kept)

"""JSON Lines, and arrays of objects.

Columns stand in the order of their names, and mixed types are text, as in Spark.
"""

import json
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import chain, islice
from typing import Any, BinaryIO

import pyarrow as pa

from hor_spark.errors import InputError
from hor_spark.io.storage.paths import StoragePath
from hor_spark.io.tables import streams
from hor_spark.io.tables.formats.base import PIECE_BYTES, Extent, FileLayout, Format, with_layout
from hor_spark.io.tables.request import Request, folded
from hor_spark.io.tables.streams import as_utf8, decompressed

_Row = tuple[int, dict[str, object]]  # an object and its line number
_BETWEEN = re.compile(r"[\s,\[\]]*")  # what separates the objects of an array
_PIECE_VALUES = 250_000  # in one piece. As Python objects they take about 100 bytes each.


class JsonLines(Format):
    name, endings, magic = "json", (".json", ".jsonl", ".ndjson"), (b"{", b"\xef\xbb\xbf{")
    is_text = is_sparse = True

    def read(self, stream: BinaryIO, name: str, request: Request) -> tuple[pa.Table, FileLayout]:
        text = as_utf8(decompressed(stream, name), name, None)[0].decode()
        return with_layout(_table(_objects([text], name)))

    def pieces(self, file: StoragePath, request: Request) -> Iterator[tuple[pa.Table, FileLayout]]:
        rows = _in_file(file)
        first = list(islice(rows, 100))
        count = 1 + _PIECE_VALUES * 20 * len(first) // (len(repr(first)) + 1)
        piece = [*first, *islice(rows, count)]
        yield with_layout(_table(piece))
        while piece := list(islice(rows, count)):
            yield with_layout(_table(piece))

    def extent(self, file: StoragePath, size: int) -> Extent:
        start, text_size = streams.text_extent(file, size)
        rows = len(re.findall(rb"}\s*,?\s*{", start)) * text_size // max(len(start), 1)
        return Extent(rows, 3 * text_size)  # parsing goes through Python objects

    def find_value(
        self, file: StoragePath, request: Request, column: str, value: str
    ) -> str | None:
        for line, row in _in_file(file):
            if any(cell == value and folded(name) == folded(column) for name, cell in row.items()):
                return f"line {line}"
        return None

    def layout(self, stream: BinaryIO, name: str, request: Request, max_bytes: int) -> FileLayout:
        """Return only the column names of the first rows. Spark finds the rest, and the types."""
        sample = decompressed(stream, name, max_bytes := min(max_bytes, 1 << 18))
        is_whole, (content, encoding) = len(sample) < max_bytes // 2, as_utf8(sample, name, None)
        if not encoding.startswith("utf-8"):
            raise InputError(f"{name} is {encoding} text, and Spark takes JSON as UTF-8 only.")
        text = content.decode().lstrip()
        is_one_array = text.startswith("[") and not text.partition("\n")[0].rstrip().endswith("]")
        rows = _objects([content.decode()], name, is_whole)
        schema = pa.schema(
            dict.fromkeys(sorted({column for _, row in rows for column in row}), pa.null())
        )
        on_spark = {"multiLine": "true"} if is_one_array else {}
        return FileLayout(schema, on_spark=on_spark, is_whole=is_whole)


def _in_file(file: StoragePath) -> Iterator[_Row]:
    blocks = streams.text_blocks(file, streams.encoding_of_file(file, None))
    return _objects(blocks, str(file))


def _objects(blocks: Iterable[str], name: str, is_whole: bool = True) -> Iterator[_Row]:
    """Yield the objects in a text. Unless it `is_whole`, the last one may be cut off."""
    blocks = iter(blocks)
    first = next(blocks)
    read = _of_array if re.match(r"\s*\[", first) else _of_lines
    return read(chain([first], blocks), name, is_whole)


def _of_lines(blocks: Iterable[str], name: str, is_whole: bool) -> Iterator[_Row]:
    for number, line in enumerate(streams.lines(blocks), 1):
        parsed = None
        with suppress(ValueError, RecursionError):
            parsed = json.loads(line.strip() or "[]")
        for row in parsed if isinstance(parsed, list) else [parsed]:
            if isinstance(row, dict):
                yield number, row
            elif is_whole or line.endswith("\n"):
                raise _no_object(name, number, line)


def _of_array(blocks: Iterable[str], name: str, is_whole: bool) -> Iterator[_Row]:
    decoder, text, line, depth = json.JSONDecoder(), "", 1, 0
    for block in blocks:
        text, offset = text + block, 0
        while gap := _BETWEEN.match(text, offset):
            line, offset = line + gap[0].count("\n"), gap.end()
            depth += gap[0].count("[") - gap[0].count("]")
            try:
                row, end = decoder.raw_decode(text, offset)
            except (ValueError, RecursionError):
                break  # the next block may complete it
            if not isinstance(row, dict):
                raise _no_object(name, line, text[offset:end])
            yield line, row
            line, offset = line + text.count("\n", offset, end), end
        if len(text := text[offset:]) > 8 * PIECE_BYTES:
            break
    if is_whole and text:
        raise _no_object(name, line, text)
    if is_whole and depth:
        raise InputError(f"{name} is cut off: its array does not end.")


def _no_object(name: str, line: int, text: str) -> InputError:
    return InputError(
        f"{name}, line {line}, is not a JSON object: {text[:100].rstrip()!r}. A file has one "
        "object on each line, or is one array of objects."
    )


def _table(numbered: Iterable[_Row]) -> pa.Table:
    rows = [row for _, row in numbered]
    names = sorted({column for row in rows for column in row})
    return pa.table({name: _column([row.get(name) for row in rows]) for name in names})


def _column(values: list[Any]) -> pa.Array:
    with suppress(pa.ArrowException, OverflowError):
        if not {bool, float} <= set(map(type, values)):
            return pa.array(values)
    texts = [v if v is None or isinstance(v, str) else json.dumps(v) for v in values]
    return pa.array(texts, pa.string())

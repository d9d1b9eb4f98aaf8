"""JSON Lines. Columns stand in the order of their names, and mixed types are text, as in Spark."""

import json
from contextlib import suppress
from typing import Any, BinaryIO

import pyarrow as pa

from hor_spark.errors import InputError
from hor_spark.tables.formats.base import Format, Layout, with_layout
from hor_spark.tables.request import Request
from hor_spark.tables.streams import as_utf8, unpacked


class JsonLines(Format):
    name, endings, magic = "json", (".json", ".jsonl", ".ndjson"), (b"{", b"\xef\xbb\xbf{")
    is_text = is_sparse = True

    def read(self, stream: BinaryIO, name: str, request: Request) -> tuple[pa.Table, Layout]:
        rows = _objects(unpacked(stream, name), name, None)
        names = sorted({own for row in rows for own in row})
        return with_layout(pa.table({n: _column([row.get(n) for row in rows]) for n in names}))

    def layout(self, stream: BinaryIO, name: str, request: Request, most: int) -> Layout:
        """Return only the names of the first rows. Spark finds the rest, and the types."""
        sample = unpacked(stream, name, most := min(most, 1 << 18))
        is_whole = len(sample) < most // 2
        if not (encoding := as_utf8(sample, name, None)[1]).startswith("utf-8"):
            raise InputError(f"{name} is {encoding} text, and Spark takes JSON as UTF-8 only.")
        names = sorted(
            {own for row in _objects(sample, name, None if is_whole else -1) for own in row}
        )
        return Layout(pa.schema(dict.fromkeys(names, pa.null())), on_spark={}, is_whole=is_whole)


def _objects(content: bytes, name: str, end: int | None) -> list[dict[str, object]]:
    rows = []
    for number, line in enumerate(as_utf8(content, name, None)[0].split(b"\n")[:end], 1):
        found = None
        with suppress(ValueError, RecursionError):
            found = json.loads(line.strip() or "[]")
        found = found if isinstance(found, list) else [found]
        if not all(isinstance(row, dict) for row in found):
            raise InputError(
                f"{name}, line {number}, is not a JSON object: {line.decode()[:100]!r}. JSON Lines "
                "has one object on each line."
            )
        rows += found
    return rows


def _column(values: list[Any]) -> pa.Array:
    with suppress(pa.ArrowException, OverflowError):
        if not {bool, float} <= set(map(type, values)):
            return pa.array(values)
    texts = [v if v is None or isinstance(v, str) else json.dumps(v) for v in values]
    return pa.array(texts, pa.string())

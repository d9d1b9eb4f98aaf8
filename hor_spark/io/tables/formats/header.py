"""Finding the header of a CSV file or a sheet, and a CSV file's separator."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from itertools import accumulate, islice
from typing import NamedTuple

from hor_spark.errors import InputError, listing
from hor_spark.io.tables.request import Request, folded
from hor_spark.model.spellings import BLANK

MOST_COLUMNS = 20_000  # a wider table is refused
FIRST_ROWS = 200  # examined to find the header, and to score the candidates for it
csv.field_size_limit(max(csv.field_size_limit(), 16 << 20))


class Header(NamedTuple):
    separator: str
    names: list[str]
    above: int  # the number of lines above the header
    start: int  # where the data starts: a byte offset, or a sheet's row index
    rows: list[list[str]]  # the first few rows


_Candidate = tuple[tuple[int, ...], Header]  # the highest score wins


def find_header(text: bytes, name: str, request: Request) -> Header:
    """Return the first line with the requested columns, or else the first that fills a row."""
    lines = [line[0] for line in islice(re.finditer(rb".*\n|.+", text), FIRST_ROWS)]
    starts, hint = [0, *accumulate(map(len, lines))], re.match(rb'"?sep=(.)"?\s', text)
    candidates: list[_Candidate] = []
    for separator in hint[1].decode() if hint else ",;\t|":
        reader = csv.reader(map(bytes.decode, lines), delimiter=separator, skipinitialspace=True)
        try:
            rows = [([cell.strip() for cell in row], reader.line_num) for row in reader]
        except csv.Error as error:
            cause = "has a row of more than 16 MB" if "limit" in str(error) else "is not CSV"
            raise InputError(f"{name} {cause}: {error}.") from None
        for score, header in _candidates(rows, bool(hint), request):
            located = header._replace(separator=separator, start=starts[header.start])
            candidates.append((score, located))
    return _best(candidates, lines[0].decode() if lines else "", name, request)


def header_of_sheet(rows: list[list[str]], name: str, request: Request) -> Header:
    """Like `find_header`, for a sheet's first rows, which all have the same width."""
    numbered = [(cells, number) for number, cells in enumerate(rows[:FIRST_ROWS], 1)]
    first = ",".join(rows[0]) if rows else ""
    return _best(list(_candidates(numbered, 0, request)), first, name, request)


def _candidates(
    rows: list[tuple[list[str], int]], skipped: int, request: Request
) -> Iterator[_Candidate]:
    """Yield the rows that could be the header. Each row comes with the number of its last line."""
    requested, given_names = set(map(folded, request.uses)), request.options.columns
    widths = Counter(len(cells) for cells, _ in rows if any(cells) and len(cells) > 1)
    usual, agreeing = max(widths.items(), key=lambda pair: pair[::-1], default=(1, 0))
    for index, (cells, end) in islice(enumerate(rows), skipped, 40):
        above, below = rows[index - 1][1] if index else 0, [row for row, _ in rows[index:]]
        if any(cells) and given_names:
            yield (
                (len(cells) == len(given_names), agreeing),
                Header("", list(given_names), above, above, below),
            )
        elif any(cells):
            is_full = 2 * sum(map(bool, cells[1:])) >= len(cells) - 1 and cells[0][-1:] != ":"
            matched = len(requested.intersection(map(folded, cells)))
            score = matched, agreeing, usual, len(cells) == usual, is_full
            yield score, Header("", cells, above, end, below)


def _best(candidates: list[_Candidate], first_line: str, name: str, request: Request) -> Header:
    if not candidates:
        raise InputError(f"{name} is empty.")
    (matched, *_), header = max(candidates, key=lambda candidate: candidate[0])
    given_names = request.options.columns
    digits = [
        {i for i, cell in enumerate(row) if re.match(r"-?\d", cell)} for row in header.rows[:9]
    ]
    if given_names and not digits[0] and header.rows[0] != header.names and len(digits) > 1:
        words = {
            header.rows[0][i].lower()
            for i in set.intersection(*digits[1:])
            if i < len(header.rows[0])
        }
        if words - BLANK:
            raise InputError(f"{name} has a header. The option columns is for files without one.")
    if request.uses and not (matched or given_names) and digits[0] and digits[0] >= digits[:2][-1]:
        raise InputError(
            f"{name} seems to have no header: no line holds any of {listing(request.uses)}. The "
            f"first is {first_line.strip()[:100]!r}. Name all its columns in order, with "
            "the option columns (--columns A,B)."
        )
    names = [cell or f"column_{number}" for number, cell in enumerate(header.names, 1)]
    if len(names) > MOST_COLUMNS:
        raise InputError(f"{name} has {len(names):,} columns; the limit is {MOST_COLUMNS:,}.")
    counts = Counter(map(str.lower, names))
    if repeated := sorted({column for column in names if counts[column.lower()] > 1}):
        raise InputError(f"{name} has several columns named {listing(repeated)}.")
    return header._replace(names=names)

"""Where a CSV file's header is, and what separates its fields."""

import csv
import re
from collections import Counter
from itertools import islice
from typing import NamedTuple

from hor_spark.errors import InputError, listing
from hor_spark.model.spellings import BLANK
from hor_spark.tables.request import Request, folded

MOST_COLUMNS = 20_000
csv.field_size_limit(max(csv.field_size_limit(), 16 << 20))


class Header(NamedTuple):
    separator: str
    names: list[str]
    above: int  # the lines above it
    start: int  # of the rows, in bytes
    rows: list[list[str]]  # the first few


def find_header(text: bytes, name: str, request: Request) -> Header:
    """Return the first line that holds the columns asked for; else the first that fills a row."""
    lines = [line[0] for line in islice(re.finditer(rb".*\n|.+", text), 200)]
    asked, named = set(map(folded, request.uses)), request.options.columns
    hint = re.match(rb'"?sep=(.)"?\s', text)
    candidates: list[tuple[tuple[int, ...], Header]] = []
    for separator in hint[1].decode() if hint else ",;\t|":
        reader = csv.reader(map(bytes.decode, lines), delimiter=separator, skipinitialspace=True)
        try:
            rows = [([cell.strip() for cell in row], reader.line_num) for row in reader]
        except csv.Error as error:
            cause = "has a row of more than 16 MB" if "limit" in str(error) else "is not CSV"
            raise InputError(f"{name} {cause}: {error}.") from None
        widths = Counter(len(cells) for cells, _ in rows if any(cells) and len(cells) > 1)
        usual, agreeing = max(widths.items(), key=lambda pair: pair[::-1], default=(1, 0))
        for place, (cells, end) in islice(enumerate(rows), bool(hint), 40):
            above, below = rows[place - 1][1] if place else 0, [row for row, _ in rows[place:]]
            if any(cells) and named:
                header = Header(separator, list(named), above, len(b"".join(lines[:above])), below)
                candidates.append(((len(cells) == len(named), agreeing), header))
            elif any(cells):
                is_full = 2 * sum(map(bool, cells[1:])) >= len(cells) - 1 and cells[0][-1:] != ":"
                held = len(asked.intersection(map(folded, cells)))
                header = Header(separator, cells, above, len(b"".join(lines[:end])), below)
                candidates.append(((held, agreeing, usual, len(cells) == usual, is_full), header))
    if not candidates:
        raise InputError(f"{name} is empty.")
    (held, *_), header = max(candidates, key=lambda candidate: candidate[0])
    digits = [
        {i for i, cell in enumerate(row) if re.match(r"-?\d", cell)} for row in header.rows[:9]
    ]
    if named and not digits[0] and header.rows[0] != header.names and len(digits) > 1:
        words = {
            header.rows[0][i].lower()
            for i in set.intersection(*digits[1:])
            if i < len(header.rows[0])
        }
        if words - BLANK:
            raise InputError(f"{name} has a header. The option columns is for files without one.")
    if asked and not (held or named) and digits[0] and digits[0] >= digits[:2][-1]:
        raise InputError(
            f"{name} seems to have no header: no line holds any of {listing(request.uses)}. The "
            f"first is {lines[0].decode().strip()[:100]!r}. Name all its columns in order, with "
            "the option columns (--columns A,B)."
        )
    names = [cell or f"column_{place}" for place, cell in enumerate(header.names, 1)]
    if len(names) > MOST_COLUMNS:
        raise InputError(f"{name} has {len(names):,} columns; the limit is {MOST_COLUMNS:,}.")
    counts = Counter(map(str.lower, names))
    if repeated := sorted({own for own in names if counts[own.lower()] > 1}):
        raise InputError(f"{name} has several columns named {listing(repeated)}.")
    return header._replace(names=names)

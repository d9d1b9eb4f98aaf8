"""Detecting a footer: notes below a table, such as its source or the date of its export."""

import re
from collections.abc import Sequence
from statistics import median

from hor_spark.model.spellings import BLANK

LAST_ROWS = 200  # examined at a table's end, to learn what its rows look like
_MAX_FOOTER_ROWS = 20  # a longer run of sparse rows is taken for data
_EXTRA_WORDS = 4  # a cell with so many more words than any value of its column is a sentence
_NUMBER = re.compile(r"\W*\d[\d., ]*\W*")  # loosely, with any sign or currency symbol
# Typical notes: "Source: ...", "* estimated", "(in thousands of dollars)", "Page 1".
_LIKE_A_NOTE = re.compile(
    r"(?i):(\s|$)|^[*©†]|^\(.* .*\)$|^(source|notes?|exported|generated|created|printed|prepared"
    r"|confidential|copyright|page \d|end of|applied filters|quelle|stand|erstellt)\b"
)

Row = Sequence[str]  # with "" for an empty cell


def footer_start(rows: Sequence[Row]) -> int | None:
    """Return the index at which a footer begins among a table's last rows, if it has one.

    A footer's rows fill few cells, and none could be a row of the table with some values missing.
    """
    counts = [sum(map(bool, row)) for row in rows]
    usual = median(filter(None, counts)) if any(counts) else 0
    few = min(max(usual / 2, 2), usual - 1)  # at most half of the cells, or two, and never all
    end = len(rows)  # of the rows that are surely data
    while end > max(len(rows) - _MAX_FOOTER_ROWS, 1) and counts[end - 1] <= few:
        end -= 1
    data, start = rows[:end], None
    is_spaced = 4 * counts[:end].count(0) > end  # then an empty row does not mark a footer
    for index in (index for index in range(end, len(rows)) if counts[index]):
        if _could_be_data(rows[index], data):
            start = None
        elif start is None:
            stands_apart = not counts[index - 1] and not is_spaced
            start = index if stands_apart or _is_out_of_place(rows[index], data) else None
    return start


def _values(data: Sequence[Row], column: int) -> list[str]:
    cells = (row[column] for row in data if column < len(row))
    return [cell for cell in cells if cell.lower() not in BLANK]


def _are_numbers(values: Sequence[str]) -> bool:
    return sum(bool(_NUMBER.fullmatch(value)) for value in values) > 0.9 * len(values)


def _reads_as_a_note(text: str, values: Sequence[str]) -> bool:
    return bool(_LIKE_A_NOTE.search(text)) and not any(map(_LIKE_A_NOTE.search, values))


def _could_be_data(row: Row, data: Sequence[Row]) -> bool:
    """Return whether any cell looks like its column's values, or the row starts with an id."""
    filled = [(cell, _values(data, column)) for column, cell in enumerate(row) if cell]
    if _reads_as_a_note(*filled[0]):
        return False
    for cell, values in filled:
        is_number = bool(_NUMBER.fullmatch(cell)) and _are_numbers(values)
        if is_number or cell in values or cell.lower() in BLANK:
            return True
    return bool(re.fullmatch(r"\S*[a-zA-Z]\S*\d\S*", filled[0][0]))


def _is_out_of_place(row: Row, data: Sequence[Row]) -> bool:
    """Return whether the row begins with a note, with words among numbers, or with a sentence."""
    column, text = next((column, cell) for column, cell in enumerate(row) if cell)
    values = _values(data, column)
    most_words = max((len(value.split()) for value in values), default=0)
    is_sentence = len(text.split()) >= most_words + _EXTRA_WORDS
    is_words = bool(re.search(r"[^\W\d]{3}", text))
    return _reads_as_a_note(text, values) or is_sentence or (is_words and _are_numbers(values))


def footer_remark(name: str, footer: Sequence[Row]) -> dict[str, str]:
    text, count = next(filter(None, footer[0]))[:60], sum(map(any, footer))
    rows = "1 row" if count == 1 else f"{count} rows"
    return {"footer": f"{name} ends in a footer of {rows}, which is left out from {text!r} on."}

"""The notes below a table, such as its source or the date of its export."""

import re
from collections.abc import Sequence
from statistics import median

from hor_spark.model.spellings import BLANK

LAST_ROWS = 200  # of a table, which show what its rows look like
_MOST_ROWS = 20  # of a footer
_MORE_WORDS = 4  # than any value of its column has, which make a cell a sentence
_NUMBER = re.compile(r"\W*\d[\d., ]*\W*")
_LIKE_A_NOTE = re.compile(
    r"(?i):(\s|$)|^[*©†]|^\(.* .*\)$|^(source|notes?|exported|generated|created|printed|prepared"
    r"|confidential|copyright|page \d|end of|applied filters|quelle|stand|erstellt)\b"
)

Row = Sequence[str]  # with "" for an empty cell


def footer_start(rows: Sequence[Row]) -> int | None:
    """Return the place at which a footer begins among a table's last rows, if it has one.

    A footer's rows fill few cells, and none could be a row of the table with some values missing.
    """
    counts = [sum(map(bool, row)) for row in rows]
    usual = median(filter(None, counts)) if any(counts) else 0
    few = min(max(usual / 2, 2), usual - 1)  # at most half of the cells, or two, and never all
    end = len(rows)  # of the rows that are surely data
    while end > max(len(rows) - _MOST_ROWS, 1) and counts[end - 1] <= few:
        end -= 1
    data, start = rows[:end], None
    is_spaced = 4 * counts[:end].count(0) > end  # so an empty row sets nothing apart
    for place in (place for place in range(end, len(rows)) if counts[place]):
        if _could_be_data(rows[place], data):
            start = None
        elif start is None:
            stands_apart = not counts[place - 1] and not is_spaced
            start = place if stands_apart or _is_out_of_place(rows[place], data) else None
    return start


def _values(data: Sequence[Row], column: int) -> list[str]:
    cells = (row[column] for row in data if column < len(row))
    return [cell for cell in cells if cell.lower() not in BLANK]


def _are_numbers(values: Sequence[str]) -> bool:
    return sum(bool(_NUMBER.fullmatch(value)) for value in values) > 0.9 * len(values)


def _reads_as_a_note(text: str, values: Sequence[str]) -> bool:
    return bool(_LIKE_A_NOTE.search(text)) and not any(map(_LIKE_A_NOTE.search, values))


def _could_be_data(row: Row, data: Sequence[Row]) -> bool:
    """Return whether some cell holds what its column does, or the row is one id."""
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
    is_sentence = len(text.split()) >= most_words + _MORE_WORDS
    is_words = bool(re.search(r"[^\W\d]{3}", text))
    return _reads_as_a_note(text, values) or is_sentence or (is_words and _are_numbers(values))


def footer_remark(name: str, footer: Sequence[Row]) -> dict[str, str]:
    text, count = next(filter(None, footer[0]))[:60], sum(map(any, footer))
    rows = "1 row" if count == 1 else f"{count} rows"
    return {"footer": f"{name} ends in a footer of {rows}, which is left out from {text!r} on."}

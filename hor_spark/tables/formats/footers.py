"""The notes below a table, such as its source or the date of its export."""

import re
from collections.abc import Sequence
from statistics import median

from hor_spark.model.spellings import BLANK

LAST_ROWS = 200  # of a table, which show what its rows look like
_MOST_ROWS = 20  # of a footer
_LIKE_A_NUMBER = re.compile(r"[^\w]*\d[^a-zA-Z]*(?:[a-zA-Z]{1,3}[^a-zA-Z]*){0,2}")  # or a time
_LIKE_A_NOTE = re.compile(r":(\s|$)|^[*©†]|^\(.* .*\)$")

Row = Sequence[str]  # with "" for an empty cell


def footer_start(rows: Sequence[Row]) -> int | None:
    """Return the place at which a footer begins among a table's last rows, if it has one.

    A footer's rows fill few cells. Its first stands apart, or holds text unlike its column's.
    """
    counts = [sum(map(bool, row)) for row in rows]
    usual = median(filter(None, counts)) if any(counts) else 0
    end = len(rows)  # of the rows that are surely data
    while end > max(len(rows) - _MOST_ROWS, 1) and counts[end - 1] <= min(
        max(usual / 2, 2), usual - 1
    ):
        end -= 1
    is_spaced = 4 * counts[:end].count(0) > end  # so an empty row sets nothing apart
    for place in range(end, len(rows)):
        stands_apart = not counts[place - 1] and not is_spaced
        if counts[place] and (stands_apart or _is_out_of_place(rows[place], rows[:end])):
            return place
    return None


def _is_out_of_place(row: Row, data: Sequence[Row]) -> bool:
    column, text = next((column, cell) for column, cell in enumerate(row) if cell)
    above = [cells[column] for cells in data if column < len(cells)]
    above = [cell for cell in above if cell.lower() not in BLANK]
    if text.lower() in BLANK or text in above or _LIKE_A_NUMBER.fullmatch(text):
        return False
    if sum(bool(_LIKE_A_NUMBER.fullmatch(cell)) for cell in above) > 0.9 * len(above):
        return True
    if _LIKE_A_NOTE.search(text) and not any(map(_LIKE_A_NOTE.search, above)):
        return True
    return len(text.split()) > max((len(cell.split()) for cell in above), default=0) + 1


def footer_remark(name: str, first: Row) -> dict[str, str]:
    text = next(filter(None, first))
    return {"footer": f"{name} ends in a footer, which is left out from {text[:60]!r} on."}

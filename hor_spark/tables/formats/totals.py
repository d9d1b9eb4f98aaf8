"""The rows that sum up a table's other rows, as spreadsheets and reports add them.

A label alone proves little, as a product may be called "Total". So a row also has to add up, or
to be built unlike the others. Subtotals are looked for only if the first or last row is a total.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hor_spark.stats.cells import Array
from hor_spark.tables.formats.footers import LAST_ROWS
from hor_spark.tables.spelled import READINGS, decimal_mark

_SURE = (
    "grand[ -]?totals?|sub[ -]?totals?|gesamtergebnis|gesamtsumme|zwischensumme|total général"
    "|sous-total|total general|total geral|totale complessivo|eindtotaal|总计|合计|合計|小计|小計"
)
_WORDS = (
    "totals?|totale|totaal|totalt|sum|summe|summa|suma|somme|gesamt|ergebnis|razem|итого|всего"
    "|average|avg|mean|median|mittelwert|moyenne|promedio|count"
)
# How much a cell's text says, from least to most.
_MENTION, _LABEL, _SURE_LABEL = 1, 2, 3
_PATTERNS = {
    _MENTION: rf"(?i)(^|\s)({_WORDS}|{_SURE})(:|\s|$)",
    _LABEL: rf"(?i)^\(?({_WORDS}|all|overall)\)? ?:?$",
    _SURE_LABEL: rf"(?i)^({_SURE}) ?:?$",
}
_MOST_COLUMNS, _MOST_AT_THE_END = 200, 5
_ROUNDING = 1e-3  # a file may show fewer digits than were added up
_FEWEST_ADDENDS = 10  # for a row without a label


@dataclass(frozen=True)
class _Cells:
    """A table's cells, as arrays [row, column]."""

    numbers: Array  # NaN where a cell holds none
    is_filled: Array
    label: Array  # 0, or how much its text says
    is_unique: Array  # of a label: no other cell holds it

    @classmethod
    def of(cls, table: pa.Table) -> Self:
        columns = table.columns[:_MOST_COLUMNS]
        cells = pa.chunked_array([chunk for own in columns for chunk in own.chunks], pa.string())
        encoded = cells.cast(pa.large_string()).combine_chunks().dictionary_encode("encode")
        texts, codes = encoded.dictionary.cast(pa.string()), encoded.indices.to_numpy()
        marks = ("comma", "point") if decimal_mark(texts[:9_999]) == "comma" else ("point", "comma")
        numbers = pc.coalesce(*(READINGS[mark](texts) for mark in marks)).cast(pa.float64())
        values = numbers.to_numpy(zero_copy_only=False)
        label = np.zeros(len(texts), np.int8)
        for strength, pattern in _PATTERNS.items():
            label[np.array(pc.match_substring_regex(texts, pattern).fill_null(False))] = strength
        by_text = (
            np.where(np.abs(values) < 1e100, values, np.nan),
            np.array(texts.is_valid()),
            label,
            np.bincount(codes, minlength=len(texts)) <= _MOST_AT_THE_END,
        )
        return cls(*(own[codes].reshape(len(columns), -1).T for own in by_text))


def may_have_totals(table: pa.Table) -> bool:
    """Return whether a table of text begins or ends in what could be a total.

    Its first row and its last ones are enough to tell.
    """
    if len(table) > LAST_ROWS:
        table = pa.concat_tables([table[:1], table[-LAST_ROWS:]])
    if len(table) < 3:
        return False
    cells = _Cells.of(table)
    if (cells.label * cells.is_unique)[[0, -1]].max() >= _LABEL:
        return True
    # The last subtotal may end the table, and sums up a group of any size.
    return bool(_outer_totals(cells, _subtotals(cells), is_whole=False).any())


def total_rows(table: pa.Table) -> Array:
    """Return which rows of a whole table of text are totals or subtotals."""
    if not may_have_totals(table):
        return np.zeros(len(table), dtype=bool)
    cells = _Cells.of(table)
    return _outer_totals(cells, _subtotals(cells), is_whole=True)


def _subtotals(cells: _Cells) -> Array:
    """Return the labelled rows that sum up the rows since the last such one."""
    is_labelled = cells.label.max(axis=1) > 0
    places, found = np.flatnonzero(is_labelled), cells.label.max(axis=1) == _SURE_LABEL
    addends = np.nan_to_num(cells.numbers) * ~is_labelled[:, None]
    sums, counts = (
        np.diff(own.cumsum(axis=0)[places], axis=0, prepend=0) for own in (addends, addends != 0)
    )
    matches = (counts > 0) & _is_close(cells.numbers[places], sums)
    # By chance some rows of a brand "Total" add up too, but not nearly all of them.
    with_rows = (np.diff(places, prepend=-1) > 1).sum()
    is_summed = (matches & (counts > 1)).sum(axis=0) >= max(2, with_rows / 2)
    is_summed &= matches.sum(axis=0) >= 0.9 * with_rows - 1
    lacks_a_cell = (~cells.is_filled[places] & cells.is_filled[~is_labelled].all(axis=0)).any(
        axis=1
    )
    found[places] |= (matches & is_summed).any(axis=1)
    found[places] |= (matches & (counts > 1)).any(axis=1) & lacks_a_cell
    return found


def _outer_totals(cells: _Cells, subtotals: Array, is_whole: bool) -> Array:
    """Return the subtotals, with the totals that end or begin the table."""
    found, count = subtotals.copy(), len(subtotals)
    ending = np.arange(max(count - _MOST_AT_THE_END, 1), count)
    is_data = ~found
    is_data[[row for row in (0, *ending) if cells.label[row].max() >= _LABEL]] = False
    for row in ending[::-1]:
        found[row] = found[row] or _is_total(cells, row, is_data, is_whole)
        if not found[row]:
            break
        is_data[row] = False
    found[0] = found[0] or _is_total(cells, 0, is_data, is_whole)
    return found if found[0] or found[-1] else np.zeros(count, dtype=bool)


def _is_total(cells: _Cells, row: int, is_data: Array, is_whole: bool) -> bool:
    others = is_data & (np.arange(len(is_data)) != row)
    if others.sum() < 2:
        return False
    numbers, own = cells.numbers[others], cells.numbers[row]
    addends, counts = np.nan_to_num(numbers), (~np.isnan(numbers)).sum(axis=0)
    sums, nonzero = addends.sum(axis=0), (addends != 0).sum(axis=0)
    is_huge = (np.abs(own) > 2 * np.abs(addends).max(axis=0)) & (nonzero > 1)
    is_sum = _is_close(own, sums) & (nonzero > 1)
    if not is_whole:  # the rows that are not seen add more
        is_sum |= (own >= sums) & (addends >= 0).all(axis=0) & (nonzero > 1)
    if (is_sum & is_huge & (nonzero >= _FEWEST_ADDENDS)).any():
        return True
    label = cells.label[row] * cells.is_unique[row]
    is_among_numbers = (label > 0) & (counts == cells.is_filled[others].sum(axis=0)) & (counts > 0)
    if label.max() < _LABEL:
        return bool(label.any() and (is_sum & is_huge).any())
    lacks_a_cell = ~cells.is_filled[row] & cells.is_filled[others].all(axis=0)
    is_mean = _is_close(own, sums / np.maximum(counts, 1)) & (numbers != own).all(axis=0)
    return bool((is_sum | is_huge | is_mean | is_among_numbers | lacks_a_cell).any())


def _is_close(shown: Array, exact: Array) -> Array:
    return np.abs(shown - exact) <= _ROUNDING * np.abs(exact)


def totals_remark(name: str, totals: pa.Table) -> dict[str, str]:
    """Return the remark on these rows, if there are any."""
    if not len(totals):
        return {}
    last = ", ".join(filter(None, totals[-1:].to_pylist()[0].values()))[:60]
    what = (
        "a row that sums up the others" if len(totals) == 1 else f"{len(totals):,} rows of totals"
    )
    return {"totals": f"Left out of {name}: {what}, {last!r}{' among them' * (len(totals) > 1)}."}

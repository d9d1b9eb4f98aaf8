"""Detecting the rows of totals and subtotals that spreadsheets and reports add to a table.

A label alone proves little, as a product may be called "Total". So a row must also add up, or be
built unlike the others. All rows are searched only if the first or last ones show a total.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hor_spark.errors import InputError
from hor_spark.io.tables.formats.footers import LAST_ROWS
from hor_spark.io.tables.spelled import PARSERS, decimal_mark
from hor_spark.stats.cells import Array

# Labels that can only mean a total.
_SURE_WORDS = (
    "grand[ -]?totals?|sub[ -]?totals?|gesamtergebnis|gesamtsumme|zwischensumme|total général"
    "|sous-total|total general|total geral|totale complessivo|eindtotaal|总计|合计|合計|小计|小計"
)
# Labels that usually mean a total.
_SUM_WORDS = (
    "totals?|totale|totaal|totalt|sum|summe|summa|suma|somme|gesamt|ergebnis|razem|итого|всего"
)
# Labels of other summary rows, such as averages.
_OTHER_WORDS = (
    r"all|overall|(weighted )?(average|avg\.?|mean)|median|mittelwert|moyenne|promedio|count"
    r"|min(imum)?|max(imum)?|st(andar)?d\.?( ?dev(iation|\.)?)?"
)
# How strongly a cell's text suggests a total, from weakest to strongest. Examples in that order are
# "North Total", "Average", "Total" and "Grand Total".
_MENTION, _STATISTIC, _SUM, _SURE = 1, 2, 3, 4
_PATTERNS = {
    _MENTION: rf"(?i)(^|\s)({_SUM_WORDS}|{_SURE_WORDS})(:|\s|$)",
    _STATISTIC: rf"(?i)^\(?({_OTHER_WORDS})\)? ?:?$",
    _SUM: rf"(?i)^\(?({_SUM_WORDS})\)? ?:?$",
    _SURE: rf"(?i)^({_SURE_WORDS}) ?:?$",
}
_MAX_COLUMNS = 200  # only the first columns are examined, to bound the work
_MAX_END_ROWS = 10  # totals and statistics are looked for in so many rows at a table's end
_RARE = 3  # text in at most so many cells may be a label. More frequent text is a category.
_ROUNDING = 1e-3  # relative tolerance, as a file may show fewer digits than were added up
_MIN_ADDENDS = 10  # a row without a label is a total only if it sums at least so many values
_MIN_SUBTOTALS = 3  # so many subtotals are convincing even without a grand total
_NEARLY_ALL = 0.9  # the share of groups whose subtotal must add up
_MAX_SHAPES = 5  # the most frequent patterns of empty cells that are tried as subtotal rows


@dataclass(frozen=True)
class _Cells:
    """A table's cells, as arrays [row, column]."""

    numbers: Array  # NaN where a cell holds none
    is_filled: Array
    label: Array  # 0, or the strength of the cell's label, from `_MENTION` to `_SURE`
    is_rare: Array  # the cell holds text that is no number and occurs at most `_RARE` times

    @classmethod
    def of(cls, table: pa.Table) -> Self:
        columns = table.columns[:_MAX_COLUMNS]
        cells = pa.chunked_array(
            [chunk for column in columns for chunk in column.chunks], pa.string()
        )
        encoded = cells.cast(pa.large_string()).combine_chunks().dictionary_encode("encode")
        texts, codes = encoded.dictionary.cast(pa.string()), encoded.indices.to_numpy()
        marks = ("comma", "point") if decimal_mark(texts[:9_999]) == "comma" else ("point", "comma")
        numbers = pc.coalesce(*(PARSERS[mark](texts) for mark in marks)).cast(pa.float64())
        values, is_filled = numbers.to_numpy(zero_copy_only=False), np.array(texts.is_valid())
        label = np.zeros(len(texts), np.int8)
        for strength, pattern in _PATTERNS.items():
            label[np.array(pc.match_substring_regex(texts, pattern).fill_null(False))] = strength
        is_rare = is_filled & np.isnan(values) & (np.bincount(codes, minlength=len(texts)) <= _RARE)
        by_text = (np.where(np.abs(values) < 1e100, values, np.nan), is_filled, label, is_rare)
        return cls(*(array[codes].reshape(len(columns), -1).T for array in by_text))

    def __len__(self) -> int:
        return len(self.numbers)

    def rare_label(self, row: int) -> int:
        """Return the strength of the row's strongest label, among its cells of rare text."""
        return int((self.label[row] * self.is_rare[row]).max())

    def ending(self) -> range:
        """Return the rows in which a table's totals may lie."""
        return range(max(len(self) - _MAX_END_ROWS, 2), len(self))


def may_have_totals(table: pa.Table, is_in_memory: bool) -> bool:
    """Return whether a table of text could have totals, judged by its first and last rows.

    A label alone is reason to search a table that `is_in_memory`, but not to load a large one
    whole.
    """
    if len(table) > LAST_ROWS:
        table = pa.concat_tables([table[:1], table[-LAST_ROWS:]])
    if len(table) < 3:
        return False
    cells = _Cells.of(table)
    if is_in_memory and any(cells.rare_label(row) >= _STATISTIC for row in (0, *cells.ending())):
        return True
    return bool(_totals(cells, is_whole=False).any() or (is_in_memory and _ends_huge(cells)))


def _ends_huge(cells: _Cells) -> bool:
    """Return whether the last row has a number that is at least the sum of those above it."""
    before = np.nan_to_num(cells.numbers[:-1])
    return bool(((cells.numbers[-1] >= before.sum(axis=0)) & ((before > 0).sum(axis=0) > 2)).any())


def total_rows(table: pa.Table, name: str) -> Array:
    """Return which rows of a whole table of text are totals or subtotals."""
    if not may_have_totals(table, is_in_memory=True):
        return np.zeros(len(table), dtype=bool)
    is_total = _totals(cells := _Cells.of(table), is_whole=True)
    rest = np.nansum(cells.numbers[~is_total], axis=0)
    for row in (
        row for row in (0, *cells.ending()) if is_total[row] and cells.rare_label(row) >= _SUM
    ):
        total = cells.numbers[row]
        if not _is_close(total, rest).any() and _is_close(2 * total, rest)[rest != 0].any():
            raise InputError(
                f"The rows of {name} add up to twice its total, so it has subtotals that look like "
                "rows. Remove them."
            )
    return is_total


def _totals(cells: _Cells, is_whole: bool) -> Array:
    """Return the totals at the top and at the end, with the subtotals between them."""
    subtotals = _subtotals(cells)
    is_summary = subtotals | (cells.label == _SURE).any(axis=1)
    is_data = ~is_summary
    is_data[0] &= cells.rare_label(0) < _STATISTIC
    is_below_a_total = False
    for row in cells.ending():
        above = is_data & (np.arange(len(cells)) < row)
        is_total = _is_total(cells, row, above, is_whole)
        # Such as "Previous year". A data row appended below a total has a common category.
        is_remark = is_below_a_total and _is_unlike_data(cells, row, above)
        is_summary[row] |= is_total or is_remark
        is_data[row], is_below_a_total = not is_summary[row], is_below_a_total or is_total
    is_summary[0] |= _is_total(cells, 0, is_data & (np.arange(len(cells)) > 0), is_whole)
    has_a_total = is_summary[0] or is_summary[cells.ending()].any()
    return is_summary if has_a_total or subtotals.sum() >= _MIN_SUBTOTALS else is_summary & False


def _is_unlike_data(cells: _Cells, row: int, data: Array) -> bool:
    """Return whether the row has a label, a gap or rare text where the `data` rows have none."""
    has_usual_values = ~cells.is_rare[data].any(axis=0)
    is_sparse = (~cells.is_filled[row] & cells.is_filled[data].all(axis=0)).any()
    return bool(cells.rare_label(row) or is_sparse or (cells.is_rare[row] & has_usual_values).any())


def _is_total(cells: _Cells, row: int, data: Array, is_whole: bool) -> bool:
    """Return whether a row sums up the `data` rows. Unless `is_whole`, they are only a sample."""
    label = cells.rare_label(row)
    if label == _SURE or data.sum() < 2:
        return label == _SURE
    numbers, row_numbers = cells.numbers[data], cells.numbers[row]
    addends, counts = np.nan_to_num(numbers), (~np.isnan(numbers)).sum(axis=0)
    sums, nonzero = addends.sum(axis=0), (addends != 0).sum(axis=0)
    stands_out = (np.abs(row_numbers) > 2 * np.abs(addends).max(axis=0)) & (nonzero > 1)
    adds_up = _is_close(row_numbers, sums) & (nonzero > 1)
    gaps = (~cells.is_filled[row] & cells.is_filled[data].all(axis=0)).sum()
    if not is_whole:  # a single huge value in a full row is more likely a big spender
        is_larger = (row_numbers >= sums) & (addends >= 0).all(axis=0) & (nonzero > 1)
        adds_up |= is_larger & bool(label or gaps or is_larger.sum() > 1)
    if label < _STATISTIC:
        return bool((adds_up & stands_out & (nonzero >= (2 if label else _MIN_ADDENDS))).any())
    is_among_numbers = (
        cells.is_rare[row] & (counts > 0) & (counts == cells.is_filled[data].sum(axis=0))
    )
    is_mean = _is_close(row_numbers, sums / np.maximum(counts, 1)) & (numbers != row_numbers).all(
        axis=0
    )
    if (adds_up | is_mean | is_among_numbers).any():
        return True
    # A total may be out of date. "Average" may be a rating, so it needs more evidence.
    nearly_adds_up = (stands_out & (np.abs(row_numbers - sums) < np.abs(sums) / 4)).any()
    return bool(gaps > 0 or nearly_adds_up) if label == _SUM else bool(gaps > 1)


def _subtotals(cells: _Cells) -> Array:
    """Return the rows that each sum up the group above them, or each the group below them."""
    is_subtotal = np.zeros(len(cells), dtype=bool)
    is_outer = np.zeros(len(cells), dtype=bool)
    is_outer[[row for row in (0, *cells.ending()) if cells.rare_label(row) >= _STATISTIC]] = True
    for candidates in _alike_rows(cells):
        addends = np.nan_to_num(cells.numbers) * ~(candidates | is_outer | is_subtotal)[:, None]
        for step in (1, -1):
            is_subtotal[::step] |= _sum_up_groups(
                cells.numbers[::step], addends[::step], candidates[::step]
            )
    return is_subtotal


def _alike_rows(cells: _Cells) -> Iterator[Array]:
    """Yield sets of rows that could be subtotals: those with a label, and those with equal gaps."""
    yield cells.label.max(axis=1) > 0
    gaps = ~cells.is_filled & (cells.is_filled.mean(axis=0) > 0.5)
    shapes, counts = np.unique(gaps[gaps.any(axis=1)], axis=0, return_counts=True)
    for shape in shapes[np.argsort(-counts)[:_MAX_SHAPES]]:
        yield (gaps == shape).all(axis=1)


def _sum_up_groups(numbers: Array, addends: Array, candidates: Array) -> Array:
    """Return the candidates that sum up the rows since the previous one, if nearly all do.

    By chance some rows of a brand called "Total" add up too, but not nearly all.
    """
    positions, is_subtotal = np.flatnonzero(candidates), np.zeros(len(candidates), dtype=bool)
    sums, counts = (
        np.diff(terms.cumsum(axis=0)[positions], axis=0, prepend=0)
        for terms in (addends, addends != 0)
    )
    matches = (counts > 0) & _is_close(numbers[positions], sums)
    groups = (np.diff(positions, prepend=-1) > 1).sum()
    is_summed = (matches & (counts > 1)).sum(axis=0) >= max(2, groups / 2)
    is_summed &= matches.sum(axis=0) >= _NEARLY_ALL * groups - 1  # the first group may be cut off
    is_subtotal[positions] = (matches & is_summed).any(axis=1)
    return is_subtotal


def _is_close(shown: Array, exact: Array) -> Array:
    return np.abs(shown - exact) <= _ROUNDING * np.abs(exact)


def totals_remark(name: str, totals: pa.Table) -> dict[str, str]:
    """Return the remark on these rows, if there are any."""
    if not len(totals):
        return {}
    last = ", ".join(filter(None, totals[-1:].to_pylist()[0].values()))[:60]
    description = (
        "a row that sums up the others" if len(totals) == 1 else f"{len(totals):,} rows of totals"
    )
    return {
        "totals": f"Left out of {name}: {description}, {last!r}{' among them' * (len(totals) > 1)}."
    }

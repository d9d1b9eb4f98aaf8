"""Excel workbooks: which sheet holds the table, and which of its cells are the table's rows."""

from dataclasses import dataclass, replace
from itertools import compress
from typing import Any, BinaryIO

import pyarrow as pa

from hor_spark.errors import InputError, listing, suggestion
from hor_spark.io.storage.paths import StoragePath
from hor_spark.io.tables.formats.base import FileLayout, with_layout
from hor_spark.io.tables.formats.footers import LAST_ROWS, footer_remark, footer_start
from hor_spark.io.tables.formats.header import FIRST_ROWS, Header, header_of_sheet
from hor_spark.io.tables.formats.sheet_columns import as_text, column_of
from hor_spark.io.tables.formats.sheets import Grid, Merged, Sheet, Unsaved, sheets_of
from hor_spark.io.tables.formats.totals import total_rows, totals_remark
from hor_spark.io.tables.formats.whole_files import ReadWhole
from hor_spark.io.tables.request import Request, folded, respelled
from hor_spark.io.tables.spelled import decimal_mark
from hor_spark.io.tables.text_types import Clues


@dataclass(frozen=True)
class _SheetTable:
    title: str
    where: str  # the file and the sheet, for messages
    columns: dict[str, list[Any]]  # of cells
    row_numbers: list[int]  # as the sheet shows them
    remarks: dict[str, str]


class Excel(ReadWhole):
    name, endings, is_text = "workbook", (".xlsx", ".xlsm", ".xls"), True

    def read(self, stream: BinaryIO, name: str, request: Request) -> tuple[pa.Table, FileLayout]:
        sheet = self._table(stream, name, request)
        _require_values(sheet, request)
        texts = {cell for cells in sheet.columns.values() for cell in cells if type(cell) is str}
        decimal = request.options.decimal or decimal_mark(pa.array(texts, pa.string()))
        clues, columns = Clues(sheet.where, decimal, request.options.date_format), {}
        for column, use in request.every_use(list(sheet.columns)).items():
            cells = [None if type(cell) is Unsaved else cell for cell in sheet.columns[column]]
            columns[column] = column_of(cells, column, use, clues)
        table, layout = with_layout(pa.table(columns))
        return table, replace(layout, decimal=decimal, remarks=sheet.remarks)

    def find_value(
        self, file: StoragePath, request: Request, column: str, value: str
    ) -> str | None:
        with file.open() as stream:
            sheet = self._table(stream, str(file), request)
        names = respelled(list(sheet.columns), [column])
        cells = dict(zip(names, sheet.columns.values(), strict=True)).get(column, [])
        for number, cell in zip(sheet.row_numbers, cells, strict=False):
            if as_text(cell) == value:
                return f"sheet {sheet.title!r}, row {number}"
        return None

    def _table(self, stream: BinaryIO, name: str, request: Request) -> _SheetTable:
        with self.asking_its_library(name):
            sheet, remarks = _chosen(sheets_of(stream.read()), name, request)
            grid, merged = sheet.whole()
        where = f"{name} (sheet {sheet.title!r})"
        grid, texts = _trimmed(grid)
        # Merged text is filled downwards only, so that a title across the table is not a full row.
        for area in merged:
            _fill(texts, Merged(area.rows, area.columns[:1]))
        header = header_of_sheet(texts, where, request)
        if header.above:
            remarks["title"] = f"The header of {where} is in row {header.above + 1}."
        row_indexes = _above_the_footer(texts, header, where, remarks)
        names = header.names[: _width(header, [texts[row] for row in row_indexes], where)]
        row_indexes = _without_totals(grid, texts, row_indexes, names, where, remarks)
        for area in merged:
            _fill(grid, area)
        columns = {column: [grid[row][n] for row in row_indexes] for n, column in enumerate(names)}
        return _SheetTable(sheet.title, where, columns, [row + 1 for row in row_indexes], remarks)


def _chosen(sheets: list[Sheet], name: str, request: Request) -> tuple[Sheet, dict[str, str]]:
    """Return the sheet that was named, or else the first visible one with the columns."""
    if (wanted := request.options.sheet) is not None:
        for sheet in sorted(sheets, key=lambda sheet: sheet.title != wanted):
            if folded(sheet.title) == folded(wanted):
                return sheet, {}
        titles = [sheet.title for sheet in sheets]
        raise InputError(f"{name} has no sheet {wanted!r}. {suggestion(wanted, titles)}")
    matches, requested = {}, set(map(folded, request.uses))
    for sheet in sheets:
        rows = [set(map(folded, map(as_text, row))) - {""} for row in sheet.first_rows(FIRST_ROWS)]
        if any(rows):
            matches[sheet] = max(len(requested & row) for row in rows)
    if not matches:
        raise InputError(f"{name} is empty.")
    best = [sheet for sheet, count in matches.items() if count == max(matches.values())]
    if not (visible := [sheet for sheet in best if sheet.is_visible]):
        raise InputError(
            f"In {name}, only the hidden sheet {best[0].title!r} has the columns. To read that "
            "one, name it with the option sheet (--sheet)."
        )
    others = [sheet.title for sheet in best if sheet is not visible[0]]
    remark = f"Of {name}, only the sheet {visible[0].title!r} is read, and not {listing(others)}."
    return visible[0], {"sheet": f"{remark} The option sheet names another."} if others else {}


def _above_the_footer(
    texts: list[list[str]], header: Header, where: str, remarks: dict[str, str]
) -> list[int]:
    """Return the indexes of the filled rows between header and footer. A footer gets a remark."""
    row_indexes = range(header.start, len(texts))
    last_rows = [texts[row] for row in row_indexes[-LAST_ROWS:]]
    if (footer := footer_start(last_rows)) is not None:
        row_indexes = row_indexes[: footer - len(last_rows)]
        remarks |= footer_remark(where, last_rows[footer:])
    repeated_header = texts[header.above] if header.start > header.above else None
    return [row for row in row_indexes if any(texts[row]) and texts[row] != repeated_header]


def _without_totals(
    grid: Grid,
    texts: list[list[str]],
    row_indexes: list[int],
    names: list[str],
    where: str,
    remarks: dict[str, str],
) -> list[int]:
    """Return the `row_indexes` without the rows of totals. Totals get a remark."""

    def shown(row: int, column: int) -> str | None:
        return None if type(grid[row][column]) is Unsaved else texts[row][column] or None

    columns = ([shown(row, column) for row in row_indexes] for column in range(len(names)))
    table = pa.table([pa.array(cells, pa.string()) for cells in columns], names)
    is_total = total_rows(table, where)
    remarks |= totals_remark(where, table.filter(is_total))
    return list(compress(row_indexes, ~is_total))


def _trimmed(grid: Grid) -> tuple[Grid, list[list[str]]]:
    """Return the cells and their text, cut to the last filled row and column."""
    texts = [list(map(as_text, row)) for row in grid]
    for row in texts:
        while row and not row[-1]:
            row.pop()
    while texts and not texts[-1]:
        texts.pop()
    width = max(map(len, texts), default=0)
    cells = [(row + [None] * width)[:width] for row in grid[: len(texts)]]
    return cells, [row + [""] * (width - len(row)) for row in texts]


def _fill(grid: Grid, area: Merged) -> None:
    """Give every cell of a merged range the value of its first."""
    rows = grid[area.rows.start : area.rows.stop]
    for row in rows:
        for column in range(area.columns.start, min(area.columns.stop, len(row))):
            row[column] = rows[0][area.columns.start]


def _width(header: Header, rows: list[list[str]], where: str) -> int:
    """Return the number of columns. A title or a footer may reach further than the table."""
    header_row = header.rows[0] if header.start > header.above else header.names
    filled = (number for row in (header_row, *rows) for number, cell in enumerate(row, 1) if cell)
    if (width := max(filled)) > len(header.names) or len(header.names) > len(header.rows[0]):
        names, cells = len(header.names), min(width, len(header.rows[0]))
        raise InputError(f"{where} has {cells} columns, and the option columns names {names}.")
    return width


def _require_values(sheet: _SheetTable, request: Request) -> None:
    """Refuse a formula without its value, in a column that is needed or passed on."""
    for name in sheet.columns if request.passes_all_on else request.needed(list(sheet.columns)):
        for number, cell in zip(sheet.row_numbers, sheet.columns[name], strict=True):
            if type(cell) is Unsaved:
                raise InputError(
                    f"In {sheet.where}, row {number}, column {name!r} holds the formula "
                    f"{cell.formula!r} without a saved value. Open the workbook in a spreadsheet "
                    "program and save it again, or write values in place of formulas."
                )

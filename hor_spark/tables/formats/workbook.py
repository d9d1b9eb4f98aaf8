"""Excel workbooks: which sheet holds the table, and which of its cells are the table's rows."""

from dataclasses import dataclass
from typing import Any, BinaryIO

import pyarrow as pa

from hor_spark.errors import InputError, listing, suggestion
from hor_spark.storage.places import Place
from hor_spark.tables.formats.base import Layout, with_layout
from hor_spark.tables.formats.cells import as_text, column_of
from hor_spark.tables.formats.desktop import ReadWhole
from hor_spark.tables.formats.footers import LAST_ROWS, footer_remark, footer_start
from hor_spark.tables.formats.header import FIRST_ROWS, Header, header_of_sheet
from hor_spark.tables.formats.sheets import Grid, Merged, Sheet, Unsaved, sheets_of
from hor_spark.tables.formats.totals import total_rows, totals_remark
from hor_spark.tables.request import Request, folded, respelled
from hor_spark.tables.spelled import decimal_mark
from hor_spark.tables.text_types import Clues


@dataclass(frozen=True)
class _Rows:
    """The table in a sheet."""

    title: str
    names: list[str]
    cells: dict[int, list[Any]]  # by the row's number, as the sheet shows it
    remarks: dict[str, str]


class Excel(ReadWhole):
    name, endings, is_text = "workbook", (".xlsx", ".xlsm", ".xls"), True

    def read(self, stream: BinaryIO, name: str, request: Request) -> tuple[pa.Table, Layout]:
        rows = self._rows(stream, name, request)
        where = f"{name} (sheet {rows.title!r})"
        by_column = {n: [row[i] for row in rows.cells.values()] for i, n in enumerate(rows.names)}
        _require_values(where, rows, request)
        texts = {cell for cells in by_column.values() for cell in cells if isinstance(cell, str)}
        mark = request.options.decimal or decimal_mark(pa.array(texts, pa.string()))
        clues = Clues(where, mark, request.options.date_format)
        columns = {
            own: column_of(
                [None if type(c) is Unsaved else c for c in by_column[own]], own, use, clues
            )
            for own, use in request.every_use(rows.names).items()
        }
        table, layout = with_layout(pa.table(columns))
        return table, Layout(layout.schema, layout.void, decimal=mark, remarks=rows.remarks)

    def place_of(self, file: Place, request: Request, column: str, value: str) -> str | None:
        with file.open() as stream:
            rows = self._rows(stream, str(file), request)
        if column not in (names := respelled(rows.names, [column])):
            return None
        place = names.index(column)
        found = (number for number, row in rows.cells.items() if as_text(row[place]) == value)
        return next((f"sheet {rows.title!r}, row {number}" for number in found), None)

    def _rows(self, stream: BinaryIO, name: str, request: Request) -> _Rows:
        with self.asking_its_library(name):
            sheet, remarks = _chosen(sheets_of(stream.read()), name, request)
            grid, merged = sheet.whole()
        return _table_in(
            grid, merged, sheet.title, f"{name} (sheet {sheet.title!r})", request, remarks
        )


def _chosen(sheets: list[Sheet], name: str, request: Request) -> tuple[Sheet, dict[str, str]]:
    """Return the sheet that was named, or else the first visible one with the columns."""
    if (wanted := request.options.sheet) is not None:
        for sheet in sorted(sheets, key=lambda sheet: sheet.title != wanted):
            if folded(sheet.title) == folded(wanted):
                return sheet, {}
        titles = [sheet.title for sheet in sheets]
        raise InputError(f"{name} has no sheet {wanted!r}. {suggestion(wanted, titles)}")
    held, asked = {}, set(map(folded, request.uses))
    for sheet in sheets:
        rows = [set(map(folded, map(as_text, row))) - {""} for row in sheet.first_rows(FIRST_ROWS)]
        if any(rows):
            held[sheet] = max(len(asked & row) for row in rows)
    if not held:
        raise InputError(f"{name} is empty.")
    best = [sheet for sheet, count in held.items() if count == max(held.values())]
    if not (visible := [sheet for sheet in best if sheet.is_visible]):
        raise InputError(
            f"In {name}, only the hidden sheet {best[0].title!r} has the columns. To read that "
            "one, name it with the option sheet (--sheet)."
        )
    others = [sheet.title for sheet in best if sheet is not visible[0]]
    remark = f"Of {name}, only the sheet {visible[0].title!r} is read, and not {listing(others)}."
    return visible[0], {"sheet": f"{remark} The option sheet names another."} if others else {}


def _table_in(
    grid: Grid,
    merged: list[Merged],
    title: str,
    where: str,
    request: Request,
    remarks: dict[str, str],
) -> _Rows:
    grid, texts = _trimmed(grid)
    # A title or a note that is merged across the table must not look like a full row.
    for rows, columns in merged:
        _fill(texts, Merged(rows, columns[:1]))
    header = header_of_sheet(texts, where, request)
    if header.above:
        remarks = remarks | {"title": f"The header of {where} is in row {header.above + 1}."}
    places = range(header.start, len(grid))
    ending = [texts[place] for place in places[-LAST_ROWS:]]
    if (footer := footer_start(ending)) is not None:
        places, remarks = (
            places[: footer - len(ending)],
            remarks | footer_remark(where, ending[footer]),
        )
    width = _width(header, [texts[place] for place in places], where)
    repeated = texts[header.above] if header.start > header.above else None
    kept = [place for place in places if any(texts[place]) and texts[place] != repeated]
    shown = pa.table(
        [
            pa.array(
                [None if type(grid[p][n]) is Unsaved else texts[p][n] or None for p in kept],
                pa.string(),
            )
            for n in range(width)
        ],
        header.names[:width],
    )
    is_total = total_rows(shown)
    for area in merged:
        _fill(grid, area)
    cells = {
        place + 1: grid[place] for place, total in zip(kept, is_total, strict=True) if not total
    }
    return _Rows(
        title, shown.column_names, cells, remarks | totals_remark(where, shown.filter(is_total))
    )


def _trimmed(grid: Grid) -> tuple[Grid, list[list[str]]]:
    """Return the cells and their text, as wide and as long as any cell is filled."""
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
    named = header.rows[0] if header.start > header.above else header.names
    filled = (place for row in (named, *rows) for place, cell in enumerate(row, 1) if cell)
    if (width := max(filled)) > len(header.names) or len(header.names) > len(header.rows[0]):
        names, cells = len(header.names), min(width, len(header.rows[0]))
        raise InputError(f"{where} has {cells} columns, and the option columns names {names}.")
    return width


def _require_values(where: str, rows: _Rows, request: Request) -> None:
    """Refuse a formula without its value, in a column that is needed or passed on."""
    for name in rows.names if request.passes_all_on else request.needed(rows.names):
        place = rows.names.index(name)
        for number, row in rows.cells.items():
            if type(row[place]) is Unsaved:
                raise InputError(
                    f"In {where}, row {number}, column {name!r} holds the formula "
                    f"{row[place].formula!r} without a saved value. Open the workbook in a "
                    "spreadsheet program and save it again, or write values in place of formulas."
                )

"""A workbook's sheets, with each cell as its library gives it: a number, a time, a flag or text."""

import io
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

Grid = list[list[Any]]  # of cells, with None for an empty one. Rows may differ in length.
# A merged range in a sheet's XML.
_MERGED = re.compile(rb"<(?:\w+:)?mergeCell [^>]*ref=.([A-Z]+\d+:[A-Z]+\d+)")
_FORMULA = re.compile(rb"<(?:\w+:)?f[ >]")  # a formula in a sheet's XML


class Unsaved(NamedTuple):
    """A formula whose value is not in the file. Only a spreadsheet program computes one."""

    formula: str


class Merged(NamedTuple):
    rows: range
    columns: range


@dataclass(frozen=True)
class Sheet:
    """One sheet, whose cells are read only when they are asked for."""

    title: str
    is_visible: bool
    first_rows: Callable[[int], Grid]
    whole: Callable[[], tuple[Grid, list[Merged]]]


def sheets_of(content: bytes) -> list[Sheet]:
    return list(_of_xlsx(content) if content.startswith(b"PK") else _of_xls(content))


def _of_xlsx(content: bytes) -> Iterator[Sheet]:
    from openpyxl import load_workbook

    def worksheets(with_values: bool) -> list[Any]:
        book = load_workbook(io.BytesIO(content), True, data_only=with_values, keep_links=False)
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # some programs record a wrong size
        return list(book.worksheets)

    def with_formulas(index: int) -> Any:
        return worksheets(False)[index]

    for index, sheet in enumerate(worksheets(True)):
        whole = partial(_whole_xlsx, sheet, partial(with_formulas, index))
        yield Sheet(sheet.title, sheet.sheet_state == "visible", partial(_values, sheet), whole)


def _values(sheet: Any, max_bytes: int | None = None) -> Grid:
    """Return the cells. A formula that gave "" has no saved value, but its type shows it."""
    return [
        ["" if cell.value is None and cell.data_type == "str" else cell.value for cell in row]
        for row in sheet.iter_rows(max_row=max_bytes)
    ]


def _whole_xlsx(sheet: Any, with_formulas: Callable[[], Any]) -> tuple[Grid, list[Merged]]:
    from openpyxl.utils import range_boundaries

    # openpyxl lists merged ranges only after loading every sheet, at several times the memory.
    with sheet._get_source() as source:
        markup = source.read()
    corners = (range_boundaries(reference.decode()) for reference in _MERGED.findall(markup))
    merged = [
        Merged(range(top - 1, end), range(left - 1, right)) for left, top, right, end in corners
    ]
    grid = _values(sheet)
    if _FORMULA.search(markup):
        _mark_unsaved(grid, with_formulas())
    return grid, merged


def _mark_unsaved(grid: Grid, formulas: Any) -> None:
    """Mark the formulas without a value. Some libraries store 0 for every one of them."""
    cells = [cell for row in formulas.iter_rows() for cell in row if cell.data_type == "f"]
    is_computed = any(grid[cell.row - 1][cell.column - 1] not in (None, 0) for cell in cells)
    for cell in cells:
        if grid[cell.row - 1][cell.column - 1] is None or not is_computed:
            grid[cell.row - 1][cell.column - 1] = Unsaved(
                str(getattr(cell.value, "text", cell.value))
            )


def _of_xls(content: bytes) -> Iterator[Sheet]:
    import xlrd

    book = xlrd.open_workbook(file_contents=content, formatting_info=True, logfile=io.StringIO())

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            moment = xlrd.xldate_as_datetime(cell.value, book.datemode)
            return moment.time() if cell.value < 1 else moment
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value

    def rows(sheet: Any, max_bytes: int) -> Grid:
        return [list(map(value, sheet.row(row))) for row in range(min(max_bytes, sheet.nrows))]

    def whole(sheet: Any) -> tuple[Grid, list[Merged]]:
        merged = [Merged(range(*ends[:2]), range(*ends[2:])) for ends in sheet.merged_cells]
        return rows(sheet, sheet.nrows), merged

    for sheet in book.sheets():
        yield Sheet(sheet.name, not sheet.visibility, partial(rows, sheet), partial(whole, sheet))

"""The sheets of an .xls workbook, read with xlrd. It shows results, and not formulas."""

import io
from functools import partial
from typing import IO, Any

from redcap_async.extras import needs_extra
from redcap_async.files.readers.sheets import Cells, Range, Sheet, error_cell
from redcap_async.formats.number_formats import LOCAL_FORMATS, number_cell, text_cell, truth_cell

with needs_extra("tables"):
    import xlrd


def xls_sheets(file: IO[bytes]) -> list[Sheet]:
    book = xlrd.open_workbook(
        file_contents=file.read(), formatting_info=True, ragged_rows=True, logfile=io.StringIO()
    )
    return [Sheet(s.name, not s.visibility, partial(_cells, book, s)) for s in book.sheets()]


def _cells(book: Any, sheet: Any, most_rows: int | None) -> Cells:
    cells = Cells(
        merges=[Range(top + 1, end, left, stop - 1) for top, end, left, stop in sheet.merged_cells],
        hidden_rows={index + 1 for index, about in sheet.rowinfo_map.items() if about.hidden},
        hidden_columns={index for index, about in sheet.colinfo_map.items() if about.hidden},
    )
    for index in range(sheet.nrows):
        if most_rows and cells.height >= most_rows:
            break
        for column, cell in enumerate(sheet.row(index)):
            if cell.value != "":
                cells.put(index + 1, column, _value(book, cell))
    return cells


def _value(book: Any, cell: Any) -> object:
    if cell.ctype == xlrd.XL_CELL_ERROR:
        return error_cell(xlrd.error_text_from_code.get(cell.value, "#VALUE!"))
    if cell.ctype == xlrd.XL_CELL_BOOLEAN:
        return truth_cell(bool(cell.value))
    key = book.xf_list[cell.xf_index].format_key
    style = book.format_map.get(key)
    usual = "yyyy-mm-dd" if cell.ctype == xlrd.XL_CELL_DATE else "General"
    code = LOCAL_FORMATS.get(key) or (style and style.format_str) or usual
    if cell.ctype == xlrd.XL_CELL_TEXT:
        return text_cell(cell.value, code)
    return number_cell(cell.value, code, from_1904=bool(book.datemode))

"""Reading .xlsx and .xls workbooks."""

from collections.abc import Iterator
from datetime import datetime, time, timedelta
from itertools import islice
from typing import IO, Any

from redcap_async.errors import InputError, needs_extra, warn
from redcap_async.files.readers.grid import SAMPLE_LINES, Line, filled, header_score

with needs_extra("tables"):
    from python_calamine import CalamineError, CalamineSheet, CalamineWorkbook, SheetVisibleEnum


def sheet_lines(file: IO[bytes], sheet: str | int | None, id_column: str | None) -> Iterator[Line]:
    try:
        book = CalamineWorkbook.from_filelike(file)
        chosen = _default_sheet(book, id_column) if sheet is None else _named_sheet(book, sheet)
    except CalamineError as error:
        raise InputError(
            f"The workbook cannot be read ({error}). Save it again as .xlsx, with no password."
        ) from None
    if chosen and chosen.height:
        for number, cells in enumerate(chosen.iter_rows(), 1):
            yield number, [cell if type(cell) is str else _as_shown(cell) for cell in cells]


def _named_sheet(book: CalamineWorkbook, sheet: str | int) -> CalamineSheet:
    names = book.sheet_names
    if isinstance(sheet, int) and 0 <= sheet < len(names):
        return book.get_sheet_by_index(sheet)
    if sheet in names:
        return book.get_sheet_by_name(str(sheet))
    raise InputError(f"There is no sheet {sheet!r}. Set sheet= to one of {names}.")


def _default_sheet(book: CalamineWorkbook, id_column: str | None) -> CalamineSheet | None:
    """The first visible sheet with the id column, or else the first with anything in it."""
    with_id: list[CalamineSheet] = []
    others: list[CalamineSheet] = []
    for about in book.sheets_metadata:
        if about.visible == SheetVisibleEnum.Visible:
            sheet = book.get_sheet_by_name(about.name)
            top = list(islice(sheet.iter_rows(), SAMPLE_LINES)) if sheet.height else []
            if any(header_score(cells, id_column)[0] for cells in top):
                with_id.append(sheet)
            elif any(map(filled, top)):
                others.append(sheet)
    sheets = with_id or others
    if len(sheets) > 1:
        warn(
            f"Only the sheet {sheets[0].name!r} was read, not {[s.name for s in sheets[1:]]}. "
            "Choose with sheet=."
        )
    return sheets[0] if sheets else None


def _as_shown(cell: Any) -> Any:
    """Without the noise of binary fractions, which Excel hides too."""
    if isinstance(cell, float):
        return float(f"{cell:.15g}")
    if isinstance(cell, timedelta):
        return timedelta(seconds=round(cell.total_seconds()))
    if isinstance(cell, time) and cell.microsecond:
        return _as_shown(datetime.combine(datetime.min, cell)).time()
    if isinstance(cell, datetime) and cell.microsecond:
        return (cell + timedelta(seconds=0.5)).replace(microsecond=0)
    return cell

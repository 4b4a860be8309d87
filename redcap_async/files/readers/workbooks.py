"""A workbook: which library reads it, and which sheet is meant."""

from contextlib import suppress
from datetime import datetime, time, timedelta
from functools import partial
from typing import IO, Any
from zipfile import BadZipFile, ZipFile

from redcap_async.errors import InputError, LimitError, RedcapError, warn
from redcap_async.extras import needs_extra
from redcap_async.files.readers.header_search import SAMPLE_LINES, Guide, filled
from redcap_async.files.readers.sheets import Cells, Sheet
from redcap_async.formats.cells import Covered
from redcap_async.formats.number_formats import truth_cell

# About 30 million cells. A larger archive is more likely a trap than a study.
MOST_UNPACKED = 2**30


def read_sheet(file: IO[bytes], sheet: str | int | None, guide: Guide) -> Cells:
    _check_size(file)
    try:
        cells = _read(_sheets(file), sheet, guide)
    except (RedcapError, MemoryError, OSError, Warning):
        raise
    except Exception:  # on a damaged or unusual file, the libraries raise anything
        cells = _values_alone(file, sheet, guide)
    cells.warn_of_hidden()
    return cells


def _check_size(file: IO[bytes]) -> None:
    """zipfile gives no more of a part than the archive declares for it."""
    with suppress(BadZipFile), ZipFile(file) as archive:
        if sum(part.file_size for part in archive.infolist()) > MOST_UNPACKED:
            raise LimitError(
                f"The workbook unpacks to more than the limit of {MOST_UNPACKED // 2**20} MB. "
                "Save the sheet as .csv, or delete the sheets and rows that are not needed."
            )
    file.seek(0)


def _sheets(file: IO[bytes]) -> list[Sheet]:
    """By content, since files get renamed."""
    is_zip = file.read(2) == b"PK"
    file.seek(0)
    if is_zip:
        from redcap_async.files.readers.xlsx_sheets import xlsx_sheets as read
    else:
        from redcap_async.files.readers.xls_sheets import xls_sheets as read
    if not (sheets := read(file)):
        raise ValueError
    return sheets


def _read(sheets: list[Sheet], wanted: str | int | None, guide: Guide) -> Cells:
    names = [sheet.name for sheet in sheets]
    if wanted is None:
        return _default_sheet([sheet for sheet in sheets if sheet.is_visible], guide)
    if isinstance(wanted, int) and 0 <= wanted < len(sheets):
        return sheets[wanted].read(None)
    if wanted in names:
        return sheets[names.index(str(wanted))].read(None)
    raise InputError(f"There is no sheet {wanted!r}. Set sheet= to one of {names}.")


def _default_sheet(sheets: list[Sheet], guide: Guide) -> Cells:
    """The first with the id column, or else the first with anything in it."""
    tops = [(sheet, sheet.read(SAMPLE_LINES).rows[:SAMPLE_LINES]) for sheet in sheets]
    sheets = [sheet for sheet, top in tops if any(map(guide.has_id, top))]
    # A codebook names the id too, but with no other field beside it.
    tables = [sheet for sheet, top in tops if any(map(guide.has_id_and_a_field, top))]
    sheets.sort(key=lambda sheet: sheet not in tables)
    sheets = sheets or [sheet for sheet, top in tops if any(map(filled, top))]
    if len(sheets) > 1:
        warn(
            f"Only the sheet {sheets[0].name!r} was read, not {[s.name for s in sheets[1:]]}. "
            "Choose with sheet=."
        )
    return sheets[0].read(None) if sheets else Cells()


def _values_alone(file: IO[bytes], sheet: str | int | None, guide: Guide) -> Cells:
    """For what only calamine reads, such as Strict Open XML. It shows errors as blanks."""
    with needs_extra("tables"):
        from python_calamine import CalamineError, CalamineWorkbook, SheetVisibleEnum

    def read(name: str, most_rows: int | None) -> Cells:
        cells = Cells(blank=Covered())
        rows = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
        for number, row in enumerate(rows, 1):
            for column, value in enumerate(row):
                if value != "":
                    cells.put(number, column, _without_noise(value))
        return cells

    file.seek(0)
    try:
        book = CalamineWorkbook.from_filelike(file)
        sheets = [
            Sheet(about.name, about.visible == SheetVisibleEnum.Visible, partial(read, about.name))
            for about in book.sheets_metadata
        ]
        cells = _read(sheets, sheet, guide)
    except CalamineError as error:
        raise InputError(
            f"The workbook cannot be read ({error}). Save it again as .xlsx, with no password."
        ) from None
    warn(
        "This workbook's errors, formats and merges cannot be seen, so only its plain values are "
        "read, and no blank erases. Save it again as an ordinary .xlsx."
    )
    return cells


def _without_noise(value: Any) -> Any:
    if isinstance(value, bool):
        return truth_cell(value)
    if isinstance(value, time):
        return _without_noise(datetime.combine(datetime.min, value)).time()
    if isinstance(value, datetime):
        return (value + timedelta(seconds=0.5)).replace(microsecond=0)
    if isinstance(value, timedelta):
        return timedelta(seconds=round(value.total_seconds()))
    return float(f"{value:.15g}") if isinstance(value, float) and abs(value) < 1e15 else value

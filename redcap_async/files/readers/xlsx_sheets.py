"""The sheets of an .xlsx or .xlsm workbook. openpyxl finds its parts."""

import re
from collections.abc import Iterator
from functools import partial
from typing import IO, Any

from redcap_async.extras import needs_extra
from redcap_async.files.readers.sheets import Cells, Sheet
from redcap_async.files.readers.xlsx_cells import Book, shared_strings, sheet_cells
from redcap_async.formats.number_formats import LOCAL_FORMATS

with needs_extra("tables"):
    from openpyxl.reader.excel import ExcelReader
    from openpyxl.styles.numbers import BUILTIN_FORMATS
    from openpyxl.xml.constants import ARC_STYLE, SHARED_STRINGS, SHEET_MAIN_NS
    from openpyxl.xml.functions import fromstring

_MAIN = f"{{{SHEET_MAIN_NS}}}"
# Built-in dates of East Asian and Thai versions, which openpyxl does not list.
_ASIAN_DATES = {*range(27, 37), *range(50, 59), *range(71, 82)}


def xlsx_sheets(file: IO[bytes]) -> list[Sheet]:
    reader = ExcelReader(file, read_only=True, keep_links=False)
    reader.read_manifest()
    reader.read_workbook()
    settings = reader.archive.read(reader.parser.workbook_part_name)
    if SHEET_MAIN_NS.encode() not in settings:  # Every sheet would seem to be empty.
        raise ValueError("Strict Open XML")
    book = Book(
        strings=_strings(reader),
        formats={str(style): code for style, code in enumerate(_formats(reader))},
        from_1904=reader.wb.epoch.year == 1904,
        is_uncalculated=bool(re.search(rb"fullCalcOnLoad=.(?:1|true)", settings)),
    )

    def read(part: str, most_rows: int | None) -> Cells:
        with reader.archive.open(part) as source:
            return sheet_cells(source, book, most_rows)

    return [
        Sheet(about.name, about.state == "visible", partial(read, link.target))
        for about, link in reader.parser.find_sheets()
    ]


def _strings(reader: Any) -> list[str]:
    if not (part := reader.package.find(SHARED_STRINGS)):
        return []
    with reader.archive.open(part.PartName[1:]) as source:
        return shared_strings(source)


def _formats(reader: Any) -> Iterator[str]:
    """Yield each style's. Only this part is parsed, since openpyxl refuses odd fonts and fills."""
    if ARC_STYLE not in reader.valid_files:
        return
    styles = fromstring(reader.archive.read(ARC_STYLE))
    codes = dict.fromkeys(_ASIAN_DATES, "yyyy-mm-dd") | BUILTIN_FORMATS | LOCAL_FORMATS
    for own in styles.iterfind(f"{_MAIN}numFmts/{_MAIN}numFmt"):
        codes[int(own.get("numFmtId"))] = own.get("formatCode", "General")
    for style in styles.iterfind(f"{_MAIN}cellXfs/{_MAIN}xf"):
        yield codes.get(int(style.get("numFmtId", 0)), "General")

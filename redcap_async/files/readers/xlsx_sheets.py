"""The sheets of an .xlsx or .xlsm workbook, read with openpyxl."""

import re
from collections.abc import Iterator
from functools import partial
from typing import IO, Any

from defusedxml.ElementTree import iterparse

from redcap_async.extras import needs_extra
from redcap_async.files.readers.sheets import Cells, Range, Sheet, error_cell
from redcap_async.formats.cells import Unreadable
from redcap_async.formats.number_formats import number_cell, text_cell

with needs_extra("tables"):
    from openpyxl.reader.excel import ExcelReader
    from openpyxl.styles.numbers import BUILTIN_FORMATS
    from openpyxl.utils.cell import range_boundaries
    from openpyxl.worksheet._reader import WorkSheetParser
    from openpyxl.xml.constants import ARC_STYLE, SHARED_STRINGS, SHEET_MAIN_NS
    from openpyxl.xml.functions import fromstring

_MAIN = f"{{{SHEET_MAIN_NS}}}"
_ESCAPE = re.compile(r"_x([0-9A-Fa-f]{4})_")
_TRUE = ("1", "true")
_ZERO = ("0", "0.0")
# Built-in dates of East Asian and Thai versions, which openpyxl does not list.
_LOCAL_DATES = {*range(27, 37), *range(50, 59), *range(71, 82)}
_NO_RESULT = Unreadable(
    "=", "The cell has a formula that was never calculated. Open the workbook and save it again."
)


def xlsx_sheets(file: IO[bytes]) -> list[Sheet]:
    book = _Book(file)
    return [
        Sheet(about.name, about.state == "visible", partial(book.cells, link.target))
        for about, link in book.reader.parser.find_sheets()
    ]


class _Book:
    def __init__(self, file: IO[bytes]) -> None:
        self.reader = reader = ExcelReader(file, read_only=True, keep_links=False)
        reader.read_manifest()
        reader.read_workbook()
        self.from_1904 = reader.wb.epoch.year == 1904
        # Scripts ask for this, and some put 0 where a result should be.
        settings = reader.archive.read(reader.parser.workbook_part_name)
        if SHEET_MAIN_NS.encode() not in settings:  # openpyxl would find every sheet empty
            raise ValueError("Strict Open XML")
        self.is_uncalculated = bool(re.search(rb"fullCalcOnLoad=.(?:1|true)", settings))
        self.strings = list(self._strings())
        self.formats = dict(enumerate(self._formats()))

    def cells(self, part: str, most_rows: int | None) -> Cells:
        cells = Cells()
        with self.reader.archive.open(part) as source:
            parser = _Parser(source, self, cells)
            for _ in parser.parse():
                if most_rows and len(cells.rows) >= most_rows:
                    return cells
        merges = parser.merged_cells.mergeCell if parser.merged_cells else ()
        cells.merges = [_range(merge.ref) for merge in merges]
        for number, about in parser.row_dimensions.items():
            if about.get("hidden") in _TRUE or about.get("ht") in _ZERO:
                cells.hidden_rows.add(int(number))
        for about in parser.column_dimensions.values():
            if about.get("hidden") in _TRUE or about.get("width") in _ZERO:
                cells.hidden_columns.update(range(int(about["min"]) - 1, int(about["max"])))
        return cells

    def _strings(self) -> Iterator[str]:
        """Not by openpyxl, which drops "x005F_" from any text and leaves _x000D_ in it."""
        if part := self.reader.package.find(SHARED_STRINGS):
            with self.reader.archive.open(part.PartName[1:]) as source:
                for _, element in iterparse(source):
                    if element.tag == f"{_MAIN}si":
                        yield _text_in(element)
                        element.clear()

    def _formats(self) -> Iterator[str]:
        """Of each style. Only this part is parsed, since openpyxl refuses odd fonts and fills."""
        if ARC_STYLE not in self.reader.valid_files:
            return
        styles = fromstring(self.reader.archive.read(ARC_STYLE))
        codes = dict.fromkeys(_LOCAL_DATES, "yyyy-mm-dd") | BUILTIN_FORMATS
        for own in styles.iterfind(f"{_MAIN}numFmts/{_MAIN}numFmt"):
            codes[int(own.get("numFmtId"))] = own.get("formatCode", "General")
        for style in styles.iterfind(f"{_MAIN}cellXfs/{_MAIN}xf"):
            yield codes.get(int(style.get("numFmtId", 0)), "General")


class _Parser(WorkSheetParser):  # type: ignore[misc]
    def __init__(self, source: IO[bytes], book: _Book, cells: Cells) -> None:
        super().__init__(source, book.strings, data_only=True)
        self._book = book
        self._cells = cells
        self._arrays: list[Range] = []

    def parse_extensions(self, element: Any) -> None:
        """They are of no use here, and openpyxl warns of each."""

    parse_formatting = parse_custom_views = parse_extensions

    def parse_cell(self, element: Any) -> None:
        inline = element.find(f"{_MAIN}is")
        if inline is not None:
            element.remove(inline)  # openpyxl's own way with it is ten times slower
        cell = super().parse_cell(element)
        value, kind, row, column = cell["value"], element.get("t"), cell["row"], cell["column"] - 1
        code = self._book.formats.get(cell["style_id"] or 0, "General")
        if self._lacks_result(element, value, row, column):
            value = _NO_RESULT
        elif kind == "e":
            value = error_cell(value or "#VALUE!")
        elif inline is not None:
            value = text_cell(_text_in(inline), code)
        elif isinstance(value, str):
            value = text_cell(_unescaped(value) if kind == "str" else value, code)
        elif type(value) in (int, float):
            value = number_cell(value, code, from_1904=self._book.from_1904)
        if value is not None and value != "":
            self._cells.put(row, column, value)

    def _lacks_result(self, element: Any, value: Any, row: int, column: int) -> bool:
        formula = element.find(f"{_MAIN}f")
        if formula is not None and formula.get("t") == "array" and formula.get("ref"):
            self._arrays = [area for area in self._arrays if area.bottom >= row]
            self._arrays.append(_range(formula.get("ref")))
        if formula is None and not any(
            area.top <= row <= area.bottom and area.left <= column <= area.right
            for area in self._arrays
        ):
            return False
        if value is None:  # a formula that gave empty text says so
            return self._book.is_uncalculated or element.get("t") != "str"
        return self._book.is_uncalculated and value == 0 and value is not False


def _range(reference: str) -> Range:
    left, top, right, bottom = range_boundaries(reference)
    return Range(top or 1, bottom or 2**20, (left or 1) - 1, (right or 2**14) - 1)


def _text_in(element: Any) -> str:
    """Without the phonetic guides that Japanese text carries."""
    runs = (
        c.text if c.tag == f"{_MAIN}t" else c.findtext(f"{_MAIN}t")
        for c in element
        if c.tag != f"{_MAIN}rPh"
    )
    return _unescaped("".join(filter(None, runs)))


def _unescaped(text: str) -> str:
    if "_x" not in text:
        return text
    text = _ESCAPE.sub(lambda match: chr(int(match[1], 16)), text)
    return text.encode("utf-16", "surrogatepass").decode("utf-16", "surrogatepass")

"""The XML of one .xlsx sheet, read in one pass that keeps nothing but its filled cells.

openpyxl's own parser keeps every empty row, and is several times slower.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import IO, Any
from xml.parsers import expat

from redcap_async.errors import InputError
from redcap_async.extras import needs_extra
from redcap_async.files.readers.sheets import Cells, Range, error_cell
from redcap_async.formats.cells import Unreadable
from redcap_async.formats.number_formats import number_cell, text_cell, truth_cell

with needs_extra("tables"):
    from openpyxl.utils.cell import column_index_from_string, range_boundaries
    from openpyxl.utils.datetime import from_ISO8601
    from openpyxl.xml.constants import SHEET_MAIN_NS

_CELL, _VALUE, _TEXT, _FORMULA, _GUIDE, _ROW, _COLUMN, _MERGE, _STRING = (
    f"{SHEET_MAIN_NS} {tag}" for tag in ("c", "v", "t", "f", "rPh", "row", "col", "mergeCell", "si")
)
_ESCAPE = re.compile(r"_x([0-9A-Fa-f]{4})_")
_TRUE = ("1", "true")
_ZERO = ("0", "0.0")
_BLOCK = 2**16
_LAST_ROW, _COLUMNS = 2**20, 2**14
_NO_RESULT = Unreadable(
    "=", "The cell has a formula that was never calculated. Open the workbook and save it again."
)


@dataclass(frozen=True, repr=False)
class Book:
    """What a workbook's sheets share."""

    strings: Sequence[str]
    formats: Mapping[str, str]
    """The number format of each style, by the style's number as text."""
    from_1904: bool
    is_uncalculated: bool
    """Whether a script wrote it. Some put 0 where the result of a formula should be."""


class _TextReader:
    """Gathers the text of a cell or a shared string, without the guides that Japanese text has."""

    def __init__(self) -> None:
        self._parser = expat.ParserCreate(namespace_separator=" ")
        self._parser.buffer_text = True
        self._parser.StartDoctypeDeclHandler = _refuse_doctype
        self._parser.StartElementHandler = self._start
        self._parser.EndElementHandler = self._end
        self._texts: list[str] = []
        self._in_guide = False

    def read(self, source: IO[bytes], has_enough: Callable[[], bool] = lambda: False) -> None:
        while block := source.read(_BLOCK):
            self._parser.Parse(block)
            if has_enough():
                return
        self._parser.Parse(b"", True)

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        if tag == _GUIDE:
            self._in_guide = True
        elif tag in (_VALUE, _TEXT) and not self._in_guide:
            self._parser.CharacterDataHandler = self._texts.append

    def _end(self, tag: str) -> None:
        self._parser.CharacterDataHandler = None
        if tag == _GUIDE:
            self._in_guide = False

    def _take_text(self) -> str:
        text = "".join(self._texts)
        self._texts.clear()
        return text


class _StringsReader(_TextReader):
    """Reads the shared strings. openpyxl drops "x005F_" from any text, and leaves _x000D_ in it."""

    def __init__(self) -> None:
        super().__init__()
        self.strings: list[str] = []

    def _end(self, tag: str) -> None:
        super()._end(tag)
        if tag == _STRING:
            self.strings.append(_unescaped(self._take_text()))


class _SheetReader(_TextReader):
    """Reads one sheet into `cells`. A row or a cell with no address follows the one before."""

    def __init__(self, book: Book) -> None:
        super().__init__()
        self.cells = Cells()
        self._book = book
        self._row = 0
        self._column = -1
        self._row_is_hidden = False
        self._cell: dict[str, str] = {}
        self._has_formula = False
        self._arrays: list[Range] = []
        """The areas of array formulas, of which only the first cell has the formula."""
        # Most cells repeat an earlier one, so this also lets them share one object.
        self._value_of = lru_cache(maxsize=2**16)(self._new_value)

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        if tag == _CELL:
            self._cell, self._has_formula = attributes, False
            address = attributes.get("r")
            self._column = _column_of(address.rstrip("0123456789")) if address else self._column + 1
        elif tag == _VALUE:
            self._parser.CharacterDataHandler = self._texts.append
        elif tag == _ROW:
            self._row, self._column = int(float(attributes.get("r", self._row + 1))), -1
            self._row_is_hidden = _is_hidden(attributes, "ht")
            self._arrays = [area for area in self._arrays if area.bottom >= self._row]
        elif tag == _FORMULA:
            self._has_formula = True
            if attributes.get("t") == "array" and attributes.get("ref"):
                self._arrays.append(_range(attributes["ref"]))
        elif tag == _MERGE:
            self.cells.merges.append(_range(attributes["ref"]))
        elif tag == _COLUMN and _is_hidden(attributes, "width"):
            last = min(int(attributes["max"]), _COLUMNS)
            self.cells.hidden_columns.update(range(int(attributes["min"]) - 1, last))
        else:
            super()._start(tag, attributes)

    def _end(self, tag: str) -> None:
        if tag == _CELL:
            kind, text = self._cell.get("t", "n"), self._take_text()
            if (self._has_formula or self._arrays) and self._lacks_result(kind, text):
                self.cells.put(self._row, self._column, _NO_RESULT)
            elif (value := self._value_of(kind, self._cell.get("s", "0"), text)) != "":
                self.cells.put(self._row, self._column, value)
        elif tag == _ROW:
            if self._row_is_hidden and self.cells.has_row(self._row):
                self.cells.hidden_rows.add(self._row)
        else:
            super()._end(tag)

    def _new_value(self, kind: str, style: str, text: str) -> Any:
        code = self._book.formats.get(style, "General")
        if kind == "e":
            return error_cell(text or "#VALUE!")
        if not text:
            return ""
        if kind == "n":
            number = int(text) if text.strip().lstrip("-").isdecimal() else float(text)
            return number_cell(number, code, from_1904=self._book.from_1904)
        if kind == "b":
            return truth_cell(text.strip() in _TRUE)
        if kind == "d":
            return from_ISO8601(text)
        return text_cell(self._book.strings[int(text)] if kind == "s" else _unescaped(text), code)

    def _lacks_result(self, kind: str, text: str) -> bool:
        areas = (area for area in self._arrays if area.top <= self._row)
        if not self._has_formula and not any(a.left <= self._column <= a.right for a in areas):
            return False
        if not text:  # A formula that gave empty text says so.
            return self._book.is_uncalculated or kind != "str"
        return self._book.is_uncalculated and kind == "n" and float(text) == 0


def shared_strings(source: IO[bytes]) -> list[str]:
    reader = _StringsReader()
    reader.read(source)
    return reader.strings


def sheet_cells(source: IO[bytes], book: Book, most_rows: int | None) -> Cells:
    """With `most_rows`, it stops soon after it has that many."""
    reader = _SheetReader(book)
    reader.read(source, lambda: most_rows is not None and reader.cells.height > most_rows)
    return reader.cells


def _refuse_doctype(*declaration: object) -> None:
    """Entities are declared there, and a few of them can expand to fill all memory."""
    raise InputError("The workbook has an XML document type, which no spreadsheet writes.")


def _is_hidden(attributes: Mapping[str, str], size: str) -> bool:
    return attributes.get("hidden") in _TRUE or attributes.get(size) in _ZERO


@lru_cache(maxsize=_COLUMNS)
def _column_of(letters: str) -> int:
    return int(column_index_from_string(letters)) - 1


def _range(reference: str) -> Range:
    left, top, right, bottom = range_boundaries(reference)
    return Range(top or 1, bottom or _LAST_ROW, (left or 1) - 1, (right or _COLUMNS) - 1)


def _unescaped(text: str) -> str:
    if "_x" not in text:
        return text
    text = _ESCAPE.sub(lambda match: chr(int(match[1], 16)), text)
    return text.encode("utf-16", "surrogatepass").decode("utf-16", "surrogatepass")

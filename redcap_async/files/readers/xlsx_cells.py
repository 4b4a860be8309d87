"""The XML of one .xlsx sheet, read in one pass that keeps nothing but its filled cells.

openpyxl's own parser keeps every empty row, and is several times slower.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import IO, Any
from xml.etree.ElementTree import Element, TreeBuilder, XMLParser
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

_CELL, _VALUE, _TEXT, _FORMULA, _RUN, _INLINE, _ROW, _COLUMN, _MERGE, _STRING = (
    f"{{{SHEET_MAIN_NS}}}{tag}"
    for tag in ("c", "v", "t", "f", "r", "is", "row", "col", "mergeCell", "si")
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


class _SheetReader:
    """Reads one sheet into `cells`. A row or a cell with no address follows the one before."""

    def __init__(self, book: Book) -> None:
        self.cells = Cells()
        self._book = book
        self._row = 0
        self._arrays: list[Range] = []
        """The areas of array formulas, of which only the first cell has the formula."""
        # Most cells repeat an earlier one, so this also lets them share one object.
        self._value_of = lru_cache(maxsize=2**16)(self._new_value)

    def read(self, element: Element) -> None:
        attributes = element.attrib
        if element.tag == _ROW:
            self._row = int(float(attributes.get("r", self._row + 1)))
            self._arrays = [area for area in self._arrays if area.bottom >= self._row]
            self._read_cells(element)
            if _is_hidden(attributes, "ht") and self.cells.has_row(self._row):
                self.cells.hidden_rows.add(self._row)
        elif element.tag == _MERGE:
            self.cells.merges.append(_range(attributes["ref"]))
        elif element.tag == _COLUMN and _is_hidden(attributes, "width"):
            last = min(int(attributes["max"]), _COLUMNS)
            self.cells.hidden_columns.update(range(int(attributes["min"]) - 1, last))

    def _read_cells(self, row: Element) -> None:
        column, columns, values = -1, [], []
        for cell in row.findall(_CELL):
            address = cell.get("r")
            column = _column_of(address.rstrip("0123456789")) if address else column + 1
            if (inline := cell.find(_INLINE)) is None:
                kind, text = cell.get("t", "n"), cell.findtext(_VALUE, "")
            else:
                kind, text = "inlineStr", _text_in(inline)
            formula = cell.find(_FORMULA)
            if formula is not None and formula.get("t") == "array" and formula.get("ref"):
                self._arrays.append(_range(formula.attrib["ref"]))
            is_computed = formula is not None or (self._arrays and self._is_in_array(column))
            if is_computed and self._lacks_result(kind, text):
                value = _NO_RESULT
            elif (value := self._value_of(kind, cell.get("s", "0"), text)) == "":
                continue
            columns.append(column)
            values.append(value)
        self.cells.put_many(self._row, columns, values)

    def _is_in_array(self, column: int) -> bool:
        return any(a.top <= self._row and a.left <= column <= a.right for a in self._arrays)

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
        if not text:  # A formula that gave empty text says so.
            return self._book.is_uncalculated or kind != "str"
        return self._book.is_uncalculated and kind == "n" and float(text) == 0


def shared_strings(source: IO[bytes]) -> list[str]:
    """openpyxl drops "x005F_" from any text, and leaves _x000D_ in it."""
    items = _elements(source, depth=1)
    return [_unescaped(_text_in(item)) for item in items if item.tag == _STRING]


def sheet_cells(source: IO[bytes], book: Book, most_rows: int | None) -> Cells:
    """With `most_rows`, it stops once it has more than that many."""
    reader = _SheetReader(book)
    for element in _elements(source, depth=2):
        reader.read(element)
        if most_rows is not None and reader.cells.height > most_rows:
            break
    return reader.cells


def _elements(source: IO[bytes], *, depth: int) -> Iterator[Element]:
    """Yield each element that is so far below the root once it is whole, and then let it go."""
    builder = TreeBuilder()
    top, parser = builder.start("document", {}), XMLParser(target=builder)
    # The fast parser has no way to refuse a document type, so another reads the start first.
    guard = expat.ParserCreate()
    guard.StartDoctypeDeclHandler = _refuse_doctype
    while block := source.read(_BLOCK):
        if not len(top):
            guard.Parse(block)
        parser.feed(block)
        yield from _take_whole(top, depth, is_open=True)
    parser.close()
    yield from _take_whole(top, depth, is_open=False)


def _take_whole(parent: Element, depth: int, *, is_open: bool) -> Iterator[Element]:
    """While a parent is open, its last child may be too."""
    children = list(parent)
    last = children.pop() if is_open and children else None
    del parent[: len(children)]
    for child in children:
        yield from _take_whole(child, depth - 1, is_open=False) if depth else (child,)
    if last is not None and depth:
        yield from _take_whole(last, depth - 1, is_open=True)


def _text_in(item: Element) -> str:
    """Return it with all its runs, and without the guides that Japanese text has."""
    return "".join(
        part.findtext(_TEXT, "") if part.tag == _RUN else part.text or ""
        for part in item
        if part.tag in (_TEXT, _RUN)
    )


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

"""CSV in and out."""

import csv
import io
import re
from collections.abc import Iterable, Sequence
from typing import Any

from redcap_async.errors import InputError
from redcap_async.formats.base import MAX_CELL, Row, cell_too_long
from redcap_async.formats.cells import BareNa, QuotedNa
from redcap_async.formats.text import TextDecoder

DELIMITERS = ",;\t|^"
_QUOTED = re.compile(r'"[^"]*(?:"|\Z)')
_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
# One pattern for each first character, because a search for a single one is many times faster.
_GUARDS = {first: re.compile(rb'%c(?<![^,;\t|^"\n].)[-=+@]' % first) for first in b" '"}
_SIGNED_NUMBER = re.compile(r"[-+](?:\d+[.,]?\d*|[.,]\d+)(?:[eE][-+]?\d+)?")


class CellReader:
    """Text in; rows of cells out, each with the line on which it starts."""

    def __init__(self, delimiter: str, *, skip_spaces: bool = False, mark_na: bool = False) -> None:
        """With `mark_na`, a bare NA comes as a BareNa."""
        # The limit is process-wide, so it is only ever raised.
        csv.field_size_limit(max(csv.field_size_limit(), MAX_CELL))
        self._delimiter = delimiter
        self._skip_spaces = skip_spaces
        self._mark_na = mark_na
        self._pending: list[str] = []
        self._size = 0
        self._retry_at = 0
        self._line = 1

    def feed(self, text: str, *, final: bool = False) -> list[tuple[int, list[str]]]:
        self._pending.append(text)
        self._size += len(text)
        if self._size < self._retry_at and not final:
            return []
        lines = io.StringIO("".join(self._pending), newline="").readlines()
        # A last line that ends in CR waits too: its LF may come next.
        whole = lines if final or not lines or lines[-1].endswith("\n") else lines[:-1]
        rows, used = self._read(whole, final)
        rest = "".join(lines[used:])
        if len(rest) > MAX_CELL:
            raise cell_too_long()
        self._pending, self._size = [rest], len(rest)
        # Waiting for twice the text keeps one very long cell from costing quadratic time.
        self._retry_at = 0 if used else min(2 * len(rest), MAX_CELL + 1)
        self._line += used
        return rows

    def _read(self, lines: list[str], final: bool) -> tuple[list[tuple[int, list[str]]], int]:
        reader = csv.reader(
            lines, delimiter=self._delimiter, skipinitialspace=self._skip_spaces, strict=True
        )
        rows, used = [], 0
        try:
            for cells in reader:
                if self._mark_na and "NA" in cells:
                    self._mark(cells, "".join(lines[used : reader.line_num]))
                rows.append((self._line + used, cells))
                used = reader.line_num
        except csv.Error as error:
            line = self._line + used
            if "field limit" in str(error):
                raise cell_too_long() from None
            if "end of data" not in str(error):
                raise InputError(
                    f"Line {line} has text after a closing quote. "
                    'Inside a quoted cell, write a quote twice ("").'
                ) from None
            if final:
                raise InputError(
                    f"The quote opened on line {line} is never closed, so the CSV is cut short "
                    "or that quote is stray. Get the whole file, or close the quote."
                ) from None
        return rows, used

    def _mark(self, cells: list[Any], text: str) -> None:
        bare = _QUOTED.sub('"', text).rstrip("\r\n").split(self._delimiter)
        if len(bare) == len(cells):
            for index in (index for index, cell in enumerate(cells) if cell == "NA"):
                cells[index] = QuotedNa("NA") if '"' in bare[index] else BareNa()


class CsvParser:
    """A server's CSV, in any of REDCap's delimiters. Repeated headers get ` (2)` and so on."""

    def __init__(self, delimiter: str | None = None) -> None:
        self.header: list[str] = []
        self._delimiter = delimiter
        self._keys: list[str] = []
        self._decoder = TextDecoder()
        self._reader: CellReader | None = None
        self._head = ""

    def feed(self, data: bytes) -> list[Row]:
        return self._rows(self._decoder.decode(data), final=False)

    def close(self) -> list[Row]:
        return self._rows(self._decoder.decode(b"", final=True), final=True)

    def _rows(self, text: str, *, final: bool) -> list[Row]:
        if self._reader is None:
            text = self._head = self._head + text
            first, *more = re.split(r"[\r\n]", _QUOTED.sub("x", text).lstrip("\r\n"), maxsplit=1)
            if not more and not final and len(text) < 2**20:
                return []
            self._reader = CellReader(self._delimiter or max(DELIMITERS, key=first.count))
            self._head = ""
        rows = []
        for line, cells in self._reader.feed(text, final=final):
            if not cells:
                continue
            if not self._keys:
                self.header, self._keys = cells, unique_names(cells)
            elif len(cells) == len(self._keys):
                rows.append(dict(zip(self._keys, cells, strict=False)))
            else:
                raise InputError(
                    f"Line {line} has {len(cells)} cells where the header has "
                    f"{len(self._keys)}, so the CSV is cut short or damaged."
                )
        return rows


def unique_names(names: Iterable[str]) -> list[str]:
    """Labels repeat ("Complete?"), and a dict would keep only the last of them."""
    taken: dict[str, int] = {}
    for name in names:
        unique = name
        while unique in taken:
            taken[name] += 1
            unique = f"{name} ({taken[name]})"
        taken[unique] = 1
    return list(taken)


def write_csv(
    rows: Iterable[Iterable[str]], delimiter: str = ",", *, quote_all: bool = False
) -> str:
    out = io.StringIO()
    # With CRLF as the terminator, a lone CR or LF in a cell is quoted on every Python.
    csv.writer(
        out,
        delimiter=delimiter,
        lineterminator="\r\n",
        quoting=csv.QUOTE_ALL if quote_all else csv.QUOTE_MINIMAL,
    ).writerows(rows)
    return out.getvalue()


def is_formula(cell: str) -> bool:
    """Whether a spreadsheet would run the cell. Signed numbers are not formulas."""
    return bool(_FORMULA.match(cell)) and not _SIGNED_NUMBER.fullmatch(cell)


def defuse_formulas(cells: Sequence[str]) -> list[str]:
    return [f"'{cell}" if is_formula(cell) else cell for cell in cells]


def is_defused(cell: str) -> bool:
    return cell.startswith("'") and is_formula(cell[1:])


def is_guarded(cell: str) -> bool:
    """Whether it starts as it would if a server had defused a formula."""
    return cell[:1] in (" ", "'") and cell[1:2] in ("=", "+", "-", "@")


def may_have_guarded_cells(data: bytes) -> bool:
    """A quick look at a whole CSV."""
    return any(first in data and pattern.search(data) for first, pattern in _GUARDS.items())

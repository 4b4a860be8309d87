"""A grid of cells as people leave it, turned into rows. Shared by CSV and spreadsheets."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain, islice
from typing import Any

from redcap_async.errors import InputError
from redcap_async.files.readers.footnotes import IdShapes, NumberedRow, is_blank_row, mark_footnotes
from redcap_async.files.readers.header_search import (
    SAMPLE_LINES,
    Guide,
    Line,
    check_names,
    filled,
    find_header,
    refuse_fields_in_rows,
)
from redcap_async.formats.cells import ROW_NUMBERS, UNNAMED, Unreadable

_BROKEN = "A line break in a value may lack its quotes. Quote that value, delete a note, or add"
_LIKE_AN_ID = re.compile(r"[^\s\d]*\d[\w-]*")
_WHOLE = re.compile(r"\s*(?:[0-9]+(?:\.[0-9]+)?)?\s*")


def rows_of(
    lines: Iterable[Line], guide: Guide, *, unit: str, is_ended: Callable[[], bool] = lambda: True
) -> Iterator[NumberedRow]:
    """`unit` is what a line is called in messages. `is_ended`: whether the last has a line end."""
    lines = (line for line in lines if any(map(_has_text, line[1])))
    sample = list(islice(lines, SAMPLE_LINES))
    if not sample:
        return
    start = find_header(sample, guide)
    refuse_fields_in_rows((cells[0] for _, cells in sample), guide)
    table = _Table(sample[: start + 1], guide, unit)
    body = table.whole(table.records(chain(sample[start + 1 :], lines)), is_ended)
    rows = (row for row in map(table.row, body) if not is_blank_row(row[1]))
    yield from mark_footnotes(rows, table.id_column, table.shapes) if guide.has_footnotes else rows


class _Table:
    """Owns what one grid's header and its rows so far have shown of its shape."""

    def __init__(self, top: list[Line], guide: Guide, unit: str) -> None:
        *titles, (number, header) = top
        self.shapes = IdShapes()
        self._unit = unit
        self._titles = {_as_name(str(cells[0])): filled(cells) for _, cells in titles}
        if any(isinstance(cell, Unreadable) for cell in header):
            raise InputError(f"{unit} {number} has an error where a name belongs. Type the name.")
        names = [str(cell).strip() for cell in header]
        self._widths = {len(names)}
        while not names[-1]:
            names.pop()
        self._widths.add(len(names))
        self._header = list(map(_as_name, names))
        self._known = set(self._header) - {""}
        self._first = next(index for index, name in enumerate(names) if name)
        skip = len(names) > 1 and self._header[0] in UNNAMED
        self._names = [ROW_NUMBERS] * skip + guide.resolve(names[skip:])
        check_names(filter(None, self._names), f"{unit} {number}")
        self._unnamed = [index for index, name in enumerate(self._names) if not name]
        self.id_column: str = guide.id_among(self._names)
        self._id = self._names.index(self.id_column)
        self._continuations: set[int] = set()
        self._first_row: tuple[int, int] | None = None
        """Its number, and how many cells it has past the header's end."""
        for above, cells in titles:
            is_full = len(filled(cells)) > max(1, len(self._known) // 2)
            if is_full and self._id < len(cells) and _LIKE_AN_ID.fullmatch(str(cells[self._id])):
                raise InputError(
                    f"{unit} {above} looks like a record, and is above the header. Move the header "
                    "to the top, or delete what is above it."
                )

    def records(self, lines: Iterable[Line]) -> Iterator[Line]:
        """Without the titles and the header, which come again where files are joined."""
        first, known, titles = self._first, self._known, self._titles
        for number, cells in lines:
            if titles and (title := titles.get(_as_name(str(cells[0])))) and title == filled(cells):
                continue
            cell = cells[first] if first < len(cells) else None
            if not (
                type(cell) is str and _as_name(cell) in known and self._is_header(number, cells)
            ):
                yield number, cells

    def whole(self, lines: Iterable[Line], is_ended: Callable[[], bool]) -> Iterator[Line]:
        """Some programs drop a row's last cells if they are empty. Damage looks much the same."""
        short: list[Line] = []
        is_habit, last_cell = False, ""
        for line in lines:
            if len(line[1]) < len(self._names):
                if not short and self._may_continue(last_cell, line[1]):
                    self._continuations.add(line[0])
                self._check_joins([*short[-len(self._names) :], line])
                short.append(line)
                continue
            yield from self._short_rows(short)
            is_habit, short, last_cell = is_habit or bool(short), [], line[1][-1]
            yield line
        notes: list[Line] = []
        while short and self._is_note(short[-1][1]):
            notes.insert(0, short.pop())
        if short and not notes and not (is_ended() and (is_habit or len(short) > 1)):
            raise self._too_short(short[-1], "The file may be cut short. If it is whole, add")
        yield from self._short_rows(short)
        yield from notes

    def row(self, line: Line) -> NumberedRow:
        (number, cells), width = line, len(self._names)
        if len(cells) > width and filled(cells[width:]):
            raise InputError(
                f"{self._unit} {number} has too many cells: {len(cells)} where the header has "
                f"{width}. Put quotes around any value that holds the separator, or name the "
                "extra column."
            )
        self._check_spare_cells(line)
        row = dict(zip(self._names, cells, strict=False))
        stray = [cells[index] for index in self._unnamed if index < len(cells)]
        if not _WHOLE.fullmatch(str(row.get(ROW_NUMBERS, ""))):
            stray.append(row[ROW_NUMBERS])
        if stray and filled(stray):
            raise InputError(
                f"{self._unit} {number} has a value in a column with no name. "
                "Name the column or delete it."
            )
        row.pop("", None)
        if ROW_NUMBERS in row and row[ROW_NUMBERS] == "":
            del row[ROW_NUMBERS]
        return number, row

    def _check_spare_cells(self, line: Line) -> None:
        """Blank cells past the header's end are a habit if every row has them, or else a shift."""
        spare = max(0, len(line[1]) - len(self._names))
        if self._first_row and spare == self._first_row[1]:
            return
        if len(filled(line[1])) < 2:  # A note below the table has no values to shift.
            return
        if not self._first_row:
            self._first_row = line[0], spare
            return
        number, most = max(self._first_row, (line[0], spare), key=lambda row: row[1])
        raise InputError(
            f"{self._unit} {number} has too many cells: {len(self._names) + most} where the "
            f"header has {len(self._names)}, and other rows have fewer. Its values may have moved "
            "to the right. Put quotes around any value that holds the separator."
        )

    def _is_header(self, number: int, cells: Sequence[Any]) -> bool:
        names = [_as_name(str(cell)) for cell in cells]
        given = [name for name in names if name]
        pairs = zip(names, self._header, strict=False)
        if all(name in ("", own) for name, own in pairs) and not any(names[len(self._header) :]):
            return len(given) > 1 or self._id == self._first
        known = self._known.intersection(given)
        if self._header[self._id] in known and len(known) > max(1, len(given) // 2):
            raise InputError(
                f"{self._unit} {number} is a second header, with other columns or in another "
                "order. Import each table from a file of its own."
            )
        return False

    def _is_note(self, cells: Sequence[Any]) -> bool:
        if len(filled(cells)) != 1:
            return False
        if self._id == 0:
            return self.shapes.is_note(cells[0])
        return len(cells) == 1 and " " in str(cells[0]).strip()

    def _may_continue(self, last_cell: str, cells: Sequence[str]) -> bool:
        """Whether a short line reads like more of the text that ends the full line above."""
        if not any(map(str.isalpha, last_cell)):
            return False
        if len(cells) > 1:
            return cells[1].startswith(" ") and bool(cells[1].strip())
        return " " in last_cell.strip() or not self.shapes.has_one_like(cells[0])

    def _check_joins(self, lines: list[Line]) -> None:
        """Whether the last line, and some before it, would be one row without their breaks."""
        width = len(lines[-1][1])
        for line in reversed(lines[:-1]):
            width += len(line[1]) - 1
            if width in self._widths:
                raise self._too_short(line, _BROKEN)

    def _short_rows(self, lines: list[Line]) -> Iterator[Line]:
        for line in lines:
            # It may be the rest of the last cell of the line before.
            has_id = self._id < len(line[1]) and not self.shapes.are_unlike(line[1][self._id])
            if not has_id or line[0] in self._continuations:
                raise self._too_short(line, _BROKEN)
            yield line

    def _too_short(self, line: Line, cause: str) -> InputError:
        return InputError(
            f"{self._unit} {line[0]} has {len(line[1])} cells where the header has "
            f"{len(self._names)}. {cause} the separators of the empty cells."
        )


def _has_text(cell: Any) -> bool:
    return bool(str(cell).strip(" \t\r\n\xa0\ufeff"))


def _as_name(cell: str) -> str:
    return cell.strip(' \t\r\n\xa0\ufeff"').lower()

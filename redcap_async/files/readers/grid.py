"""A grid of cells as people leave it, turned into rows. Shared by CSV and spreadsheets."""

import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice
from typing import Any

from redcap_async.errors import InputError

Line = tuple[int, Sequence[Any]]
NumberedRow = tuple[int, dict[str, Any]]

SAMPLE_LINES = 50
_NAME = re.compile(r"[A-Za-z_][\w.-]*", re.ASCII)
_FIELD_NAME = re.compile(r"[a-z][a-z0-9_]*")


def filled(cells: Iterable[Any]) -> list[str]:
    return [text for cell in cells if (text := str(cell).strip())]


def header_score(cells: Sequence[Any], id_column: str | None) -> tuple[bool, int, int]:
    names = filled(cells)
    has_id = any(name.lower() == id_column for name in names)
    return has_id, sum(bool(_NAME.fullmatch(name)) for name in names), len(names)


def find_header(lines: Sequence[Line], id_column: str | None) -> int:
    """The index of the first line that is not a title. No line is blank."""
    scores = [header_score(cells, id_column) for _, cells in lines]
    for index, (has_id, _, _) in enumerate(scores):
        if has_id:
            return index
    # With no id to look for, only a lone cell can be a title, and not one like a field name.
    if lines and _FIELD_NAME.fullmatch(filled(lines[0][1])[0]):
        return 0
    return next((index for index, (_, _, width) in enumerate(scores) if width > 1), 0)


def rows_of(lines: Iterable[Line], id_column: str | None, *, unit: str) -> Iterator[NumberedRow]:
    """`unit` is what a line is called in messages."""
    lines = (line for line in lines if any(str(cell).strip() for cell in line[1]))
    sample = list(islice(lines, SAMPLE_LINES))
    if not sample:
        return
    start = find_header(sample, id_column)
    header_line, header = sample[start]
    names = [str(cell).strip() for cell in header]
    while not names[-1]:
        names.pop()
    check_names([name for name in names if name], f"{unit} {header_line}")
    width, unnamed = len(names), [index for index, name in enumerate(names) if not name]
    for number, cells in chain(sample[start + 1 :], lines):
        if len(cells) < width:
            raise InputError(
                f"{unit} {number} has {len(cells)} cells where the header has {width}. The file "
                "is cut short, or a line break in a value is not quoted, or this is a note or a "
                "totals row. Complete the row or delete it."
            )
        if len(cells) > width and filled(cells[width:]):
            raise InputError(
                f"{unit} {number} has too many cells: {len(cells)} where the header has {width}. "
                "Put quotes around any value that holds the separator, or name the extra column."
            )
        row = dict(zip(names, cells, strict=False))
        if unnamed:
            if filled(cells[index] for index in unnamed):
                raise InputError(
                    f"{unit} {number} has a value in a column with no name. "
                    "Name the column or delete it."
                )
            del row[""]
        yield number, row


def check_names(names: Iterable[object], where: str) -> None:
    seen = set()
    for name in (str(name).strip().lower() for name in names):
        if name in seen:
            raise InputError(f"{where} has two columns named {name!r}. Remove or rename one.")
        seen.add(name)

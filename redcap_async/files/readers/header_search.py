"""Which line of a grid is its header."""

import re
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from redcap_async.errors import InputError
from redcap_async.formats.cells import ROW_NUMBERS

Line = tuple[int, Sequence[Any]]

SAMPLE_LINES = 50
_NAME = re.compile(r"[A-Za-z_][\w.-]*", re.ASCII)
is_field_name = re.compile(r"[a-z][a-z0-9_]*").fullmatch


@dataclass(frozen=True)
class Guide:
    """What the caller knows of the header that it expects."""

    id_names: Sequence[str] = ()
    """What the id column may be called, in lower case, the likeliest first."""
    fields: Collection[str] = ()
    resolve: Callable[[list[str]], list[str]] = lambda names: names
    """From the header to the names that the rows get."""
    has_footnotes: bool = True
    comes_from_php: bool = False
    """Whether such files are written by REDCap itself, as data dictionaries are."""

    def has_id(self, cells: Iterable[Any]) -> bool:
        return any(name.lower() in self.id_names for name in filled(cells))

    def has_id_and_a_field(self, cells: Sequence[Any]) -> bool:
        fields = {name.lower() for name in filled(cells) if name.lower() in self.fields}
        return self.has_id(cells) and len(fields) > 1

    def id_among(self, names: Sequence[Any]) -> Any:
        """The id column, or else the first that has a name."""
        lowered = {str(name).strip().lower(): name for name in names}
        known = (lowered[name] for name in self.id_names if name in lowered)
        return next(known, next((name for name in names if name != ROW_NUMBERS and name), None))


def filled(cells: Iterable[Any]) -> list[str]:
    return [text for cell in cells if (text := str(cell).strip(" \t\r\n\xa0\ufeff"))]


def likeness(cells: Sequence[Any]) -> tuple[bool, int, int]:
    """How much like a header they look. Only for comparing ways to split the same line."""
    names = filled(cells)
    return len(names) > 1, sum(bool(_NAME.fullmatch(name)) for name in names), len(names)


def find_header(lines: Sequence[Line], guide: Guide) -> int:
    """The index of the first line that is not a title. No line is blank."""
    for name in guide.id_names:
        for index, (_, cells) in enumerate(lines):
            if name in map(str.lower, filled(cells)):
                return index
    # With no id to look for, only a lone cell can be a title, and not one like a field name.
    if lines and is_field_name(filled(lines[0][1])[0]):
        return 0
    return next((index for index, (_, cells) in enumerate(lines) if len(filled(cells)) > 1), 0)


def refuse_fields_in_rows(first_column: Iterable[Any], guide: Guide) -> None:
    """REDCap's template with records in columns, or the dictionary, has a field on each line."""
    names = [name.lower() for name in filled(first_column)]
    fields = {name for name in names if name in guide.fields}
    is_template = any(name.startswith("variable / field name") for name in names)
    if guide.fields and (is_template or (len(fields) > 1 and 2 * len(fields) > len(set(names)))):
        raise InputError(
            "The first column lists field names, as in REDCap's import template with records in "
            "columns, or in a data dictionary. An import needs one row for each record: "
            "transpose the sheet, or use the template with records in rows."
        )


def check_names(names: Iterable[object], where: str) -> None:
    for name, count in Counter(str(name).strip().lower() for name in names).items():
        if count > 1:
            cure = "Remove or rename one."
            if name == "complete?":
                cure = "It looks like a labels export. Export it again with raw headers."
            raise InputError(f"{where} has two columns named {name!r}. {cure}")

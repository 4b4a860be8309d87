"""Whatever users hand over, as flat rows of text under REDCap's names."""

import operator
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any

from redcap_async.dictionary.chunk import Chunk
from redcap_async.dictionary.fields import Dictionary, checkbox_column
from redcap_async.dictionary.values import DateFormat, to_text
from redcap_async.errors import InputError
from redcap_async.formats.base import DAG, INSTANCE, ROW_KEYS, Row
from redcap_async.reports import Rejection

EAV_KEYS = ("record", *ROW_KEYS, DAG)
_WHOLE = re.compile(r"([0-9]+)(?:[.,]0+)?")


class Normaliser:
    """An EAV row becomes a flat row whose last cell is its one value."""

    def __init__(
        self, dictionary: Dictionary | None, date_format: DateFormat, *, eav: bool
    ) -> None:
        self.id_field = dictionary.id_field if dictionary else "record" if eav else ""
        self.rejected: list[Rejection] = []
        self.ignored: dict[str, None] = {}
        self.changed_any = False
        self._dictionary = dictionary
        self._columns = dictionary.columns if dictionary else {}
        self._date_format = date_format
        self._eav = eav
        # Rows nearly always have the keys of the row before, so its names are kept.
        self._given: list[Any] = []
        self._names: list[str] | None = None
        self._keys: list[str] = []

    def chunk(self, numbers: Sequence[int], rows: Sequence[Any]) -> Chunk:
        first = self._row(numbers[0], rows[0])
        shape = self._given
        clean = [first, *map(self._row, numbers[1:], rows[1:])]
        self.changed_any = self.changed_any or not all(map(operator.is_, clean, rows))
        return Chunk(numbers, clean, uniform=self._given is shape and not self._eav)

    def id_in(self, row: Any) -> str:
        """Of a row that may be anything. Blank if there is none."""
        wanted = "record" if self._eav else self.id_field
        for name, value in row.items() if isinstance(row, Mapping) else ():
            if _clean_name(str(name)) == wanted:
                with suppress(TypeError):
                    return to_text(value, self._columns.get(self.id_field)).strip()
        return ""

    def _row(self, number: int, source: Any) -> Row:
        if type(source) is not dict:
            if not isinstance(source, Mapping):
                raise InputError(
                    f"Row {number} is a {type(source).__name__}. "
                    "Each row must be a mapping from field name to value."
                )
            source = dict(source)
        if (given := list(source)) != self._given or not given:
            self._learn(number, given)
        row = (
            source if self._names is None else dict(zip(self._names, source.values(), strict=True))
        )
        if self._eav:
            row = self._from_eav(number, row)
        if not _is_text(row.values()):
            row = self._as_text(number, row)
        for key in self._keys:
            if (value := row.get(key, "")) != (clean := _clean_key(key, value)):
                row = row | {key: clean}
        if not row.get(self.id_field):
            message = "The record id is missing. Fill it in, or delete the row if it is a total."
            self._reject(number, row, self.id_field, message)
        return row

    def _learn(self, number: int, given: list[Any]) -> None:
        if not all(isinstance(name, str) for name in given):
            raise InputError(f"Row {number} has a cell with no name. Key each value by its field.")
        names = list(map(_clean_name, given))
        if len(set(names)) < len(names):
            twice = Counter(names).most_common(1)[0][0]
            raise InputError(f"Row {number} has two columns named {twice!r}. Remove or rename one.")
        if not self.id_field and names:  # REDCap's own rule: the id comes first
            self.id_field = "record_id" if "record_id" in names else names[0]
        self._given, self._names = given, None if names == given else names
        self._keys = [self.id_field, *(key for key in (*ROW_KEYS, DAG) if key in names)]
        if self._dictionary:
            self.ignored |= dict.fromkeys(filter(self._dictionary.is_read_only, names))

    def _from_eav(self, number: int, row: dict[str, Any]) -> dict[str, Any]:
        name = row.get("field_name")
        if not name or "value" not in row or row.keys() - {*EAV_KEYS, "field_name", "value"}:
            raise InputError(
                f"Row {number} is not an EAV row, which has record, field_name, value, and any "
                'event and repeat columns. For one row a record, use record_type="flat".'
            )
        name, value = str(name).strip().lower(), row["value"]
        flat = {self.id_field: row.get("record")} | {k: row[k] for k in EAV_KEYS[1:] if k in row}
        if self._dictionary and self._dictionary.is_read_only(name):
            self.ignored[name] = None
        elif name not in self._columns and checkbox_column(name, str(value)) in self._columns:
            flat[checkbox_column(name, str(value))] = "1"  # as an EAV export writes a tick
        elif name != self.id_field:
            flat[name] = value
        return flat

    def _as_text(self, number: int, source: dict[str, Any]) -> Row:
        row, problems = dict(source), {}
        for name, value in source.items():
            if (kind := type(value)) is str:
                continue
            if value is None or (kind is float and value != value):  # half of a data frame
                row[name] = ""
                continue
            try:
                if name == self.id_field and isinstance(value, float) and abs(value) >= 1e15:
                    raise TypeError("An id this long loses digits when held as a number.")
                row[name] = to_text(value, self._columns.get(name), self._date_format)
            except TypeError as error:
                row[name], problems[name] = "", f"{error} Give it as the text to store."
        if not _is_text(row.values()):
            for name in [name for name, text in row.items() if not _is_text([text])]:
                row[name], problems[name] = (
                    "",
                    "This is not valid Unicode. Decode its source again.",
                )
        for name, message in problems.items():
            shown = str(source[name]).encode(errors="replace").decode()
            self._reject(number, row | {name: shown}, name, message)
        return row

    def _reject(self, number: int, row: Row, name: str, message: str) -> None:
        record, value = row.get(self.id_field, "").strip(), row.get(name, "")
        self.rejected.append(
            Rejection(record=record, field=name, value=value, message=message, row=number)
        )


def _is_text(values: Iterable[Any]) -> bool:
    try:
        if not (text := "".join(values)).isascii():
            text.encode()
    except (TypeError, UnicodeEncodeError):
        return False
    return True


def _clean_name(name: str) -> str:
    return name.strip(" \t\r\n\xa0\ufeff").lower()


def _clean_key(key: str, value: str) -> str:
    value = value.strip()
    whole = _WHOLE.fullmatch(value) if key == INSTANCE else None
    return whole[1].lstrip("0") or "0" if whole else value

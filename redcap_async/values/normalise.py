"""Whatever users hand over, as flat rows of text under REDCap's names."""

import operator
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from itertools import compress
from typing import TYPE_CHECKING, Any

from redcap_async.dictionary.design import Design
from redcap_async.dictionary.fields import checkbox_column
from redcap_async.errors import InputError
from redcap_async.formats.base import Row
from redcap_async.formats.cells import Footnote, is_spaces
from redcap_async.formats.key_columns import DAG, INSTANCE, ROW_KEYS
from redcap_async.reports import Rejection
from redcap_async.values.cell_text import CellText, Origins
from redcap_async.values.chunk import RowChunk
from redcap_async.values.headers import Headers, clean_name, wrong_project
from redcap_async.values.labels import Labels
from redcap_async.values.reading_options import ReadingOptions
from redcap_async.values.spelling import to_text

if TYPE_CHECKING:
    from redcap_async.formats.columns import Table
    from redcap_async.values.column_chunk import ColumnChunk

EAV_KEYS = ("record", *ROW_KEYS, DAG)
_WHOLE = re.compile(r"([0-9]+)(?:[.,]0+)?")
_NO_ID = "The record id is missing. Fill it in, or delete the row if it is a total or a note."


class Normaliser:
    """Turns one source's rows into chunks of text, and owns the rejections of those that it cannot.

    It never changes the caller's own dicts. An EAV row becomes a flat row whose last cell is its
    one value.
    """

    def __init__(
        self, design: Design, options: ReadingOptions, *, is_table: bool, is_file: bool
    ) -> None:
        dictionary = self._dictionary = design.dictionary
        self.id_field = dictionary.id_field if dictionary else "record" if options.eav else ""
        self.headers = Headers(dictionary, options)
        self.cells = CellText(dictionary, options, Origins(is_table))
        self.rejected: list[Rejection] = []
        self.ignored: dict[str, None] = {}
        self.uncoded: dict[str, None] = {}
        """The columns that are ignored because their labels stand for codes that we do not know."""
        self.changed_any = False
        self.has_no_ids = False
        """The whole source lacks the id column, so nothing else is worth saying of it."""
        self._columns = dictionary.columns if dictionary else {}
        self._design = design
        self._options = options
        self._labels = Labels(design, dictionary) if dictionary and options.labels else None
        self._is_first = True
        self._has_gaps = False
        self._is_table = is_table
        self._is_file = is_file
        # Rows nearly always have the keys of the row before, so its names are kept.
        self._given: list[Any] = []
        self._names: list[str] | None = None
        self._dropped: list[str] = []
        self._keys: list[str] = []
        self._headings: set[str] = set()

    def chunk(self, numbers: Sequence[int], rows: Sequence[Any]) -> RowChunk:
        known, first = len(self.rejected), self._row(numbers[0], rows[0])
        shape = self._given
        clean = [first, *map(self._row, numbers[1:], rows[1:])]
        self.changed_any = self.changed_any or not all(map(operator.is_, clean, rows))
        kept = [row for row in clean if row is not None]
        if len(kept) < len(clean):
            is_kept = [row is not None for row in clean]
            numbers, rows = list(compress(numbers, is_kept)), list(compress(rows, is_kept))
        speaks_for_all = len(kept) > (0 if self._is_table else 1)
        lacks_ids = self._is_first and not any(self.id_field in row for row in kept)
        if lacks_ids and (speaks_for_all or wrong_project(self._design, shape)):
            del self.rejected[known:]
            why = self.headers.why_no_id(shape, self.id_field, self._design)
            self._reject(numbers[0], {}, self.id_field, why)
            self.has_no_ids = True
        self._is_first = False
        is_uniform = self._given is shape and not (self._options.eav or self._has_gaps)
        return RowChunk(numbers, kept, uniform=is_uniform, originals=rows)

    def key_columns(self, number: int, given: list[str]) -> dict[str, str] | None:
        """Of a table with this header: each key's name there, to its own. None if it has no id."""
        self._learn(number, given)
        names = dict(zip(self._names or given, given, strict=True))
        has_id = self.id_field in names and self.id_field not in self._dropped
        return {names[key]: key for key in self._keys} if has_id else None

    def are_clean(self, key: str, values: Sequence[str]) -> bool:
        """Whether these cells of a key column would pass through unchanged, and without remark."""
        if any(map(self.cells.is_na, values if self._options.na_values else ())):
            return False
        if key != self.id_field:
            return all(_clean_key(key, value) == value for value in set(values))
        is_trimmed = all(values) and list(map(str.strip, values)) == values
        return is_trimmed and self._headings.isdisjoint(map(str.lower, values))

    def column_chunk(
        self, numbers: Sequence[int], table: "Table", fingerprint: int
    ) -> "ColumnChunk":
        """For a table whose keys `are_clean`, under the header that `key_columns` was given."""
        from redcap_async.formats.columns import in_one_piece
        from redcap_async.values.column_chunk import ColumnChunk

        columns = zip(self._names or self._given, table.columns, strict=True)
        cells = {name: in_one_piece(own) for name, own in columns if name not in self._dropped}
        chunk = ColumnChunk(numbers, table, cells, fingerprint)
        if self._is_file:
            chunk.blank_the_spaces()
        for name in chunk.names if self._options.na_values else ():
            if blanks := dict.fromkeys(filter(self.cells.is_na, chunk.distinct(name)), ""):
                chunk.rewrite(name, blanks)
        return chunk

    def id_in(self, row: Any) -> str:
        """Of a row that may be anything. Blank if there is none."""
        wanted = "record" if self._options.eav else self.id_field
        if type(row) is dict and type(own := row.get(wanted)) is str:
            return own.strip()
        if not wanted and isinstance(row, Mapping) and row:  # no dictionary, and no row read yet
            wanted = "record_id" if "record_id" in row else clean_name(str(next(iter(row))))
        for name, value in row.items() if isinstance(row, Mapping) else ():
            if clean_name(str(name)) == wanted:
                with suppress(TypeError):
                    return self.cells.of_id(value, self.id_field).strip()
        return ""

    def _row(self, number: int, source: Any) -> Row | None:
        """None for a row that only repeats the header."""
        if type(source) is not dict:
            if not isinstance(source, Mapping):
                raise InputError(
                    f"Row {number} is a {type(source).__name__}. "
                    "Each row must be a mapping from field name to value."
                )
            source = dict(source)
        if (given := list(source)) != self._given or not given:
            self._learn(number, given)
        row: dict[str, Any] = source
        if self._names is not None:
            row = dict(zip(self._names, source.values(), strict=True))
            for name in self._dropped:
                del row[name]
        if self._options.eav:
            if row.get("record") == "record" and row.get("field_name") == "field_name":
                return None
            row = self._from_eav(number, row)
        known = len(self.rejected)
        if self._options.na_values or not _is_text(row.values()):
            row = self._as_text(number, row)
        if self._is_file and any(map(str.isspace, row.values())):
            row = {name: "" if is_spaces(text) else text for name, text in row.items()}
        for key in self._keys:
            if (value := row.get(key, "")) != (clean := _clean_key(key, value)):
                row = row | {key: clean}
        record = row.get(self.id_field, "")
        if record.lower() in self._headings and not self._options.eav:
            if self.headers.is_heading(row):
                del self.rejected[known:]
                return None
            if self._options.validate:
                self._reject(
                    number, row, self.id_field, "This looks like a heading. Delete the row."
                )
        if self._labels:
            row = self._from_labels(number, row, self._labels)
        if not record and not any(r.field == self.id_field for r in self.rejected[known:]):
            self._reject(number, row, self.id_field, _NO_ID)
        return row

    def _learn(self, number: int, given: list[Any]) -> None:
        if not all(isinstance(name, str) for name in given):
            raise InputError(f"Row {number} has a cell with no name. Key each value by its field.")
        names = list(map(clean_name, self.headers.resolve(given) if self._labels else given))
        if len(set(names)) < len(names):
            twice = Counter(names).most_common(1)[0][0]
            raise InputError(f"Row {number} has two columns named {twice!r}. Remove or rename one.")
        self._dropped = list(filter(self.headers.is_ignored, names))
        self._given, self._names = given, None if names == given and not self._dropped else names
        names = [name for name in names if name not in self._dropped]
        if not self.id_field and names:  # REDCap's own rule: the id comes first
            self.id_field = "record_id" if "record_id" in names else names[0]
        self._headings = {self.id_field, *self.headers.id_headings} - {""}
        self._keys = [self.id_field, *(key for key in (*ROW_KEYS, DAG) if key in names)]
        self.ignored |= dict.fromkeys(self._dropped)
        if self._dictionary:
            self.ignored |= dict.fromkeys(filter(self._dictionary.is_read_only, names))

    def _from_eav(self, number: int, row: dict[str, Any]) -> dict[str, Any]:
        if isinstance(row.get("record"), Footnote):
            return {self.id_field: row["record"]}
        name = row.get("field_name")
        if (
            not name
            or row.keys() - {*EAV_KEYS, "field_name", "value"}
            or not ("value" in row or self._is_table)
        ):
            raise InputError(
                f"Row {number} is not an EAV row, which has record, field_name, value, and any "
                'event and repeat columns. For one row a record, use record_type="flat".'
            )
        flat = {self.id_field: row.get("record")} | {k: row[k] for k in EAV_KEYS[1:] if k in row}
        name = str(name).strip().lower()
        if self.headers.is_ignored(name) or (
            self._dictionary and self._dictionary.is_read_only(name)
        ):
            self.ignored[name] = None
        elif name not in self._columns and (tick := self._tick(name, row.get("value"))):
            flat[tick] = "Checked" if self._labels else "1"
        elif (
            name != self.id_field and "value" in row and not self._says_nothing(name, row["value"])
        ):
            flat[name] = row["value"]
        return flat

    def _says_nothing(self, field: str, value: Any) -> bool:
        """Whether it is a blank under a checkbox's own name, which ticks and unticks no box."""
        if field in self._columns or self._options.overwrite or not self._dictionary:
            return False
        with suppress(TypeError):
            return not to_text(value).strip() and bool(self._dictionary.ticks_of(field))
        return False

    def _tick(self, field: str, value: Any) -> str | None:
        """The column of a ticked choice, as an EAV export writes one."""
        with suppress(TypeError):
            if self._labels:
                return self._labels.tick_of(field, to_text(value))
            if (column := checkbox_column(field, to_text(value))) in self._columns:
                return column
        return None

    def _as_text(self, number: int, source: dict[str, Any]) -> Row:
        row, problems = dict(source), {}
        is_plain = not self._options.na_values
        for name, value in source.items():
            if (kind := type(value)) is str and is_plain:
                continue
            if value is None or (kind is float and value != value):  # half of a data frame
                row[name] = ""
                continue
            try:
                if name == self.id_field and not isinstance(value, str):
                    row[name] = self.cells.of_id(value, name)
                elif (text := self.cells.of(value, name, number)) is not None:
                    row[name] = text
                else:
                    del row[name]
                    self._has_gaps = True
            except TypeError as error:
                row[name], problems[name] = "", str(error)
        if not _is_text(row.values()):
            for name in [name for name, text in row.items() if not _is_text([text])]:
                row[name], problems[name] = (
                    "",
                    "This is not valid Unicode. Decode its source again.",
                )
        for name, message in problems.items():
            shown = str(source[name]).encode(errors="replace").decode()
            self._reject(number, row | {name: shown}, name, message)
            if name == self.id_field:
                row[name] = shown.strip()  # so that the row goes with its rejection
        return row

    def _from_labels(self, number: int, source: Row, labels: Labels) -> Row:
        row = dict(source)
        for name, text in source.items():
            if labels.hides_its_code(name, text):
                del row[name]
                self._has_gaps = True
                if text:
                    self.uncoded[name] = self.ignored[name] = None
                continue
            try:
                row[name] = labels.code_of(name, text) if text else text
            except TypeError as error:
                self._reject(number, source, name, str(error))
                row[name] = text if name in ROW_KEYS else ""
        return row

    def _reject(self, number: int, row: Row, name: str, message: str) -> None:
        record, value = row.get(self.id_field, "").strip(), row.get(name, "")
        if not self.has_no_ids:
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


def _clean_key(key: str, value: str) -> str:
    value = value.strip()
    whole = _WHOLE.fullmatch(value) if key == INSTANCE else None
    return whole[1].lstrip("0") or "0" if whole else value

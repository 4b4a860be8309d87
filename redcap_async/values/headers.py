"""From a source's column names to the project's."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

from redcap_async.dictionary.design import Design
from redcap_async.dictionary.fields import Dictionary
from redcap_async.dictionary.suggestions import suggest
from redcap_async.errors import InputError
from redcap_async.formats.cells import ROW_NUMBERS
from redcap_async.formats.csv import unique_names
from redcap_async.formats.key_columns import KEY_LABELS
from redcap_async.values.labels import plain
from redcap_async.values.reading_options import ReadingOptions

# How we and pandas number a name that comes again.
_NUMBERED = re.compile(r"(?: \(\d+\)|\.\d+)$")
_TIMESTAMP = "Survey Timestamp"
_LABELS_EXPORT = (
    "This looks like a labels export: its header has labels in place of field names. Pass "
    'raw_or_label="label", or export the data again with raw names and codes.'
)

# Unknown columns suggest the wrong project if they are many, or several and at least a third.
_SEVERAL, _MANY = 3, 10


def clean_name(name: str) -> str:
    return name.strip(" \t\r\n\xa0\ufeff").lower()


class Headers:
    """Knows what the project's columns are called, by name and by label.

    It refuses a header that could mean two things.
    """

    def __init__(self, dictionary: Dictionary | None, options: ReadingOptions) -> None:
        self._dictionary = dictionary
        self._options = options

    @cached_property
    def _labels(self) -> dict[str, str]:
        """Of every column that an export can have, in its order."""
        if not (dictionary := self._dictionary):
            return {}
        labels = {dictionary.id_field: "", **KEY_LABELS}
        for form, columns in dictionary.forms.items():
            labels.setdefault(f"{form}_timestamp", _TIMESTAMP)
            labels |= {column.name: column.label for column in columns}
        return {name: plain(label) for name, label in labels.items()}

    @cached_property
    def id_label(self) -> str:
        dictionary = self._dictionary
        return dictionary.columns[dictionary.id_field].label.strip() if dictionary else ""

    @cached_property
    def id_headings(self) -> set[str]:
        """In lower case, what a row of labels may have in the id column."""
        bare = re.sub(r"<[^<>]*>", "", self.id_label).strip().rstrip(":").lower()
        return {self.id_label.lower(), bare, f"{bare}:"} - {"", ":"}

    def is_ignored(self, name: str) -> bool:
        ignored = self._options.ignore_columns
        return name == ROW_NUMBERS or name in ignored or _NUMBERED.sub("", name) in ignored

    def knows(self, name: str) -> bool:
        """Whether a header is the name or the label of something that the project has."""
        has_form = self._dictionary and self._dictionary.form_of(name)
        return bool(has_form) or plain(_NUMBERED.sub("", name)) in self._labels.values()

    def resolve(self, header: list[str]) -> list[str]:
        """A repeated name stays so, unless it is a label or is to be ignored."""
        if self._are_labels(header):
            return self._from_labels(header) if self._options.labels else unique_names(header)
        unique = unique_names(header)
        pairs = zip(header, unique, strict=True)
        return [own if self.is_ignored(clean_name(name)) else name for name, own in pairs]

    def why_no_id(self, header: Sequence[str], id_field: str, design: Design) -> str:
        if self._are_labels(header):
            return _LABELS_EXPORT
        if question := wrong_project(design, list(map(clean_name, header))):
            return f"The project's ids are in {id_field!r}, which is no column here.{question}"
        near = (name for name in header if suggest(name, [id_field]))
        hint = next((f" {name!r} is near it. Did you mean {id_field!r}?" for name in near), "")
        return (
            f"There is no column {id_field!r}, which holds this project's record ids.{hint} "
            "Add or rename the column. In a data frame, an index counts only if it has a name."
        )

    def is_heading(self, row: Mapping[str, Any]) -> bool:
        """Whether most of its cells are their own column's name or label."""
        cells = {name: plain(cell) for name, cell in row.items() if cell}
        same = sum(cell in (name, self._labels.get(name)) for name, cell in cells.items())
        return 2 * same > len(cells)

    def _are_labels(self, header: Sequence[str]) -> bool:
        if not self._dictionary or self._options.eav:
            return False
        names = [name for name in map(clean_name, header) if name and not self.is_ignored(name)]
        if self._dictionary.id_field in names and not self._options.labels:
            return False
        known = set(self._labels.values())
        unknown = [name for name in names if name not in self._labels]
        labels = sum(bool({plain(n), plain(_NUMBERED.sub("", n))} & known) for n in unknown)
        if self._options.labels:
            return bool(labels) or any(n in self._labels and names.count(n) > 1 for n in set(names))
        return 2 * labels > len(names)

    def _from_labels(self, header: list[str]) -> list[str]:
        kept = [index for index, name in enumerate(header) if not self.is_ignored(clean_name(name))]
        given = [header[index] for index in kept]
        names = unique_names(header)
        for index, name in zip(kept, self._in_order(given) or self._one_by_one(given), strict=True):
            names[index] = name
        return names

    def _in_order(self, header: Sequence[str]) -> list[str] | None:
        """If it is the project's whole header. Only then can a label stand for several fields."""
        assert self._dictionary
        names: list[str] = []
        for name, label in self._labels.items():
            given = header[len(names)] if len(names) < len(header) else None
            if given is not None and label in (plain(given), plain(_NUMBERED.sub("", given))):
                names.append(name)
            elif name in self._dictionary.columns:
                return None
        return names if len(names) == len(header) else None

    def _one_by_one(self, header: Sequence[str]) -> list[str]:
        assert self._dictionary
        meanings: dict[str, list[str]] = {}
        for name, label in self._labels.items():
            meanings.setdefault(label, []).append(name)
        fields = self._dictionary.columns.values()
        labels = {column.label.strip() for column in fields}
        # A field's exact name is that field, unless it is also exactly a label.
        named = {name for name in header if name in self._labels and name not in labels}
        counts = Counter(
            plain(name) if plain(name) in meanings else plain(_NUMBERED.sub("", name))
            for name in header
            if name not in named
        )
        found = [
            [name] if name in named or not name else meanings.get(plain(name), [name])
            for name in header
        ]
        sure = {names[0] for names in found if len(names) == 1}
        for index, names in enumerate(found):
            if len(names) > 1:  # such as Complete?, in an export of one whole form
                found[index] = names = [name for name in names if self._completes(name, sure)]
            if header[index] not in ("", *named) and (
                len(names) != 1 or counts[plain(header[index])] > 1
            ):
                raise InputError(
                    f"The label {header[index]!r} fits several columns, and the header is not the "
                    "project's whole header in its order. Write those columns' field names in "
                    "place of their labels, or export the data again with raw headers."
                )
        return [names[0] for names in found]

    def _completes(self, name: str, others: set[str]) -> bool:
        """Whether the header has every other column of its form."""
        assert self._dictionary
        columns = self._dictionary.forms.get(self._dictionary.form_of(name) or "", [])
        rest = {column.name for column in columns} - {name, self._dictionary.id_field}
        rest = {other for other in rest if not other.endswith("_complete")}
        return bool(rest) and rest <= others


def wrong_project(design: Design, columns: Sequence[str]) -> str:
    """Return a question if so many of the columns are unknown that it may be another project's."""
    if not (dictionary := design.dictionary):
        return ""
    fields = [name for name in columns if name not in (dictionary.id_field, *KEY_LABELS)]
    unknown = sum(dictionary.form_of(name) is None for name in fields)
    if unknown < _MANY and (unknown < _SEVERAL or 3 * unknown < len(fields)):
        return ""
    project = f"{design.title!r}" if design.title else "the token's"
    return (
        f" The project lacks {unknown:,} of the source's {len(fields):,} fields. Is this the right "
        f"project? Check that the source is meant for {project}, and how its columns are spelt."
    )

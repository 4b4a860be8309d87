"""Columns of text become typed ones. Only distinct values that are not plain go through Python."""

import json
from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from redcap_async.errors import warn
from redcap_async.extras import needs_extra
from redcap_async.files.writers.sinks import OnMisfit
from redcap_async.formats.columns import (
    Cells,
    Table,
    bytes_of,
    distinct,
    in_one_piece,
    read_plainly,
)
from redcap_async.values.types import READERS, Kind

with needs_extra("tables"):
    import pyarrow as pa
    import pyarrow.compute as pc

# Milliseconds, since Parquet has no seconds and the table and the file should agree.
_TYPES: dict[Kind, Any] = {
    "text": pa.string(),
    "integer": pa.int64(),
    "number": pa.float64(),
    "boolean": pa.bool_(),
    "date": pa.date32(),
    "datetime": pa.timestamp("ms"),
    "time": pa.time32("ms"),
    "duration": pa.duration("ms"),
    "choice": pa.dictionary(pa.int32(), pa.string()),
}
# Text that Arrow's own cast reads exactly as READERS would.
_PLAIN_MOMENT = r"^[1-9]\d{3}-\d\d-\d\d (?:[01]\d|2[0-3]):[0-5]\d(?::[0-5]\d)?$"
_ONE = pa.scalar("1")


@dataclass(frozen=True)
class ColumnType:
    """What one column of text is to become."""

    name: str
    kind: Kind = "text"
    metadata: Mapping[str, str] = field(default_factory=dict)
    shown: Mapping[str, str] = field(default_factory=dict)
    """Each code, to itself or to its label."""
    has_labels: bool = False
    is_joined: bool = False
    """Whether a cell holds several codes, with commas between them."""
    missing_codes: Collection[str] = ()
    decimal_marks: str = "."
    """A number with any other mark is a misfit, since that may group its thousands."""


class _Converter:
    """Types one column, and owns its misfits. Its kind can only fall back to text."""

    def __init__(self, column: ColumnType) -> None:
        self.name, self.kind = column.name, column.kind
        self.misfits: list[dict[str, object]] = []
        self._column, self._shown = column, column.shown
        self._levels = {level: i for i, level in enumerate(dict.fromkeys(self._shown.values()))}
        self._codes: set[str] = set()

    @property
    def is_plain_text(self) -> bool:
        return self.kind == "text" and not self._column.has_labels

    @property
    def merges_codes(self) -> bool:
        """Whether a code that it has is shown as another code is."""
        if not self._codes:
            return False
        shown = Counter(({code: code for code in self._codes} | dict(self._shown)).values())
        return any(shown[self._shown.get(code, code)] > 1 for code in self._codes)

    def survey(self, text: Cells) -> tuple[list[str], Any]:
        """The values that do not fit, and the typed column if all are plain."""
        if self._column.has_labels:
            self._codes.update(code for value in distinct(text) for code in self._split(value))
        if self.kind == "text":
            return [], None
        if (typed := self._cast(text)) is not None:
            return [], typed
        return [value for value in distinct(text) if self._read(value) is None], None

    def convert(self, text: Cells) -> Any:
        if self.is_plain_text:
            return text
        if self.kind != "text" and (typed := self._cast(text)) is not None:
            return typed
        encoded = text.dictionary_encode()
        values = encoded.dictionary.to_pylist()
        if self.kind == "text":
            return pa.array(list(map(self._labelled, values)), pa.string()).take(encoded.indices)
        kind = pa.int32() if self.kind == "choice" else _TYPES[self.kind]
        typed = pa.array(list(map(self._read, values)), kind).take(encoded.indices)
        return self._as_choices(typed) if self.kind == "choice" else typed

    def field(self) -> Any:
        metadata = {key: value for key, value in self._column.metadata.items() if value}
        # `to_dataframe` makes numbers of codes, so it must know labels, which may look like them.
        # It must also know the choices where the column cannot show them: when a misfit has made
        # it text, or in a Parquet file with no rows.
        if self._column.has_labels:
            metadata["holds"] = "labels"
        elif self._column.kind == "choice":
            metadata["codes"] = json.dumps(list(self._shown), ensure_ascii=False)
        if self.misfits:
            metadata["misfits"] = json.dumps(self.misfits, ensure_ascii=False)
        return pa.field(self.name, _TYPES[self.kind], metadata=metadata or None)

    def _split(self, value: str) -> list[str]:
        return value.split(",") if self._column.is_joined else [value]

    def _labelled(self, value: str) -> str:
        return ",".join(self._shown.get(code, code) for code in self._split(value))

    def _cast(self, text: Cells) -> Any:
        """None unless every value is plain."""
        missing = self._column.missing_codes
        if missing and pc.is_in(text, pa.array(list(missing))).true_count:
            return None
        if self.kind == "boolean":
            is_plain = not (marks := bytes_of(text)).translate(None, b"01")
            return (
                pc.equal(text, _ONE)
                if is_plain and len(marks) == len(text) - text.null_count
                else None
            )
        if self.kind == "choice":
            places = pc.index_in(text, pa.array(list(self._shown), pa.string()))
            is_plain = places.null_count == text.null_count and len(self._levels) == len(
                self._shown
            )
            return self._as_choices(places) if is_plain else None
        if (
            self.kind == "datetime"
            and not pc.match_substring_regex(text, _PLAIN_MOMENT).false_count
        ):
            with suppress(pa.ArrowInvalid):  # no such day
                return text.cast(_TYPES[self.kind])
        if self.kind == "number" and "." not in self._column.decimal_marks:
            return None
        return read_plainly(text, self.kind)

    def _as_choices(self, places: Any) -> Any:
        levels = pa.array(list(self._levels), pa.string())
        return pa.DictionaryArray.from_arrays(places, levels, safe=False)

    def _read(self, text: str) -> object:
        if self.kind == "choice":
            return self._levels[self._shown[text]] if text in self._shown else None
        if self.kind == "number" and not set(".,").intersection(text) <= set(
            self._column.decimal_marks
        ):
            return None
        try:
            # A missing-data code such as -999 would pass for a number.
            return None if text in self._column.missing_codes else READERS[self.kind](text)
        except ValueError:
            return None


class Typer:
    """`survey` every batch first, so that all are then converted to one schema."""

    def __init__(self, columns: Iterable[ColumnType], id_column: str, on_misfit: OnMisfit) -> None:
        self._converters = list(map(_Converter, columns))
        self._id = id_column
        self._on_misfit = on_misfit
        self._rows = 0
        self._affected: dict[str, None] = {}

    def typed(self, table: Table) -> Any:
        """For a table that is the whole."""
        typed = self.typed_quietly(table)
        self.warn()
        return typed

    def typed_quietly(self, table: Table) -> Any:
        """A column at a time, so that its memory is used again."""
        columns = []
        for converter, cells in zip(self._converters, table.columns, strict=True):
            text = cells if converter.is_plain_text else in_one_piece(cells)
            typed = self._survey_column(converter, text, table)
            columns.append(converter.convert(text) if typed is None else typed)
        return pa.table(columns, schema=self.schema())

    def survey(self, batch: Any) -> None:
        for converter, text in zip(self._converters, batch.columns, strict=True):
            self._survey_column(converter, text, batch)
        self._rows += len(batch)

    def _survey_column(self, converter: _Converter, text: Cells, batch: Any) -> Any:
        unfit, typed = converter.survey(text)
        if not unfit:
            return typed
        self._affected[converter.name] = None
        if self._on_misfit == "text":
            converter.kind = "text"
            return None
        place = batch.schema.get_field_index(self._id)  # Listing a wide table's names is slow.
        ids = batch.column(place) if place >= 0 else None
        for index in pc.indices_nonzero(pc.is_in(text, pa.array(unfit))).to_pylist():
            record = None if ids is None else ids[index].as_py()
            cell = {"row": self._rows + index, "record": record, "value": text[index].as_py()}
            converter.misfits.append(cell)
        return None

    def misfits(self) -> list[tuple[str, Any, Any]]:
        """Each one's column, row and value."""
        return [
            (c.name, cell["row"], cell["value"]) for c in self._converters for cell in c.misfits
        ]

    def warn(self) -> None:
        if self._affected:
            outcome = (
                "Those columns keep them, so numbers, dates and yes or no stay text there; "
                'on_misfit="null" types them and lists such cells.'
                if self._on_misfit == "text"
                else "Such cells are null. An Arrow table or a Parquet file, but not a frame, "
                "lists them under 'misfits' in each column's metadata."
            )
            warn(
                "Some values do not fit their field's type, or are missing-data codes, in "
                f"{', '.join(self._affected)}. {outcome}"
            )
        if merged := [converter.name for converter in self._converters if converter.merges_codes]:
            warn(
                f"Different codes have the same label in {', '.join(merged)}, and cannot be told "
                "apart in this table. Export codes to keep the difference."
            )

    def schema(self) -> Any:
        return pa.schema([converter.field() for converter in self._converters])

    def convert(self, batch: Any, schema: Any) -> Any:
        pairs = zip(self._converters, batch.columns, strict=True)
        return pa.record_batch(
            [converter.convert(text) for converter, text in pairs], schema=schema
        )

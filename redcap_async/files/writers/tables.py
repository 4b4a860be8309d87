"""Arrow tables and Parquet files, typed by the data dictionary."""

import json
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from anyio import to_thread

from redcap_async.dictionary.fields import Dictionary
from redcap_async.dictionary.types import READERS, Kind, kind_of
from redcap_async.errors import needs_extra, warn
from redcap_async.files.writers.sinks import Layout, Sink
from redcap_async.formats.base import DAG, EVENT, INSTANCE, INSTRUMENT, ROW_KEYS, SURVEY_ID, Row
from redcap_async.transport.tasks import breathe

with needs_extra("tables"):
    import pyarrow as pa
    import pyarrow.compute as pc
    import pyarrow.parquet as pq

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
# Text that Arrow's own cast reads exactly as READERS would, and much faster.
_PLAIN: dict[Kind, str] = {
    "integer": r"^-?\d{1,18}$",
    "number": r"^-?\d{1,9}(\.\d{1,6})?$",
    "date": r"^[1-9]\d{3}-\d\d-\d\d$",
}
_SLICE_CELLS = 25_000
_ROW_GROUP_CELLS = 2_000_000


async def text_batch(rows: list[Row], columns: Sequence[str]) -> Any:
    """Blanks become nulls. In slices on the loop, since a thread would hold the GIL throughout."""
    schema, parts = _text_schema(columns), []
    for part in _text_parts(rows, schema):
        parts.append(part)
        await breathe()
    return await to_thread.run_sync(_without_blanks, parts, schema)


def _text_parts(rows: list[Row], schema: Any) -> Iterator[Any]:
    kind, step = pa.struct(schema), max(1, _SLICE_CELLS // len(schema))
    return (pa.array(rows[start : start + step], kind) for start in range(0, len(rows), step))


def _without_blanks(parts: list[Any], schema: Any) -> Any:
    blank, null = pa.scalar(""), pa.scalar(None, pa.string())
    columns = pa.concat_arrays(parts).flatten()
    return pa.record_batch(
        [pc.if_else(pc.equal(c, blank), null, c) for c in columns], schema=schema
    )


def _text_schema(columns: Sequence[str]) -> Any:
    return pa.schema([(name, pa.string()) for name in columns])


class _Converter:
    """One column. Only its distinct values go through Python."""

    def __init__(self, name: str, layout: Layout) -> None:
        column = layout.dictionary.columns.get(name)
        self.name = name
        self.label = column.label if column else ""
        self.kind: Kind = "integer" if name == INSTANCE else "text"
        if column and name != layout.dictionary.id_field:
            self.kind = kind_of(column)
        choices = column.choices if column and self.kind == "choice" else {}
        self._shown = {code: label if layout.labels else code for code, label in choices.items()}
        self._levels = {level: i for i, level in enumerate(dict.fromkeys(self._shown.values()))}
        self._missing = layout.dictionary.missing_codes
        # A checkbox whose choices are combined in one column.
        ticks = [] if column else layout.dictionary.ticks_of(name)
        self._is_list = bool(ticks and layout.labels)
        if ticks:
            self.label = ticks[0].label.removesuffix(f" (choice={ticks[0].choice_label})")
        if self._is_list:
            self._shown = {tick.choice_code: tick.choice_label for tick in ticks}
        self._has_labels = bool(self._shown and layout.labels)
        self._codes: set[str] = set()
        self.misfits: list[dict[str, object]] = []

    @property
    def merges_codes(self) -> bool:
        """Whether a code that it has is shown as another code is."""
        shown = Counter((dict(zip(self._codes, self._codes, strict=True)) | self._shown).values())
        return any(shown[self._shown.get(code, code)] > 1 for code in self._codes)

    def unfit(self, text: Any) -> list[str]:
        if self._has_labels:
            values = text.unique().drop_null().to_pylist()
            self._codes.update(c for v in values for c in (v.split(",") if self._is_list else [v]))
        if self.kind == "text" or self._cast(text) is not None:
            return []
        return [v for v in text.unique().drop_null().to_pylist() if self._read(v) is None]

    def convert(self, text: Any) -> Any:
        if self.kind == "text" and not self._shown:
            return text
        if (cast := self._cast(text)) is not None:
            return cast
        encoded = text.dictionary_encode()
        distinct = encoded.dictionary.to_pylist()
        if self.kind == "text":
            shown = list(map(self._labelled, distinct))
            return pa.array(shown, pa.string()).take(encoded.indices)
        kind = pa.int32() if self.kind == "choice" else _TYPES[self.kind]
        values = pa.array(list(map(self._read, distinct)), kind).take(encoded.indices)
        if self.kind != "choice":
            return values
        return pa.DictionaryArray.from_arrays(values, pa.array(list(self._levels), pa.string()))

    def field(self) -> Any:
        metadata = {"label": self.label} if self.label else {}
        if self.misfits:
            metadata["misfits"] = json.dumps(self.misfits, ensure_ascii=False)
        return pa.field(self.name, _TYPES[self.kind], metadata=metadata or None)

    def _labelled(self, value: str) -> str:
        codes = value.split(",") if self._is_list else [value]
        return ",".join(self._shown.get(code, code) for code in codes)

    def _cast(self, text: Any) -> Any:
        """None unless every value is plain."""
        if self.kind not in _PLAIN:
            return None
        plain = pc.match_substring_regex(text, _PLAIN[self.kind])
        if self._missing:
            plain = pc.and_not(plain, pc.is_in(text, pa.array(list(self._missing))))
        try:
            return None if plain.false_count else text.cast(_TYPES[self.kind])
        except pa.ArrowInvalid:
            return None

    def _read(self, text: str) -> object:
        if self.kind == "choice":
            return self._levels[self._shown[text]] if text in self._shown else None
        try:
            # A missing-data code such as -999 would pass for a number.
            return None if text in self._missing else READERS[self.kind](text)
        except ValueError:
            return None


class Typer:
    """`survey` every batch first, so that all are then converted to one schema."""

    def __init__(self, columns: Iterable[str], layout: Layout) -> None:
        self._layout = layout
        self._converters = [_Converter(name, layout) for name in columns]
        self._rows = 0
        self._affected: dict[str, None] = {}

    def survey(self, batch: Any) -> None:
        id_field = self._layout.dictionary.id_field
        for converter, text in zip(self._converters, batch.columns, strict=True):
            if not (unfit := converter.unfit(text)):
                continue
            self._affected[converter.name] = None
            if self._layout.on_misfit == "text":
                converter.kind = "text"
                continue
            for index in pc.indices_nonzero(pc.is_in(text, pa.array(unfit))).to_pylist():
                record = batch[id_field][index].as_py() if id_field in batch.column_names else None
                cell = {"row": self._rows + index, "record": record, "value": text[index].as_py()}
                converter.misfits.append(cell)
        self._rows += len(batch)

    def settle(self) -> Any:
        """The schema."""
        if self._affected:
            outcome = (
                'Those columns stay text; on_misfit="null" types them and lists such cells.'
                if self._layout.on_misfit == "text"
                else "Such cells are null, and listed under 'misfits' in each column's metadata."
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
        return pa.schema([converter.field() for converter in self._converters])

    def convert(self, batch: Any, schema: Any) -> Any:
        pairs = zip(self._converters, batch.columns, strict=True)
        return pa.record_batch(
            [converter.convert(text) for converter, text in pairs], schema=schema
        )


def typed_table(batches: Sequence[Any], columns: Sequence[str], layout: Layout) -> Any:
    schema = _text_schema(columns)
    # Fewer, longer batches have fewer distinct values between them.
    batches = pa.Table.from_batches(batches, schema).combine_chunks().to_batches()
    typer = Typer(columns, layout)
    for batch in batches:
        typer.survey(batch)
    schema = typer.settle()
    return pa.Table.from_batches([typer.convert(batch, schema) for batch in batches], schema)


def tables_by_form(
    batches: Sequence[Any], layout: Layout, form_events: Mapping[str, Sequence[str]] | None
) -> dict[str, Any]:
    dictionary: Dictionary = layout.dictionary
    keys = [
        name for name in layout.columns if name in (dictionary.id_field, *ROW_KEYS, DAG, SURVEY_ID)
    ]
    forms: dict[str, list[str]] = {}
    for name in layout.columns:
        if name not in keys:  # one that the dictionary lacks goes with the first form
            forms.setdefault(dictionary.form_of(name) or next(iter(dictionary.forms)), []).append(
                name
            )
    if not forms:  # only keys were asked for
        return {next(iter(dictionary.forms)): typed_table(batches, layout.columns, layout)}
    tables = {}
    for form, own in forms.items():
        events = None if form_events is None else form_events.get(form, [])
        # Where the status can say that a form is unopened, its unticked boxes say nothing.
        boxes = {c.name for c in dictionary.forms[form] if c.kind == "checkbox"}
        boxes = boxes if f"{form}_complete" in own else set()
        parts = [
            b.select(keys + own).filter(_applies(b, form, own, boxes, events)) for b in batches
        ]
        tables[form] = typed_table(parts, keys + own, layout)
    return tables


def _applies(
    batch: Any, form: str, own: list[str], boxes: set[str], events: Sequence[str] | None
) -> Any:
    """REDCap fills a form's status wherever the form applies, and leaves it blank elsewhere."""
    mask = pa.repeat(False, len(batch))
    for name in own:
        column = batch[name]
        filled = pc.not_equal(column, "0").fill_null(False) if name in boxes else column.is_valid()
        mask = pc.or_(mask, filled)
    if events is not None and EVENT in batch.column_names:
        # Outside its events, only more than those default zeros makes a row worth keeping.
        wanted = pc.is_in(batch[EVENT], pa.array(events, pa.string()))
        for name in own:
            wanted = pc.or_(wanted, pc.not_equal(batch[name], "0").fill_null(False))
        mask = pc.and_(mask, wanted)
    if INSTRUMENT in batch.column_names:
        mask = pc.or_(mask, pc.equal(batch[INSTRUMENT], form).fill_null(False))
    return mask


class ParquetSink(Sink):
    """The last row can change a column's type, so the text waits in a scratch file."""

    def _begin(self) -> None:
        columns = self._layout.columns
        self._typer = Typer(columns, self._layout)
        self._text = self._scratch()
        self._stream = pa.ipc.new_stream(self._text, _text_schema(columns))

    def write(self, rows: list[Row]) -> None:
        schema = _text_schema(self._layout.columns)
        batch = _without_blanks(list(_text_parts(rows, schema)), schema)
        self._typer.survey(batch)
        self._stream.write_batch(batch)

    def finish(self) -> None:
        self._stream.close()
        self._text.seek(0)
        schema = self._typer.settle()
        with pq.ParquetWriter(self._file, schema) as writer:
            group: list[Any] = []
            for batch in pa.ipc.open_stream(self._text):
                group.append(self._typer.convert(batch, schema))
                if sum(map(len, group)) * len(schema) >= _ROW_GROUP_CELLS:
                    writer.write_table(pa.Table.from_batches(group, schema))
                    group = []
            if group:
                writer.write_table(pa.Table.from_batches(group, schema))

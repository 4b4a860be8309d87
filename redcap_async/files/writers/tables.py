"""A project's Arrow tables, typed by its data dictionary."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from redcap_async.dictionary.fields import Dictionary
from redcap_async.extras import needs_extra
from redcap_async.files.writers.column_typing import ColumnType, Typer
from redcap_async.files.writers.sinks import Layout
from redcap_async.formats.base import Row
from redcap_async.formats.columns import Table, joined, stacked, table_of
from redcap_async.formats.key_columns import DAG, EVENT, INSTANCE, INSTRUMENT, ROW_KEYS, SURVEY_ID
from redcap_async.transport.tasks import breathe
from redcap_async.values.types import kind_of

with needs_extra("tables"):
    import pyarrow as pa
    import pyarrow.compute as pc

FormEvents = Mapping[str, Sequence[str]] | None
_SLICE_CELLS = 25_000
_FEWEST_ROWS = 25


async def text_table(batch: list[Row] | Table, columns: Sequence[str]) -> Table:
    """Rows are turned in slices on the loop, since a thread would hold the GIL throughout."""
    if not isinstance(batch, list):
        return batch
    parts, step = [], max(_FEWEST_ROWS, _SLICE_CELLS // len(columns))
    for start in range(0, len(batch), step):
        parts.append(table_of(batch[start : start + step], columns))
        await breathe()
    return joined(parts, columns)


def column_type(name: str, dictionary: Dictionary, *, labels: bool) -> ColumnType:
    column, missing = dictionary.columns.get(name), dictionary.missing_codes
    if ticks := [] if column else dictionary.ticks_of(name):  # its choices are combined
        label = ticks[0].label.removesuffix(f" (choice={ticks[0].choice_label})")
        metadata = {"label": label, "identifier": "y" * ticks[0].is_identifier}
        shown = {tick.choice_code: tick.choice_label for tick in ticks}
        return ColumnType(name, "text", metadata, shown, has_labels=labels, is_joined=True)
    if not column:
        return ColumnType(name, "integer" if name == INSTANCE else "text")
    kind = "text" if name == dictionary.id_field else kind_of(column)
    metadata = {"label": column.label, "identifier": "y" * column.is_identifier}
    choices = column.choices if kind == "choice" else {}
    shown = {code: label if labels else code for code, label in choices.items()}
    return ColumnType(name, kind, metadata, shown, bool(labels and shown), missing_codes=missing)


def typer_for(columns: Iterable[str], layout: Layout) -> Typer:
    dictionary = layout.dictionary
    types = (column_type(name, dictionary, labels=layout.labels) for name in columns)
    return Typer(types, dictionary.id_field, layout.on_misfit)


def typed_table(batches: list[Table], layout: Layout) -> Any:
    """Empties `batches`, to free their memory."""
    return typer_for(layout.columns, layout).typed(_whole(batches, layout))


def tables_by_form(batches: list[Table], layout: Layout, events: FormEvents) -> dict[str, Any]:
    return {
        form: typer_for(text.column_names, layout).typed(text)
        for form, text in split_by_form(_whole(batches, layout), layout.dictionary, events)
    }


def columns_by_form(columns: Sequence[str], dictionary: Dictionary) -> dict[str, list[str]]:
    """Without the keys, which every form's table has."""
    keys, first = set(keys_among(columns, dictionary)), next(iter(dictionary.forms))
    forms: dict[str, list[str]] = {}
    for name in columns:
        if name not in keys:  # one that the dictionary lacks goes with the first form
            forms.setdefault(dictionary.form_of(name) or first, []).append(name)
    return forms or {first: []}


def keys_among(columns: Sequence[str], dictionary: Dictionary) -> list[str]:
    return [name for name in columns if name in (dictionary.id_field, *ROW_KEYS, DAG, SURVEY_ID)]


def split_by_form(
    table: Table, dictionary: Dictionary, form_events: FormEvents
) -> Iterator[tuple[str, Table]]:
    """Each form's columns, in the rows where it applies."""
    keys = keys_among(table.column_names, dictionary)
    for form, own in columns_by_form(table.column_names, dictionary).items():
        part = table.select(keys + own)
        if own:
            events = None if form_events is None else form_events.get(form, [])
            mask = _applies(part, dictionary, form, own, events)
            part = part if pc.all(mask, min_count=0).as_py() else part.filter(mask)
        yield form, part


def _whole(batches: list[Table], layout: Layout) -> Table:
    table = stacked(batches, layout.columns)
    batches.clear()
    return table


def _applies(
    table: Table, dictionary: Dictionary, form: str, own: list[str], events: Sequence[str] | None
) -> Any:
    """REDCap fills a form's status wherever the form applies, and leaves it blank elsewhere."""

    def is_more_than_zero(name: str) -> Any:
        return pc.not_equal(table[name], "0").fill_null(False)

    # Where the status can say that a form is unopened, its unticked boxes say nothing.
    boxes = {c.name for c in dictionary.forms[form] if c.kind == "checkbox"}
    boxes = boxes if f"{form}_complete" in own else set()
    mask = pa.repeat(False, len(table))
    for name in own:
        mask = pc.or_(mask, is_more_than_zero(name) if name in boxes else table[name].is_valid())
    if events is not None and EVENT in table.column_names:
        # Outside its events, only more than those default zeros makes a row worth keeping.
        wanted = pc.is_in(table[EVENT], pa.array(events, pa.string()))
        for name in own:
            wanted = pc.or_(wanted, is_more_than_zero(name))
        mask = pc.and_(mask, wanted)
    if INSTRUMENT in table.column_names:
        mask = pc.or_(mask, pc.equal(table[INSTRUMENT], form).fill_null(False))
    return mask

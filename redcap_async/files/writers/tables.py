"""A project's Arrow tables, typed by its data dictionary."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from redcap_async.dictionary.fields import Dictionary
from redcap_async.extras import needs_extra
from redcap_async.files.arrow_pages import Pile
from redcap_async.files.pages import Page
from redcap_async.files.writers.column_typing import ColumnType, Typer
from redcap_async.files.writers.sinks import Layout
from redcap_async.formats.columns import Table
from redcap_async.formats.key_columns import DAG, EVENT, INSTRUMENT, ROW_KEYS, SURVEY_ID
from redcap_async.values.codebook import describe

with needs_extra("tables"):
    import pyarrow as pa
    import pyarrow.compute as pc

FormEvents = Mapping[str, Sequence[str]] | None


class TextTables:
    """Collects an export's pages as text, to type them once all are there.

    Typing blocks, and hands over the text to free its memory, so it can be done only once.
    """

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self._pile = Pile(layout.columns)

    async def write(self, page: Page) -> None:
        await self._pile.add(page)

    def typed(self) -> Table:
        return typer_for(self.layout.columns, self.layout).typed(self._pile.take())

    def typed_by_form(self, events: FormEvents) -> dict[str, Table]:
        return {
            form: typer_for(text.column_names, self.layout).typed(text)
            for form, text in split_by_form(self._pile.take(), self.layout.dictionary, events)
        }


def column_type(
    name: str, dictionary: Dictionary, *, labels: bool, decimal_mark: str = ""
) -> ColumnType:
    column, missing = dictionary.columns.get(name), dictionary.missing_codes
    if ticks := [] if column else dictionary.ticks_of(name):  # its choices are combined
        label = ticks[0].label.rpartition(" (choice=")[0]
        metadata = {"label": label, "identifier": "y" * ticks[0].is_identifier}
        shown = {tick.choice_code: tick.choice_label for tick in ticks}
        return ColumnType(name, "text", metadata, shown, has_labels=labels, is_joined=True)
    about = describe(name, dictionary)
    metadata = {"label": about.label if column else "", "identifier": "y" * about.is_identifier}
    if not column:
        return ColumnType(name, about.kind, metadata)
    kind = about.kind
    choices = about.choices if kind == "choice" else {}
    shown = {code: label if labels else code for code, label in choices.items()}
    marks = column.decimal_mark + decimal_mark
    return ColumnType(
        name,
        kind,
        metadata,
        shown,
        bool(labels and shown),
        missing_codes=missing,
        decimal_marks=marks,
    )


def typer_for(columns: Iterable[str], layout: Layout) -> Typer:
    dictionary = layout.dictionary
    types = (
        column_type(name, dictionary, labels=layout.labels, decimal_mark=layout.decimal_mark)
        for name in columns
    )
    return Typer(types, dictionary.id_field, layout.on_misfit)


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
        # Outside its events, the zeros of its boxes and its status are REDCap's own filling.
        filled = {c.name for c in dictionary.forms[form] if c.kind in ("checkbox", "status")}
        wanted = pc.is_in(table[EVENT], pa.array(events, pa.string()))
        for name in own:
            is_answer = is_more_than_zero(name) if name in filled else table[name].is_valid()
            wanted = pc.or_(wanted, is_answer)
        mask = pc.and_(mask, wanted)
    if INSTRUMENT in table.column_names:
        mask = pc.or_(mask, pc.equal(table[INSTRUMENT], form).fill_null(False))
    return mask

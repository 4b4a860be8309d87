"""Where an export goes: a list, a stream, a file or a table."""

from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Callable, Sequence
from contextlib import ExitStack, aclosing, asynccontextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from anyio import to_thread

from redcap_async.arguments import one_of
from redcap_async.bulk.streams import Stream
from redcap_async.dictionary.fields import Dictionary
from redcap_async.errors import BadReplyError, InputError, storage_errors, warn
from redcap_async.exports.export import Batch, Export
from redcap_async.exports.selection import Selection
from redcap_async.exports.small_reads import may_be_small, read_small
from redcap_async.extras import has_arrow, needs_extra
from redcap_async.files.writers.atomic import Draft, drafting
from redcap_async.files.writers.dataframes import to_dataframe
from redcap_async.files.writers.sink_choice import sink_for
from redcap_async.files.writers.sinks import Layout, OnMisfit, Sink, TextSink, relabelled
from redcap_async.formats.base import Row
from redcap_async.formats.key_columns import EVENT
from redcap_async.reports import Download
from redcap_async.session.design_memory import Recall
from redcap_async.session.design_reading import events_by_form, read_dictionary
from redcap_async.transport.api import Api
from redcap_async.transport.log_lines import logger
from redcap_async.transport.tasks import breathe, load

T = TypeVar("T")

_SLICE_CELLS = 10_000
# Tables are written several at a time, since each column of each has a cost of its own.
_GROUP_CELLS = 1_000_000


class _NewColumnsError(Exception):
    """A batch has columns that what is already written lacks."""


@dataclass(frozen=True)
class Target:
    """How to write an export. Without a suffix, it is a table in memory."""

    suffix: str | None
    selection: Selection
    escape_formulas: bool = False
    on_misfit: OnMisfit = "text"

    def __post_init__(self) -> None:
        selection = self.selection
        one_of(self.on_misfit, "on_misfit", "text", "null")
        if self.suffix == ".sqlite":
            changes_values = selection.eav or selection.labels or selection.label_headers
            if (
                changes_values
                or selection.records is not None
                or selection.dates
                or selection.filter_logic
                or any(map(selection.flags.get, ("combineCheckboxOptions", "decimalCharacter")))
            ):
                raise InputError(
                    "A database holds every record's codes. Choose only forms, fields and events."
                )
        elif self.suffix is not None:
            sink_for(self.suffix)
        if self._is_typed and (selection.eav or selection.label_headers):
            raise InputError(
                "A typed table has one column for each field, under its name, with the label as "
                "metadata. Leave out record_type and raw_or_label_headers."
            )
        if self.suffix == ".xml" and (selection.eav or selection.labels or selection.label_headers):
            raise InputError("ODM holds raw values by field. For labels or EAV, download .csv.")

    @property
    def _is_typed(self) -> bool:
        return self.suffix in (".parquet", None)

    async def plan(self, api: Api) -> Export:
        if not self._is_typed:
            return await Export.plan(api, self.selection, Recall(api))
        # Types are read from codes; labels are put on afterwards.
        raw = replace(self.selection, labels=False)
        return await Export.plan(api, raw, Recall(api), typed=True)

    async def layout(self, export: Export) -> Layout:
        columns = export.columns.names or await export.expected_columns()
        return self.layout_of(columns, await export.headers(columns), export.dictionary)

    def layout_of(
        self, columns: Sequence[str], headers: Sequence[str], dictionary: Dictionary
    ) -> Layout:
        return Layout(
            columns=columns,
            headers=headers,
            dictionary=dictionary,
            delimiter=self.selection.delimiter,
            escape_formulas=self.escape_formulas,
            labels=self.selection.labels,
            on_misfit=self.on_misfit,
        )


async def to_list(api: Api, selection: Selection) -> list[Row]:
    recall = Recall(api, may_remember=True)
    if may_be_small(selection) and (few := await read_small(recall, selection)) is not None:
        return few
    export = await Export.plan(api, selection, recall)
    rows: list[Row] = []
    async with export.batches() as batches:
        async for batch in batches:
            rows += batch
    if rows and len(rows[0]) < len(export.columns.names):
        rows = export.columns.align(rows)
    if selection.label_headers:
        headers = await export.headers(export.columns.names)
        rows = await to_thread.run_sync(relabelled, rows, headers)
    return rows


def to_stream(api: Api, selection: Selection) -> Stream[Row]:
    return Stream(api.channel.tasks, partial(_named_batches, api, selection))


@asynccontextmanager
async def _named_batches(api: Api, selection: Selection) -> AsyncIterator[AsyncIterator[list[Row]]]:
    recall = Recall(api, may_remember=True)
    if may_be_small(selection) and (few := await read_small(recall, selection)) is not None:
        async with aclosing(_only(few)) as lists:
            yield lists
        return
    export = await Export.plan(api, selection, recall)

    async def named(batches: AsyncIterator[list[Row]]) -> AsyncGenerator[list[Row], None]:
        width = 0
        async for rows in batches:
            if 0 < width < len(rows[0]):
                warn("New columns appeared during the export, so later rows have more keys.")
            width = len(rows[0])
            if selection.label_headers:
                rows = relabelled(rows, await export.headers(export.columns.names))
            yield rows
            del rows

    async with export.batches() as batches, aclosing(named(batches)) as lists:
        yield lists


async def _only(rows: list[Row]) -> AsyncGenerator[list[Row], None]:
    yield rows


async def to_file(api: Api, path: Path, target: Target, export: Export | None = None) -> Download:
    async with drafting(path) as draft:
        planned = export or await target.plan(api)
        await _until_columns_settle(lambda: _write(planned, target, draft))
    return Download(path=path, records=planned.records, rows=planned.rows)


async def to_table(api: Api, target: Target) -> Any:
    await load("redcap_async.files.writers.tables")
    from redcap_async.files.writers.tables import typed_table

    batches, layout = await _text_batches(api, target)
    return await to_thread.run_sync(typed_table, batches, layout)


async def to_frame(api: Api, target: Target) -> Any:
    with needs_extra("pandas"):
        await load("pandas")
        await load("pyarrow")
    return await to_thread.run_sync(to_dataframe, await to_table(api, target))


async def rows_to_table(api: Api, rows: list[Row], target: Target) -> Any:
    """For rows that are not an export's, such as a report's."""
    from redcap_async.files.writers.tables import typed_table

    columns = list(
        dict.fromkeys(name for shape in dict.fromkeys(map(tuple, rows)) for name in shape)
    )
    layout = target.layout_of(columns, columns, await read_dictionary(Recall(api)))
    batches = [await _as_table(rows, columns)] if rows else []
    return await to_thread.run_sync(typed_table, batches, layout)


async def to_tables(api: Api, target: Target) -> dict[str, Any]:
    await load("redcap_async.files.writers.tables")
    from redcap_async.files.writers.tables import tables_by_form

    batches, layout = await _text_batches(api, target)
    form_events = await events_by_form(api) if EVENT in layout.columns else None
    return await to_thread.run_sync(tables_by_form, batches, layout, form_events)


async def _write(export: Export, target: Target, draft: Draft) -> None:
    # On a full disk, closing the sink's scratch files fails too.
    with storage_errors(draft.path), ExitStack() as stack:

        async def begin() -> tuple[Sink, Sequence[str]]:
            layout = await target.layout(export)
            draft.file.seek(0)
            draft.file.truncate()
            make = partial(
                sink_for(target.suffix or ""), draft.file, layout, draft.path.parent, stack
            )
            return await draft.run(make), layout.columns

        begun, held = None, list[Any]()
        as_columns = target.suffix in (".csv", ".parquet") and await to_thread.run_sync(has_arrow)
        if as_columns:
            await load("redcap_async.formats.columns")
        async with export.batches(as_columns=as_columns) as batches:
            async for rows in batches:
                sink, columns = begun = begun or await begin()
                if export.columns.names != columns:
                    raise _NewColumnsError
                if target.suffix == ".parquet":
                    rows = await _as_table(rows, columns)
                if not isinstance(rows, list):
                    held.append(rows)
                if isinstance(rows, list) or sum(map(len, held)) * len(columns) >= _GROUP_CELLS:
                    await _put_tables(held, sink, draft)
                if isinstance(rows, list):
                    await _put(rows, sink, draft)
                del rows
        sink, _ = begun or await begin()
        await _put_tables(held, sink, draft)
        await draft.run(sink.finish)


async def _as_table(batch: Batch, columns: Sequence[str]) -> Any:
    from redcap_async.files.writers.tables import text_table

    return await text_table(batch, columns)


async def _put_tables(tables: list[Any], sink: Sink, draft: Draft) -> None:
    """Empties the list."""
    if tables:
        from redcap_async.formats.columns import joined

        await draft.run(lambda: sink.write_columns(joined(tables, tables[0].column_names)))
        tables.clear()


async def _put(rows: list[Row], sink: Sink, draft: Draft) -> None:
    if not isinstance(sink, TextSink):
        return await draft.run(partial(sink.write, rows))
    blocks, step = [], max(1, _SLICE_CELLS // (len(rows[0]) or 1))
    for start in range(0, len(rows), step):
        blocks.append(sink.encode(rows[start : start + step]))
        await breathe(16)  # several projects may be encoding at once
    return await draft.run(partial(draft.file.writelines, blocks))


async def _text_batches(api: Api, target: Target) -> tuple[list[Any], Layout]:
    export = await target.plan(api)

    async def collect() -> list[Any]:
        collected: list[Any] = []
        async with export.batches(as_columns=True) as batches:
            async for rows in batches:
                if collected and collected[0].num_columns != len(export.columns.names):
                    raise _NewColumnsError
                collected.append(await _as_table(rows, export.columns.names))
        return collected

    return await _until_columns_settle(collect), await target.layout(export)


async def _until_columns_settle(attempt: Callable[[], Awaitable[T]]) -> T:
    for _ in range(5):
        try:
            return await attempt()
        except _NewColumnsError:
            logger.warning("Starting the export again, with no wait: new columns appeared")
    raise BadReplyError("The project's columns keep changing. Export when its design is at rest.")

"""Where an export goes: a list, a stream, a file or a table."""

from collections.abc import AsyncGenerator, AsyncIterator, Sequence
from contextlib import ExitStack, aclosing, asynccontextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from redcap_async.arguments import one_of
from redcap_async.bulk.streams import Stream
from redcap_async.dictionary.fields import Dictionary
from redcap_async.errors import InputError, storage_errors, warn
from redcap_async.exports.export import Export, drain
from redcap_async.exports.plan import plan_for_user
from redcap_async.exports.selection import Selection
from redcap_async.exports.small_reads import read_small
from redcap_async.extras import has_arrow, needs_extra
from redcap_async.files.pages import Page, RowPage
from redcap_async.files.writers.atomic import drafting
from redcap_async.files.writers.dataframes import Codes, to_dataframe
from redcap_async.files.writers.sink_choice import sink_for
from redcap_async.files.writers.sinks import Layout, OnMisfit, Sink, relabelled
from redcap_async.formats.base import Row
from redcap_async.formats.key_columns import EVENT
from redcap_async.reports import Download
from redcap_async.session.api import SessionApi
from redcap_async.session.design_memory import Recall
from redcap_async.session.design_reading import events_by_form, read_dictionary
from redcap_async.transport.tasks import in_thread, load

if TYPE_CHECKING:
    import pandas

    from redcap_async.files.writers.tables import TextTables
    from redcap_async.formats.columns import Table


@dataclass(frozen=True)
class Target:
    """How to write an export. Without a suffix, it is a table in memory."""

    suffix: str | None
    selection: Selection
    escape_formulas: bool = False
    on_misfit: OnMisfit = "text"
    is_backup: bool = False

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

    async def plan(self, api: SessionApi, recall: Recall | None = None) -> Export:
        """A `recall` spares the requests for what the caller has just read of the design."""
        recall = recall or api.recall()
        if not self._is_typed:
            return await plan_for_user(api, self.selection, recall)
        # Types are read from codes; labels are put on afterwards.
        raw = replace(self.selection, labels=False)
        return await plan_for_user(api, raw, recall, typed=True)

    def layout_of(
        self, columns: Sequence[str], headers: Sequence[str], dictionary: Dictionary
    ) -> Layout:
        return Layout(
            columns=columns,
            headers=headers,
            dictionary=dictionary.with_forms_of(columns),
            delimiter=self.selection.delimiter,
            escape_formulas=self.escape_formulas,
            warns_of_formulas=not (self.escape_formulas or self.is_backup),
            labels=self.selection.labels,
            on_misfit=self.on_misfit,
            decimal_mark=str(self.selection.flags["decimalCharacter"] or ""),
        )


async def to_list(api: SessionApi, selection: Selection) -> list[Row]:
    recall = api.recall(may_remember=True)
    if (few := await read_small(api, recall, selection)) is not None:
        return few
    export = await plan_for_user(api, selection, recall)
    rows: list[Row] = []
    async with export.pages() as pages:
        async for page in pages:
            rows += await page.rows()
    if rows and len(rows[0]) < len(export.columns):  # A later page brought a new column.
        rows = await export.align(RowPage(rows)).rows()
    if selection.label_headers:
        rows = await in_thread(relabelled, rows, await export.headers(export.columns))
    return rows


def to_stream(api: SessionApi, selection: Selection) -> Stream[Row]:
    return Stream(api.channel.tasks, partial(_lists, api, selection))


@asynccontextmanager
async def _lists(api: SessionApi, selection: Selection) -> AsyncIterator[AsyncIterator[list[Row]]]:
    recall = api.recall(may_remember=True)
    if (few := await read_small(api, recall, selection)) is not None:
        async with aclosing(_only(few)) as lists:
            yield lists
        return
    export = await plan_for_user(api, selection, recall)
    async with export.pages() as pages, aclosing(_named(export, pages)) as lists:
        yield lists


async def _only(rows: list[Row]) -> AsyncGenerator[list[Row], None]:
    yield rows


async def _named(export: Export, pages: AsyncIterator[Page]) -> AsyncGenerator[list[Row], None]:
    width = 0
    async for page in pages:
        if 0 < width < len(export.columns):
            warn("New columns appeared during the export, so later rows have more keys.")
        width, rows = len(export.columns), await page.rows()
        if export.selection.label_headers:
            rows = relabelled(rows, await export.headers(export.columns))
        yield rows
        del page, rows  # Otherwise they would stay in memory while the next page is parsed.


async def to_file(
    api: SessionApi, path: Path, target: Target, planned: Export | None = None
) -> Download:
    async with drafting(path) as draft:
        export, kind = planned or await target.plan(api), sink_for(target.suffix or "")
        prefer_tables = kind.takes_tables and await in_thread(has_arrow)
        if prefer_tables:
            await load("redcap_async.files.arrow_pages")
        # On a full disk, closing the sink's scratch files fails too.
        with storage_errors(path), ExitStack() as scratch:

            async def begin(columns: list[str]) -> Sink:
                layout = target.layout_of(columns, await export.headers(columns), export.dictionary)
                return await kind.begin(draft, layout, scratch)

            sink = await drain(export, begin, prefer_tables=prefer_tables)
            await sink.finish()
    return Download(path=path, records=export.records, rows=export.rows)


async def to_table(api: SessionApi, target: Target) -> "Table":
    return await in_thread((await _text_tables(api, target)).typed)


async def to_frame(api: SessionApi, target: Target, codes: Codes) -> "pandas.DataFrame":
    one_of(codes, "codes", "text", "number")
    with needs_extra("pandas"):
        await load("pandas")
        await load("pyarrow")
    return await in_thread(partial(to_dataframe, codes=codes), await to_table(api, target))


async def to_tables(api: SessionApi, target: Target) -> "dict[str, Table]":
    tables = await _text_tables(api, target)
    form_events = await events_by_form(api) if EVENT in tables.layout.columns else None
    return await in_thread(tables.typed_by_form, form_events)


async def rows_to_table(api: SessionApi, rows: list[Row], target: Target) -> "Table":
    """Type rows that are not an export's, such as a report's."""
    from redcap_async.files.writers.tables import TextTables

    page = RowPage(rows)
    columns = list(dict.fromkeys(name for shape in page.shapes() for name in shape))
    tables = TextTables(target.layout_of(columns, columns, await read_dictionary(api.recall())))
    if rows:
        await tables.write(page.with_columns(columns))
    return await in_thread(tables.typed)


async def _text_tables(api: SessionApi, target: Target) -> "TextTables":
    await load("redcap_async.files.writers.tables")
    from redcap_async.files.writers.tables import TextTables

    export = await target.plan(api)

    async def begin(columns: list[str]) -> TextTables:
        return TextTables(target.layout_of(columns, columns, export.dictionary))

    return await drain(export, begin, prefer_tables=True)

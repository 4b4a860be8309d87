"""Rows that are not a project's records, such as a report or a log, saved as a file."""

from collections.abc import AsyncIterator, Iterable, Mapping, Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import orjson

from redcap_async.dictionary.fields import Dictionary
from redcap_async.errors import InputError, storage_errors
from redcap_async.files.pages import RowPage
from redcap_async.files.writers.atomic import drafting
from redcap_async.files.writers.sink_choice import sink_for
from redcap_async.files.writers.sinks import Layout
from redcap_async.formats.base import Row
from redcap_async.formats.csv import write_csv
from redcap_async.transport.spooling import spool

_SUFFIXES = (".csv", ".json", ".jsonl", ".xlsx")
_BYTES_AT_ONCE = 2**20


async def write_rows(
    path: Path, rows: AsyncIterator[Mapping[str, object]], columns: Sequence[str], *, escape: bool
) -> int:
    """Returns how many. They wait in a spool, since a late row may bring another column."""
    if (suffix := path.suffix.lower()) not in _SUFFIXES:
        raise InputError(f"The file's name must end in one of {', '.join(_SUFFIXES)}.")
    names, count = dict.fromkeys(columns), 0
    async with drafting(path) as draft:
        with storage_errors(path), spool() as held, ExitStack() as stack:
            async for row in rows:
                names |= dict.fromkeys(row)
                held.write(orjson.dumps(row) + b"\n")
                count += 1

            layout = Layout(
                columns=list(names),
                headers=list(names),
                dictionary=Dictionary([{"field_name": ""}]),  # These formats do not use it.
                delimiter=",",
                escape_formulas=escape,
                warns_of_formulas=not escape,
                labels=False,
                on_misfit="text",
            )

            def read_some() -> list[Row]:
                given = map(orjson.loads, held.readlines(_BYTES_AT_ONCE))
                return [{name: _text(row.get(name)) for name in names} for row in given]

            sink = await sink_for(suffix).begin(draft, layout, stack)
            held.seek(0)
            while some := await draft.run(read_some):
                await sink.write(RowPage(some))
            await sink.finish()
    return count


async def write_exact_csv(path: Path, rows: Iterable[Iterable[str]]) -> None:
    """With a byte-order mark, as REDCap's own downloads have."""
    async with drafting(path) as draft:
        await draft.run(partial(draft.file.write, write_csv(rows).encode("utf-8-sig")))


def _text(value: object) -> str:
    return "" if value is None else str(value)

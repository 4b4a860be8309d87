"""When a CSV reply can be believed. What it might have altered is fetched again as JSON."""

import codecs
import heapq
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING

from redcap_async.errors import RedcapError
from redcap_async.exports.requests import Requests
from redcap_async.files.pages import Page
from redcap_async.formats.base import Row
from redcap_async.formats.csv import DELIMITERS, is_guarded
from redcap_async.formats.json import JsonRowParser
from redcap_async.formats.key_columns import INSTANCE, INSTRUMENT, ROW_KEYS
from redcap_async.formats.text import is_utf8
from redcap_async.transport.api import Api
from redcap_async.transport.log_lines import logger
from redcap_async.transport.reply import Reply, parse_pieces
from redcap_async.transport.tasks import in_thread

if TYPE_CHECKING:
    from redcap_async.files.arrow_pages import ArrowPage
    from redcap_async.formats.columns import CsvReader

_MOST_STRIKES = 3
_SAMPLED_RECORDS = 5
# Past this, it pays to parse only the keys of each reply, and the rest of several together.
_MOST_COLUMNS_AT_ONCE = 500
# Only so much of a batch is searched for the sample, since that is done on the event loop.
_SEARCHED_CELLS = 2000
_NAME = re.compile(r"[\w.-]+", re.ASCII)
_AWKWARD = re.compile(r"""["'\\\t\r\n<&,;]|  |^ | $|[^\0-\x7f]""")


class CsvTrust:
    """Owns the decision whether one export goes on as CSV. Once it has ended, it never returns."""

    def __init__(self, api: Api, requests: Requests, *, wanted: bool) -> None:
        self.holds = wanted
        self._api = api
        self._requests = requests
        self._strikes = 0
        self._header: list[str] | None = None
        self._readers: dict[bytes, CsvReader | None] = {}
        self._is_compared = self._has_seen_text = False
        self._free_text = {
            name
            for name, column in requests.dictionary.columns.items()
            if column.kind in ("text", "notes") and not column.validation
        } - {requests.id_column}

    def note(self, *, was_clean: bool) -> None:
        """Count each batch. If those that need a second look outrun the others, CSV ends."""
        self._strikes = max(0, self._strikes + (-1 if was_clean else 1))
        if self._strikes >= _MOST_STRIKES:
            self._give_up("its replies keep needing a second look")

    def may_be_exact(self, data: bytes) -> bool:
        # PHP does not double a quote that follows a backslash.
        has_odd_quote = b"\\" in data and b'\\"' in data
        return self.holds and data.endswith(b"\n") and not has_odd_quote and is_utf8(data)

    async def table_of(self, data: bytes) -> Page | None:
        """Return None unless it has a sound header and whole rows."""
        start = data.find(b"\n") + 1
        if not (reader := self._reader_for(data[:start])):
            return None
        is_for_later = len(reader.names) > _MOST_COLUMNS_AT_ONCE and not self._needs_sample
        keys = [self._requests.id_column, *ROW_KEYS] if is_for_later else []
        return await in_thread(_read, reader, keys, data, start)

    @property
    def _needs_sample(self) -> bool:
        return not self._has_seen_text and (bool(self._free_text) or not self._is_compared)

    async def confirm(self, page: Page, without: Sequence[str]) -> None:
        """Servers may differ in ways unknown to us, so a few records are fetched as JSON too.

        That is done for the first batch, and for the first that has any free text.
        """
        from redcap_async.files.arrow_pages import ArrowPage

        if not self._needs_sample:
            return
        table = ArrowPage(await page.table(), page.shapes()[0])
        scores = _awkwardness(_filled(table, self._requests.id_column, self._free_text))
        chosen = heapq.nlargest(
            _SAMPLED_RECORDS, scores.keys() - {*without}, lambda r: (scores[r], r)
        )
        self._has_seen_text = bool(chosen)
        if not chosen and not self._is_compared:
            ids = table.column(self._requests.id_column)
            chosen = [record for record in dict.fromkeys(ids) if record not in without][:1]
        if chosen:
            self._is_compared = True
            if (exact := await self._json(chosen)) is None:
                self._give_up("a sample could not be fetched as JSON")
            elif _comparable(self._rows_of(table, chosen)) != _comparable(exact):
                self._give_up("a sample differs from the same records as JSON")

    def _reader_for(self, line: bytes) -> "CsvReader | None":
        from redcap_async.formats.columns import CsvReader

        if line not in self._readers:
            text = line.removeprefix(codecs.BOM_UTF8).decode().rstrip("\r\n")
            delimiter = max(DELIMITERS, key=text.count)
            names = [name.strip('"') for name in text.split(delimiter)]
            fixed = [name for name in names if name not in (INSTRUMENT, INSTANCE)]
            is_sound = self._requests.id_column in names and len(set(names)) == len(names)
            if not (is_sound and all(map(_NAME.fullmatch, names))):
                return None
            self._header = self._header or fixed
            self._readers[line] = CsvReader(names, delimiter) if fixed == self._header else None
        return self._readers[line]

    def _rows_of(self, table: "ArrowPage", records: Sequence[str]) -> list[Row]:
        ids, wanted = table.column(self._requests.id_column), set(records)
        return table.rows_at([index for index, record in enumerate(ids) if record in wanted])

    async def _json(self, records: Sequence[str]) -> list[Row] | None:
        async def read(reply: Reply) -> list[Row]:
            reply.refuse_if_empty()
            return await parse_pieces(JsonRowParser(), await reply.pieces())

        try:
            return await self._api.send(self._requests.data(records), read)
        except RedcapError:  # if it lasts, the export itself will meet it
            return None

    def _give_up(self, reason: str) -> None:
        if self.holds:
            logger.info("The export goes on as JSON in place of CSV, because %s", reason)
        self.holds = False


def guarded_records(found: Mapping[str, Sequence[Row]]) -> list[str]:
    return [
        record
        for record, rows in found.items()
        if any(is_guarded(cell) for row in rows for cell in row.values())
    ]


def _read(reader: "CsvReader", keys: list[str], data: bytes, start: int) -> Page | None:
    """With `keys`, only those columns are parsed now. That still checks each row's width."""
    from redcap_async.files.arrow_pages import ArrowPage, CsvPage

    # Cut inside a quoted cell, just after a line break in it, a reply still ends in one.
    if data.count(b'"') % 2:
        return None
    rows = memoryview(data)[start:]
    if (table := (reader.only(*keys) if keys else reader).read(rows)) is None:
        return None
    return CsvPage(rows, reader, table) if keys else ArrowPage(table, reader.names)


def _filled(table: "ArrowPage", id_column: str, names: set[str]) -> Iterable[tuple[str, str]]:
    """Yield each cell of those columns that has a value, with its record."""
    ids = table.column(id_column)
    for name in table.filled_among(names):
        yield from (pair for pair in zip(ids, table.column(name), strict=True) if pair[1])


def _awkwardness(cells: Iterable[tuple[str, str]]) -> dict[str, tuple[int, int]]:
    """For each record: how many kinds of awkward character it has, and its longest text."""
    kinds: dict[str, set[str]] = {}
    longest: dict[str, int] = {}
    for (record, cell), _ in zip(cells, range(_SEARCHED_CELLS), strict=False):
        found = _AWKWARD.findall(cell[:200])
        kinds.setdefault(record, set()).update(min(kind, "\x80") for kind in found)
        longest[record] = max(longest.get(record, 0), len(cell))
    return {record: (len(kinds[record]), longest[record]) for record in kinds}


def _comparable(rows: Sequence[Row]) -> list[list[tuple[str, str]]]:
    """A reply with no repeats may lack the repeat columns."""
    return sorted(
        [pair for pair in row.items() if pair[1] or pair[0] not in (INSTRUMENT, INSTANCE)]
        for row in rows
    )

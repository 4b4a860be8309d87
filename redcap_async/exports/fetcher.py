"""One batch of an export: fetched, held against the account, and mended."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import anyio

from redcap_async.bulk.size_limit import SizeLimit
from redcap_async.errors import BadReplyError
from redcap_async.exports.account import Account, Found, by_record, incomplete
from redcap_async.exports.csv_trust import CsvTrust, guarded_records
from redcap_async.exports.form_by_form import fetch_by_form
from redcap_async.exports.id_listing import Lister
from redcap_async.exports.recovery import Situation, Step, next_step
from redcap_async.exports.requests import Requests
from redcap_async.files.pages import Page, RowPage
from redcap_async.formats.base import Row
from redcap_async.formats.csv import CsvParser, may_have_guarded_cells
from redcap_async.formats.json import JsonRowParser
from redcap_async.transport.api import Api
from redcap_async.transport.reply import Reply, parse_pieces
from redcap_async.transport.retry import Resend, resending
from redcap_async.transport.verdict import NO_HISTORY, Cause, History, Verdict


class Fetched(NamedTuple):
    """A batch's ids, and their rows in that order."""

    ids: list[str]
    page: Page


@dataclass(frozen=True, repr=False)
class _Pending:
    """Records that are to be asked for, and how."""

    ids: list[str]
    is_all: bool = False
    """Whether they are the whole selection, so that the request need not name them."""
    as_csv: bool = False
    by_form: bool = False
    came_short: bool = False
    """Whether they have already come up short once."""
    history: History = NO_HISTORY


@dataclass(frozen=True, repr=False)
class _Arrived:
    """What one reply brought."""

    found: Found = field(default_factory=dict)
    page: Page | None = None
    """In place of `found`, where the reply has exactly the rows that were listed."""
    as_json: Sequence[str] = ()
    """Records that CSV may have altered, and that must be fetched again."""


@dataclass(repr=False)
class _Batch:
    """One batch while it is fetched."""

    ids: list[str]
    wanted: anyio.Event
    """Is set when the reader is ready for it. Until then its replies stay bytes."""
    to_do: list[_Pending]
    """A stack."""
    found: Found = field(default_factory=dict)
    page: Page | None = None
    """In place of `found`, if the first reply was all that was needed."""


class Fetcher:
    """Fetches batches until the account finds each record whole, or raises.

    It carries out the steps that `recovery` chooses, and decides none itself.
    """

    def __init__(
        self,
        api: Api,
        requests: Requests,
        lister: Lister,
        account: Account,
        limit: SizeLimit,
        *,
        prefer_tables: bool,
    ) -> None:
        self._api = api
        self._requests = requests
        self._lister = lister
        self._account = account
        self._limit = limit
        self._csv = CsvTrust(
            api, requests, wanted=prefer_tables or requests.selection.wire == "csv"
        )
        self._parse_csv = self._csv_as_table if prefer_tables else self._csv_as_rows

    async def fetch(self, ids: list[str], wanted: anyio.Event) -> Fetched:
        return await self._fetch(_Pending(ids, as_csv=self._csv.holds), wanted)

    async def fetch_all(self, ids: list[str], wanted: anyio.Event) -> Fetched:
        """Fetch the whole selection. Only records that must be asked for again are named."""
        return await self._fetch(_Pending(ids, is_all=True, as_csv=self._csv.holds), wanted)

    async def _fetch(self, first: _Pending, wanted: anyio.Event) -> Fetched:
        ids = first.ids
        batch = _Batch(ids, wanted, [first])
        while batch.to_do:
            await resending(partial(self._attempt, batch), batch.to_do.pop())
        if batch.page is not None:
            return Fetched(ids, batch.page)
        return Fetched(ids, RowPage([row for r in ids for row in batch.found.get(r, ())]))

    async def _attempt(self, batch: _Batch, pending: _Pending) -> Resend[_Pending] | None:
        if len(pending.ids) > self._limit.most and not pending.is_all:
            batch.to_do += _halves(pending)
            return None
        pending = replace(pending, as_csv=pending.as_csv and self._csv.holds)
        result = await self._ask(pending, batch.wanted)
        if isinstance(result, Verdict):
            return self._recover(batch, pending, result)
        found = result.found
        if result.page is not None:
            if pending.ids is batch.ids:
                batch.page = result.page
                return None
            found = by_record(await result.page.rows(), self._requests.id_column)
        if altered := set(result.as_json):
            batch.to_do.append(_Pending([r for r in pending.ids if r in altered]))
            pending = replace(pending, ids=[r for r in pending.ids if r not in altered])
        if owed := await self._enter(pending, found, batch.found):
            if self._is_list(pending):  # The server may have cut the list.
                self._limit.cap(self._requests.most_ids)
            return self._recover_short(batch, pending, owed)
        return None

    def _recover_short(
        self, batch: _Batch, pending: _Pending, owed: list[str]
    ) -> Resend[_Pending] | None:
        # Any record that arrives gives the others their tries anew.
        history = pending.history if len(owed) == len(pending.ids) else NO_HISTORY
        missing = [r for r in batch.ids if not self._account.is_whole(r, batch.found.get(r, ()))]
        verdict = self._api.short_reply(incomplete(missing), failures=len(history.causes))
        # They are asked for as JSON, which cannot be cut unnoticed.
        pending = _Pending(owed, by_form=pending.by_form, came_short=True, history=history)
        return self._recover(batch, pending, verdict)

    def _recover(
        self, batch: _Batch, pending: _Pending, verdict: Verdict
    ) -> Resend[_Pending] | None:
        history, count = pending.history.after(verdict), len(pending.ids)
        situation = Situation(
            causes=history.causes,
            attempts=self._api.channel.retry.attempts,
            records=count,
            as_csv=pending.as_csv,
            by_form=pending.by_form,
            as_list=self._is_list(pending),
        )
        pending = replace(pending, as_csv=pending.as_csv and verdict.cause is not Cause.GARBLED)
        what = f"an export of {count} records"
        match next_step(situation):
            case Step.RESEND:
                self._api.note_resend(f"Retrying {what}", verdict, verdict.wait)
                return Resend(replace(pending, history=history), verdict.wait)
            case Step.SPLIT:
                self._api.note_resend(f"Splitting {what}", verdict, 0.0)
                if verdict.cause is not Cause.SHORT:
                    self._limit.failed(count)
                batch.to_do += _halves(pending, history)
            case Step.AS_ARRAYS:
                self._api.note_resend(f"Splitting {what}", verdict, 0.0)
                self._limit.cap(self._requests.most_ids)
                batch.to_do += _halves(pending)
            case Step.BY_FORM:
                self._api.note_resend(f"Cutting by form {what}", verdict, 0.0)
                self._limit.explained()
                batch.to_do.append(replace(pending, by_form=True, as_csv=False, history=NO_HISTORY))
            case Step.STOP:
                raise verdict.error
        return None

    def _is_list(self, pending: _Pending) -> bool:
        return not pending.is_all and len(pending.ids) > self._requests.most_ids

    async def _ask(self, pending: _Pending, wanted: anyio.Event) -> _Arrived | Verdict:
        if pending.by_form:  # Each of its requests has retries of its own, so a failure is final.
            return _Arrived(await fetch_by_form(self._api, self._requests, pending.ids[0]))

        async def read(reply: Reply) -> _Arrived | Verdict:
            if not pending.as_csv:
                reply.refuse_if_empty()
            pieces = await reply.pieces()
            await wanted.wait()
            if not pending.as_csv:
                return self._of_json(await parse_pieces(JsonRowParser(), pieces), pending)
            data = b"".join(pieces)
            pieces.clear()
            result = await self._read_csv(data, pending)
            self._csv.note(was_clean=not (isinstance(result, Verdict) or result.as_json))
            return result

        call = self._requests.data(None if pending.is_all else pending.ids, as_csv=pending.as_csv)
        result = await self._api.attempt(call, read, pending.history)
        if not isinstance(result, Verdict):
            self._limit.passed(len(pending.ids))
        return result

    def _of_json(self, rows: list[Row], pending: _Pending) -> _Arrived | Verdict:
        page = RowPage(rows)
        if not self._requests.selection.eav and self._account.is_exactly(pending.ids, page):
            return _Arrived(page=page)
        return self._sorted(rows, pending)

    async def _read_csv(self, data: bytes, pending: _Pending) -> _Arrived | Verdict:
        if self._csv.may_be_exact(data):
            result = await self._parse_csv(data, pending)
            if isinstance(result, Verdict) or (result and self._csv.holds):
                return result
        return _Arrived(as_json=pending.ids)

    async def _csv_as_rows(self, data: bytes, pending: _Pending) -> _Arrived | Verdict | None:
        result = self._sorted(await parse_pieces(CsvParser(), [data]), pending)
        if isinstance(result, Verdict) or not may_have_guarded_cells(data):
            return result
        return replace(result, as_json=guarded_records(result.found))

    async def _csv_as_table(self, data: bytes, pending: _Pending) -> _Arrived | Verdict | None:
        """Return None unless the table has exactly the rows that were listed."""
        table = await self._csv.table_of(data)
        if table is None or not self._account.is_exactly(pending.ids, table):
            return None
        result = _Arrived(page=table)
        if may_have_guarded_cells(data):
            found = by_record(await table.rows(), self._requests.id_column)
            if guarded := guarded_records(found):
                result = _Arrived(found, as_json=guarded)
        await self._csv.confirm(table, without=result.as_json)
        return result

    def _sorted(self, rows: list[Row], pending: _Pending) -> _Arrived | Verdict:
        id_column, eav = self._requests.id_column, self._requests.selection.eav
        if rows and id_column not in rows[0]:
            error = BadReplyError("The server's reply has no record id column.")
            # One column may be a notice in plain text. A table will be the same next time.
            cause = Cause.FATAL if len(rows[0]) > 1 else Cause.GARBLED
            return Verdict(error, cause, may_have_acted=False)
        found = by_record(rows, id_column)
        # Neither a CSV nor EAV rows can say that they were cut, so any sign of that costs the
        # last record.
        lacks_some = not all(map(found.get, pending.ids))
        if rows and ((pending.as_csv and eav) or (lacks_some and (pending.as_csv or eav))):
            del found[rows[-1].get(id_column, "")]
        return _Arrived(found)

    async def _enter(self, pending: _Pending, arrived: Found, found: Found) -> list[str]:
        """Keep what arrived in `found`, and return the ids that are still owed."""
        account = self._account

        def owed_of(ids: Sequence[str]) -> list[str]:
            return [record for record in ids if not account.is_whole(record, found[record])]

        before = {r: account.places(found[r]) for r in pending.ids if r in found}
        found |= {record: arrived.get(record, []) for record in pending.ids}
        if not (owed := owed_of(pending.ids)) or not pending.came_short:
            return owed
        # They have come short twice, so the list may be what is wrong.
        earlier = {record: account.expected(record) for record in owed}
        now = await self._lister.again(owed, earlier)
        for record in owed:
            account.relisted(record, now.get(record, ()))
            if not now.get(record):
                found[record] = []
        owed = owed_of(owed)
        for record in await self._with_nothing_to_send([r for r in owed if not found[r]]):
            account.accept(record, [])
        for record in owed:
            if (rows := found[record]) and account.places(rows) == before.get(record):
                account.accept_if_usual(record, rows, came_alone=len(pending.ids) == 1)
        return owed_of(owed)

    async def _with_nothing_to_send(self, ids: list[str]) -> list[str]:
        """In EAV, a record with no value in the chosen fields may have no row at all."""
        selection, dictionary = self._requests.selection, self._requests.dictionary
        if not ids or not selection.eav or selection.is_whole_records:
            return []
        call = self._requests.data(
            ids,
            type="flat",
            rawOrLabel=None,
            combineCheckboxOptions=None,
            exportBlankForGrayFormStatus=True,
        )
        rows: dict[str, list[bool]] = {}
        for row in await self._api.rows(call):
            record = str(row.pop(dictionary.id_field, ""))
            rows.setdefault(record, []).append(
                all(
                    value == "" or (value == "0" and dictionary.columns[name].kind == "checkbox")
                    for name, value in row.items()
                    if name in dictionary.columns
                )
            )
        return [record for record in ids if record in rows and all(rows[record])]


def _halves(pending: _Pending, history: History = NO_HISTORY) -> list[_Pending]:
    """Return the second half first, for a stack."""
    half = (len(pending.ids) + 1) // 2
    parts = pending.ids[half:], pending.ids[:half]
    return [
        replace(pending, ids=ids, is_all=False, history=history.for_a_half(len(ids)))
        for ids in parts
    ]

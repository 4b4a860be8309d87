"""One batch of an export: fetched, held against the account, and mended."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import anyio
from anyio import to_thread

from redcap_async.bulk.progress import Meter
from redcap_async.bulk.size_limit import SizeLimit
from redcap_async.errors import BadReplyError, RedcapError
from redcap_async.exports.account import (
    Account,
    Found,
    absent_columns,
    incomplete,
)
from redcap_async.exports.csv_trust import CsvTrust, guarded_records
from redcap_async.exports.form_by_form import fetch_by_form
from redcap_async.exports.id_listing import Lister
from redcap_async.exports.recovery import Situation, Step, next_step
from redcap_async.exports.requests import Requests
from redcap_async.formats.base import Row
from redcap_async.formats.csv import CsvParser, may_have_guarded_cells
from redcap_async.formats.json import JsonRowParser
from redcap_async.transport.api import Api, refuse_empty
from redcap_async.transport.log_lines import cause_of, logger
from redcap_async.transport.reply import Reply, parse_pieces
from redcap_async.transport.retry import backoff
from redcap_async.transport.verdict import Cause, Failure


@dataclass(frozen=True, repr=False)
class _Pending:
    ids: list[str]
    as_csv: bool = False
    by_form: bool = False
    asked_before: bool = False
    causes: tuple[Cause, ...] = ()


@dataclass(frozen=True, repr=False)
class _Arrived:
    found: Found
    as_json: Sequence[str] = ()
    """Records that CSV may have altered, and that must be fetched again."""
    table: Any = None
    """In place of `found`, where the reply has exactly the rows that were listed."""


class Fetcher:
    def __init__(
        self,
        api: Api,
        requests: Requests,
        lister: Lister,
        account: Account,
        limit: SizeLimit,
        meter: Meter,
        *,
        as_columns: bool,
    ) -> None:
        self._api = api
        self._requests = requests
        self._lister = lister
        self._account = account
        self._limit = limit
        self._meter = meter
        self._as_columns = as_columns
        self._csv = CsvTrust(api, requests, wanted=as_columns or requests.selection.wire == "csv")

    async def fetch(self, ids: list[str], turn: anyio.Event) -> tuple[list[str], Found | Any]:
        """The batch's rows by record, or as one table."""
        found: Found = {}
        stack = [_Pending(ids, as_csv=self._csv.holds)]
        while stack:
            pending = stack.pop()
            if len(pending.ids) > self._limit.most:
                stack += _halves(pending)
                continue
            pending = replace(pending, as_csv=pending.as_csv and self._csv.holds)
            result = await self._ask(pending, turn)
            if not isinstance(result, Failure):
                if result.table is not None and pending.ids is ids:
                    return ids, result.table
                if doubted := set(result.as_json):
                    stack.append(_Pending([r for r in pending.ids if r in doubted]))
                    pending = replace(pending, ids=[r for r in pending.ids if r not in doubted])
                arrived = result.found or await self._by_record(result.table)
                if not (owed := await self._enter(pending, arrived, found)):
                    continue
                causes = pending.causes if len(owed) == len(pending.ids) else ()
                # Whatever is in doubt is settled over JSON, which cannot be cut unnoticed.
                pending = replace(pending, ids=owed, as_csv=False, asked_before=True, causes=causes)
                wait = backoff(self._api.channel.retry, len(causes)) if causes else 0.0
                owed = [r for r in ids if not self._account.is_whole(r, found.get(r, ()))]
                result = Failure(incomplete(owed), Cause.SHORT, may_have_acted=False, wait=wait)
            stack += await self._recover(pending, result)
        return ids, found

    async def _recover(self, pending: _Pending, failure: Failure) -> list[_Pending]:
        """What to fetch next, the first last."""
        causes, count = (*pending.causes, failure.cause), len(pending.ids)
        step = next_step(
            Situation(
                causes=causes,
                attempts=self._api.channel.retry.attempts,
                records=count,
                as_csv=pending.as_csv,
                by_form=pending.by_form,
            )
        )
        if step is Step.STOP:
            raise failure.error
        wait = failure.wait if step is Step.RESEND else 0.0
        action = {Step.RESEND: "Retrying", Step.SPLIT: "Splitting"}.get(step, "Cutting by form")
        cause = "a short reply" if failure.cause is Cause.SHORT else cause_of(failure.error)
        logger.warning(
            "%s an export of %d records after %s; waiting %.1f s", action, count, cause, wait
        )
        self._meter.retried()
        await anyio.sleep(wait)
        pending = replace(pending, as_csv=pending.as_csv and failure.cause is not Cause.GARBLED)
        if step is Step.RESEND:
            return [replace(pending, causes=causes)]
        if step is Step.BY_FORM:
            self._limit.explained()
            return [replace(pending, by_form=True, as_csv=False, causes=())]
        if failure.cause is not Cause.SHORT:
            self._limit.failed(count)
        return _halves(pending)

    async def _ask(self, pending: _Pending, turn: anyio.Event) -> _Arrived | Failure:
        if pending.by_form:
            try:
                return _Arrived(await fetch_by_form(self._api, self._requests, pending.ids[0]))
            except RedcapError as error:
                return Failure.of(error, 0.0, sent=True)

        async def read(reply: Reply) -> _Arrived | Failure:
            if not pending.as_csv:
                refuse_empty(reply)
            pieces = await reply.pieces()
            await turn.wait()
            if not pending.as_csv:
                return self._sorted(await parse_pieces(JsonRowParser(), pieces), pending)
            data = b"".join(pieces)
            pieces.clear()
            result = await self._read_csv(data, pending)
            self._csv.note(in_doubt=isinstance(result, Failure) or bool(result.as_json))
            return result

        call = self._requests.data(pending.ids, as_csv=pending.as_csv)
        result = await self._api.try_once(call, read, pending.causes)
        if not isinstance(result, Failure):
            self._limit.passed(len(pending.ids))
        return result

    async def _read_csv(self, data: bytes, pending: _Pending) -> _Arrived | Failure:
        csv, all_as_json = self._csv, _Arrived({}, as_json=pending.ids)
        if not data.endswith(b"\n") or not csv.may_be_exact(data):
            return all_as_json
        if self._as_columns:
            batch = await csv.columns_of(data)
            if batch is None or not self._account.is_exactly(pending.ids, batch):
                return all_as_json
            result: _Arrived | Failure = _Arrived({}, table=batch)
        else:
            batch = await parse_pieces(CsvParser(), [data])
            result = self._sorted(batch, pending)
        if isinstance(result, Failure):
            return result
        if may_have_guarded_cells(data):
            found = result.found or await self._by_record(result.table)
            result = _Arrived(found, guarded) if (guarded := guarded_records(found)) else result
        if self._as_columns:
            await csv.confirm(batch, without=result.as_json)
        return result if csv.holds else all_as_json

    def _sorted(self, rows: list[Row], pending: _Pending) -> _Arrived | Failure:
        id_column, eav = self._requests.id_column, self._requests.selection.eav
        if rows and id_column not in rows[0]:
            error = BadReplyError("The server's reply has no record id column.")
            # One column may be a notice in plain text. A table will be the same next time.
            cause = Cause.FATAL if len(rows[0]) > 1 else Cause.GARBLED
            return Failure(error, cause, may_have_acted=False, wait=0.0)
        found = _grouped(rows, id_column)
        # Neither a CSV nor EAV rows can say that they were cut, so any sign of that costs the
        # last record.
        lacks_some = not all(map(found.get, pending.ids))
        if rows and ((pending.as_csv and eav) or (lacks_some and (pending.as_csv or eav))):
            del found[rows[-1].get(id_column, "")]
        return _Arrived(found)

    async def _by_record(self, table: Any) -> Found:
        if table is None:
            return {}
        from redcap_async.formats.columns import rows_of

        return _grouped(await to_thread.run_sync(rows_of, table), self._requests.id_column)

    async def _enter(self, pending: _Pending, arrived: Found, found: Found) -> list[str]:
        """Keep what arrived. Returns the ids that are still owed."""
        account = self._account

        def owed_of(ids: Sequence[str]) -> list[str]:
            return [record for record in ids if not account.is_whole(record, found[record])]

        before = {
            record: account.places(found[record]) for record in pending.ids if record in found
        }
        found |= {record: arrived.get(record, []) for record in pending.ids}
        if not (owed := owed_of(pending.ids)) or not pending.asked_before:
            return owed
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
                self._accept_if_usual(record, rows, alone=len(pending.ids) == 1)
        return owed_of(owed)

    def _accept_if_usual(self, record: str, rows: list[Row], *, alone: bool) -> None:
        """The same rows came twice. Size explains that, unless the record was asked for alone."""
        account = self._account
        if account.has_doubles(rows):
            return
        if account.needs_every_row and not absent_columns(self._requests, rows[0]):
            return
        account.leaves_out_rows |= alone
        if account.leaves_out_rows:
            account.accept(record, rows)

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


def _halves(pending: _Pending) -> list[_Pending]:
    """The second first, for a stack."""
    half = (len(pending.ids) + 1) // 2
    return [
        replace(pending, ids=ids, causes=()) for ids in (pending.ids[half:], pending.ids[:half])
    ]


def _grouped(rows: list[Row], id_column: str) -> Found:
    found: Found = {}
    for row in rows:
        found.setdefault(row.get(id_column, ""), []).append(row)
    return found

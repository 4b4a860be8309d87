"""One batch of an import: sent, checked against the answer, and split or set aside."""

from collections.abc import Callable, Mapping
from functools import partial

import anyio
from anyio import to_thread

from redcap_async.bulk.design_reading import next_record_name
from redcap_async.bulk.progress import Meter
from redcap_async.errors import (
    ApiError,
    BadReplyError,
    OutcomeUnknownError,
    RedcapError,
    RequestTimeoutError,
    TooLargeError,
)
from redcap_async.imports import receipts
from redcap_async.imports.checkpoint import Checkpoint
from redcap_async.imports.import_account import Ledger
from redcap_async.imports.import_options import ImportOptions
from redcap_async.imports.row_batches import Batch, Batcher, Encoder, halves, records_of
from redcap_async.reports import Rejection
from redcap_async.transport.api import Api, Call, refuse_empty
from redcap_async.transport.failures import is_about_size
from redcap_async.transport.reply import Reply
from redcap_async.transport.retry import backoff, cause_of, logger

# So many records refused alone, in the same words and with none saved, are not each at fault.
_SAME_REFUSALS = 25


class Sender:
    def __init__(
        self,
        api: Api,
        options: ImportOptions,
        batcher: Batcher,
        ledger: Ledger,
        meter: Meter,
        checkpoint: Checkpoint | None,
    ) -> None:
        self.failure: Exception | None = None
        """Once this is set, nothing more is sent."""
        self.has_sent = False
        self.why_unknown: RedcapError | None = None
        self._api = api
        self._options = options
        self._batcher = batcher
        self._ledger = ledger
        self._meter = meter
        self._checkpoint = checkpoint
        self._unclear_in_a_row = 0
        self._refusals: dict[str, int] = {}
        self._most_cells = float("inf")
        self._next_name: str | None = None

    async def send(self, batch: Batch, encoder: Encoder) -> None:
        # A stack, so that a record's earlier rows always go before its later ones.
        pending = [(batch, 1)]
        while pending and not self.failure:
            batch, attempt = pending.pop()
            batch = [entry for entry in batch if not self._ledger.is_held(entry.record)]
            if parts := self._parts(batch):
                pending += [(part, attempt) for part in reversed(parts)]
            elif batch:
                again = await self._request(batch, encoder, attempt)
                pending += [(part, attempt + (len(again) == 1)) for part in reversed(again)]

    def _parts(self, batch: Batch) -> list[Batch]:
        """The pieces that a batch must go in, or nothing if it can go whole."""
        numbered = self._ledger.auto_ids
        old = [entry for entry in batch if entry.record in numbered]
        if 0 < len(old) < len(batch):
            return [old, [entry for entry in batch if entry.record not in numbered]]
        too_big = sum(entry.cells for entry in batch) > self._most_cells
        return list(halves(batch)) if too_big and len(records_of(batch)) > 1 else []

    async def _request(self, batch: Batch, encoder: Encoder, attempt: int) -> list[Batch]:
        """Send once, with the transport's retries. Returns what must be sent next."""
        options, ledger = self._options, self._ledger
        auto = options.auto_number and batch[0].record not in ledger.auto_ids
        once = auto or options.background or any(entry.new_instance for entry in batch)
        names = {record: ledger.auto_ids.get(record, record) for record in records_of(batch)}
        if auto and self._next_name is None and not options.background:
            self._next_name = await self._ask_next_name()
        await self._journal(lambda c: c.sending((entry.position for entry in batch), once=once))
        self.has_sent = True
        started = anyio.current_time()
        try:
            saved = await self._api.send(
                self._call(batch, encoder, names, auto=auto, once=once),
                partial(self._read, names=names, auto=auto),
            )
        except RedcapError as error:
            ran = anyio.current_time() - started
            return await self._failed(error, batch, encoder, names, auto=auto, once=once, ran=ran)
        except Exception:  # such as from the caller's progress callback, between two tries
            self._doubt(batch)
            raise
        await self._record(batch, saved, auto=auto)
        if not (left := [entry for entry in batch if entry.record not in saved]):
            return []
        silent = BadReplyError("The server's answer leaves out records that were sent.")
        if once or attempt >= self._api.channel.retry.attempts:
            await self._give_up(left, silent)
            return []
        await self._pause("Resending", left, silent, backoff(self._api.channel.retry, attempt))
        return [left]

    def _call(
        self, batch: Batch, encoder: Encoder, names: Mapping[str, str], *, auto: bool, once: bool
    ) -> Call:
        options = self._options
        rows = (
            e.data if names[e.record] == e.record else encoder.renamed(e, names[e.record])
            for e in batch
        )
        params = {
            "content": "record",
            "format": "json",
            "type": "eav" if options.eav else "flat",
            "overwriteBehavior": "overwrite" if options.overwrite else "normal",
            "forceAutoNumber": "true" if auto else "false",
            "backgroundProcess": options.background,
            "dateFormat": options.date_format,
            "returnContent": "auto_ids" if auto else "ids",
            "data": b"[%s]" % b",".join(rows),
        }
        sent = False

        def unless_stopped() -> None:
            # A batch may have waited long for its slot. One that has left keeps its retries.
            nonlocal sent
            if self.failure and not sent:
                raise RedcapError("Not sent, because the import has stopped.")
            sent = True

        return Call(
            params, not once, writes=True, splittable=len(batch) > 1, before_send=unless_stopped
        )

    async def _read(self, reply: Reply, names: Mapping[str, str], auto: bool) -> dict[str, str]:
        refuse_empty(reply)
        answer = await reply.json()
        if self._options.background and isinstance(answer, dict) and "success" in answer:
            if str(answer["success"]).lower() not in ("true", "1"):
                raise ApiError("REDCap would not start the background import.", status=501)
            return {record: record for record in names}
        saved = receipts.confirmed(answer, list(names.values()), auto=auto)
        return {record: saved[name] for record, name in names.items() if name in saved}

    async def _record(self, batch: Batch, saved: Mapping[str, str], *, auto: bool) -> None:
        done = [entry for entry in batch if entry.record in saved]
        new_ids = dict(saved) if auto and not self._options.background else {}
        self._ledger.auto_ids |= new_ids
        for entry in done:
            self._ledger.save(entry.position, entry.record)
        if auto and self._next_name:
            self._next_name = receipts.name_after(new_ids.values())
        if done:
            self._unclear_in_a_row = 0
        self._doubt([entry for entry in batch if entry.record not in saved])
        with anyio.CancelScope(shield=True):
            await self._journal(lambda c: c.saved((entry.position for entry in done), new_ids))
        self._meter.done = self._ledger.complete
        self._meter.show()

    async def _failed(
        self,
        error: RedcapError,
        batch: Batch,
        encoder: Encoder,
        names: Mapping[str, str],
        *,
        auto: bool,
        once: bool,
        ran: float,
    ) -> list[Batch]:
        unclear = error._unclear
        if isinstance(error, OutcomeUnknownError) and isinstance(error.__cause__, RedcapError):
            error = error.__cause__
        if unclear:
            doubted_before = any(map(self._ledger.in_doubt, batch))
            crashed = isinstance(error, TooLargeError)
            if auto and crashed and not doubted_before and await self._made_no_record():
                unclear = False
            else:
                self._doubt(batch)
        if not unclear:
            await self._journal(
                lambda c: c.refused(e.position for e in batch if not self._ledger.in_doubt(e))
            )
        if is_about_size(error):
            half = sum(entry.cells for entry in batch) // 2 + 1
            self._most_cells = min(self._most_cells, half)
            self._batcher.most_cells = min(self._batcher.most_cells, half)
        policy = self._api.channel.retry
        # After a timeout the write may still be running: give it as long again.
        settle = min(ran, policy.max_wait) if isinstance(error, RequestTimeoutError) else 0.0
        if unclear and (once or (isinstance(error, TooLargeError) and len(batch) == 1)):
            await self._give_up(batch, error, settle)
            return []
        if is_about_size(error) and len(batch) > 1:
            await self._pause("Splitting", batch, error, settle)
            return list(halves(batch))
        if isinstance(error, ApiError) and (
            isinstance(error, TooLargeError) or receipts.concerns_the_data(error)
        ):
            return await self._rejected(error, batch, encoder, names)
        raise error

    async def _rejected(
        self, error: ApiError, batch: Batch, encoder: Encoder, names: Mapping[str, str]
    ) -> list[Batch]:
        rejections = receipts.rejections_in(error, batch, encoder, names)
        if not rejections:
            if self._options.skip_invalid and len({record.lower() for record in names}) > 1:
                await self._pause("Splitting", batch, error, 0.0)
                return list(halves(batch))
            record = batch[0].record if len(names) == 1 else ""
            row = batch[0].number if len(batch) == 1 else None
            rejections = [Rejection(record=record, field="", value="", message=str(error), row=row)]
            self._refusals[str(error)] = self._refusals.get(str(error), 0) + 1
        self._ledger.reject(rejections)
        hopeless = (
            self._refusals.get(str(error), 0) >= _SAME_REFUSALS and not self._ledger.any_saved
        )
        if hopeless or not self._options.skip_invalid:
            raise error
        return [batch]

    async def _give_up(self, batch: Batch, error: RedcapError, settle: float = 0.0) -> None:
        """These records stay unknown. The import goes on, unless that keeps happening."""
        for record in records_of(batch):
            self._ledger.hold(record)
        self.why_unknown, self._next_name = error, None
        self._unclear_in_a_row += 1
        policy = self._api.channel.retry
        if self._unclear_in_a_row >= policy.attempts:
            raise error
        wait = max(settle, backoff(policy, self._unclear_in_a_row))
        await self._pause("Setting aside as unknown", batch, error, wait)

    async def _made_no_record(self) -> bool:
        """PHP has died, so nothing is still running, and the next id shows if it saved any."""
        return bool(self._next_name) and await self._ask_next_name() == self._next_name

    async def _ask_next_name(self) -> str:
        try:
            return await next_record_name(self._api)
        except RedcapError:
            return ""

    def _doubt(self, batch: Batch) -> None:
        for entry in batch:
            self._ledger.doubt(entry.position, entry.record)

    async def _pause(self, action: str, batch: Batch, error: RedcapError, wait: float) -> None:
        logger.warning(
            "%s %d imported rows after %s; waiting %.1f s",
            action,
            len(batch),
            cause_of(error),
            wait,
        )
        self._meter.retried()
        await anyio.sleep(wait)

    async def _journal(self, write: Callable[[Checkpoint], None]) -> None:
        if self._checkpoint:
            await to_thread.run_sync(write, self._checkpoint)

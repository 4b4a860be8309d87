"""One batch of an import: sent, checked against the answer, and mended after a failure."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import anyio
from anyio import to_thread

from redcap_async.bulk.progress import Meter
from redcap_async.bulk.size_limit import SizeLimit
from redcap_async.errors import ApiError, BadReplyError, RedcapError
from redcap_async.imports.comparing.read_back import ReadBack
from redcap_async.imports.entries import Encoder
from redcap_async.imports.ledger import Account
from redcap_async.imports.options import ImportOptions
from redcap_async.imports.resuming.checkpoint import Checkpoint
from redcap_async.imports.sending import refusals
from redcap_async.imports.sending.batcher import Batch, halves, positions_of, records_of, size_of
from redcap_async.imports.sending.candidates import Doubts
from redcap_async.imports.sending.design_watch import DesignWatch
from redcap_async.imports.sending.merged import send_small
from redcap_async.imports.sending.numbering import NextName
from redcap_async.imports.sending.recovery import SAME_REFUSALS, Situation, Step, next_step
from redcap_async.imports.sending.request import ImportRequest
from redcap_async.reports import Rejection
from redcap_async.session.write_order import Writer
from redcap_async.transport.api import Api
from redcap_async.transport.log_lines import cause_of, logger
from redcap_async.transport.retry import backoff
from redcap_async.transport.verdict import Cause, Failure

_MAY_BE_SIZE = (Cause.TOO_BIG, Cause.EMPTY, Cause.TIMEOUT, Cause.RESET, Cause.CRASH)
# Below this, a connection that closes once is taken for bad luck and not for a size limit.
_SMALL = 2**16


class NotTheRecordsError(ApiError):
    """REDCap refuses rows for a reason that skipping them would only hide."""


@dataclass(frozen=True, repr=False)
class _Pending:
    batch: Batch
    causes: tuple[Cause, ...] = ()


class Sender:
    def __init__(
        self,
        api: Api,
        options: ImportOptions,
        account: Account,
        *,
        limit: SizeLimit,
        meter: Meter,
        watch: DesignWatch,
        checkpoint: Checkpoint | None,
        merging_writer: Writer | None,
        read_back: ReadBack | None,
    ) -> None:
        """With `merging_writer`, a batch may share its request with other small imports."""
        self._merging_writer = merging_writer
        self._read_back = read_back
        self.doubts = Doubts()
        self.failure: BaseException | None = None
        """Once this is set, nothing new is sent."""
        self.has_sent = False
        self.would_double = False
        """Whether running the import again would double rows."""
        self.why_unknown: RedcapError | None = None
        self._api = api
        self._options = options
        self._account = account
        self._limit = limit
        self._meter = meter
        self._watch = watch
        self._checkpoint = checkpoint
        self._next_name = NextName(api)
        self._encoding = anyio.Lock(fast_acquire=True)
        self._set_aside = 0
        self._refusals: dict[str, tuple[int, int]] = {}
        """By wording: how many records in a row, and the position of the last."""

    def stop(self, failure: BaseException) -> None:
        self.failure = self.failure or failure

    async def send(self, batch: Batch, encoder: Encoder) -> None:
        # A stack, so that a record's earlier rows always go before its later ones.
        stack = [_Pending(batch)]
        # A batch that has left keeps its retries, so that its outcome becomes known.
        while stack and (not self.failure or stack[-1].causes):
            pending = stack.pop()
            batch = [e for e in pending.batch if not self._account.withholds(e.position, e.record)]
            if parts := self._parts(batch):
                stack += [_Pending(part) for part in reversed(parts)]
            elif batch:
                request = ImportRequest(batch, encoder, self._options, self._account.new_id)
                stack += reversed(await self._try(request, pending.causes))

    def _parts(self, batch: Batch) -> list[Batch]:
        """The pieces that a batch must go in, or nothing if it can go whole."""
        new_id = self._account.new_id
        if self._options.auto_number:
            numbered = [entry for entry in batch if new_id(entry.record)]
            if 0 < len(numbered) < len(batch):
                return [numbered, [entry for entry in batch if not new_id(entry.record)]]
        too_big = size_of(batch) > 1.2 * self._limit.most  # halves are never quite equal
        return list(halves(batch)) if too_big and len(records_of(batch)) > 1 else []

    async def _try(self, request: ImportRequest, causes: tuple[Cause, ...]) -> list[_Pending]:
        """Send once. Returns what must be sent next."""
        batch = request.batch
        if request.auto and not self._options.background:
            await self._next_name.learn()
        doubted: list[int] = []
        since = self._next_name.known

        def unless_stopped() -> None:
            if self.failure and not causes:
                raise RedcapError("Not sent, because the import has stopped.")

        async def leaving() -> None:
            """After all waiting: a batch that is stopped in the queue is not in doubt."""
            once = [entry for entry in batch if request.would_double(entry)]
            await self._journal(lambda c: c.sending(batch, once))
            doubted.extend(self._account.doubt(positions_of(batch)))
            try:
                await anyio.lowlevel.checkpoint_if_cancelled()
            except BaseException:
                await self._take_back(doubted)
                raise
            self.has_sent = True

        def leaving_together() -> None:
            doubted.extend(self._account.doubt(positions_of(batch)))
            self.has_sent = True

        if (writer := self._merging_writer) and request.is_repeatable:
            result = await send_small(
                self._api, request, writer, on_send=leaving_together, earlier=causes
            )
        else:
            async with self._encoding:  # in turn, so that batches leave in the source's order
                call = await request.call()
            call = replace(call, before_send=unless_stopped, on_send=leaving)
            result = await self._api.try_once(call, request.read, causes)
        if isinstance(result, Failure):
            if result.cause is Cause.FATAL or (
                result.cause is Cause.REFUSED and not self._options.skip_invalid
            ):
                self.stop(result.error)  # before any await, as the next batch now has the slot
            if await self._saved_nothing(request, result):
                result = replace(result, may_have_acted=False)
                await self._take_back(doubted)
        else:
            await self._confirm(request, result)
            if not (batch := [entry for entry in batch if entry.record not in result]):
                self._limit.passed(size_of(request.batch))
                return []
            causes = () if result else causes
            silent = BadReplyError("The server's answer leaves out records that were sent.")
            wait = backoff(self._api.channel.retry, len(causes) + 1)
            result = Failure(silent, Cause.SHORT, may_have_acted=True, wait=wait)
        return await self._recover(request, batch, result, (*causes, result.cause), since)

    async def take_as_saved(self, entries: Batch, new_id: str, encoder: Encoder) -> None:
        """For unknown rows that have been found in the project."""
        request = ImportRequest(entries, encoder, self._options, self._account.new_id)
        await self._confirm(request, dict.fromkeys(request.names, new_id))

    async def _saved_nothing(self, request: ImportRequest, failure: Failure) -> bool:
        if (
            failure.may_have_acted
            and request.auto
            and failure.cause in (Cause.TOO_BIG, Cause.EMPTY)
        ):
            # PHP has died, so nothing is still running, and the next id shows if it saved any.
            return await self._next_name.is_unchanged()
        return not failure.may_have_acted

    async def _take_back(self, positions: list[int]) -> None:
        if positions:
            self._account.take_back(positions)
            await self._journal(lambda c: c.refused(positions))

    async def _confirm(self, request: ImportRequest, saved: Mapping[str, str]) -> None:
        done = [entry for entry in request.batch if entry.record in saved]
        new_ids = dict(saved) if request.auto and not self._options.background else {}
        self._account.number(new_ids)
        self._account.save(positions_of(done))
        if request.auto:
            self._next_name.follows(new_ids.values())
        if request.auto and self._options.background:
            for record in saved:  # its id is not known, so more rows would make another record
                self._account.set_aside(record)
        if done:
            self._set_aside, self._refusals = 0, {}
            self.would_double = self.would_double or any(map(request.would_double, done))
            await self._journal(lambda c: c.saved(positions_of(done), new_ids))
            if self._read_back:
                await self._read_back.keep(done, request.encoder)
        self._meter.done = self._account.complete
        self._meter.show()

    async def _recover(
        self,
        request: ImportRequest,
        batch: Batch,
        failure: Failure,
        causes: tuple[Cause, ...],
        since: str | None,
    ) -> list[_Pending]:
        error, skipping = failure.error, self._options.skip_invalid
        named: list[Rejection] = []
        general, words = False, refusals.wording(str(error), batch)
        if failure.cause is Cause.REFUSED:
            rows = await to_thread.run_sync(lambda: list(request.encoder.rows(batch)))
            general = refusals.concerns_every_batch(str(error), rows)
            named = await to_thread.run_sync(
                refusals.rejections_in, str(error), batch, rows, request.names
            )
            kinds = {(r.field, r.message) for r in named} or {("", words)}
            change = await self._watch.harm(rows, kinds) if skipping and not general else None
            if change:
                general = True
                error = _not_the_records(f"During the import, {change}", error)
        situation = Situation(
            causes=causes,
            attempts=self._api.channel.retry.attempts,
            rows=len(batch),
            records=len(records_of(batch)),
            may_have_acted=failure.may_have_acted,
            would_double=any(map(request.would_double, batch)),
            skipping=skipping,
            names_records=bool(named),
            concerns_every_batch=general,
            same_refusals=self._same_refusals(words, batch[0].position),
            set_aside=self._set_aside,
        )
        if request.auto and failure.may_have_acted and not self._options.background:
            self.doubts.add(batch, since)
        self.would_double |= situation.may_have_acted and situation.would_double
        match next_step(situation):
            case Step.RESEND:
                await self._pause("Resending", batch, error, failure.wait)
                return [_Pending(batch, causes)]
            case Step.SPLIT:
                if failure.cause in _MAY_BE_SIZE and situation.records > 1:
                    self._limit.failed(size_of(batch))
                # A write that timed out may still be running.
                wait = failure.wait if failure.cause is Cause.TIMEOUT else 0.0
                await self._pause("Splitting", batch, error, wait)
                return [_Pending(half) for half in halves(batch)]
            case Step.REJECT:
                self._refusals[words] = situation.same_refusals + 1, batch[0].position
                self._account.reject(named or refusals.of_the_whole(str(error), batch))
                if not skipping:
                    raise error
                return [_Pending(batch)]
            case Step.SET_ASIDE:
                await self._put_aside(request, batch, failure)
                return [_Pending(batch)]
        if failure.cause is Cause.REFUSED and not general:
            reason = f"{SAME_REFUSALS} records in a row were refused in the same words"
            error = _not_the_records(reason, error)
        raise error

    def _same_refusals(self, words: str, position: int) -> int:
        """On a resume, refused records that have saved rows between them are not in a row."""
        count, last = self._refusals.get(words, (0, position))
        return 0 if self._account.any_saved_between(last, position) else count

    async def _put_aside(self, request: ImportRequest, batch: Batch, failure: Failure) -> None:
        unknown = [entry for entry in batch if request.would_double(entry)] or batch
        for entry in unknown:
            self._account.set_aside(entry.record)
        size = size_of(batch)
        large = size > _SMALL or failure.cause is not Cause.RESET
        if failure.cause in _MAY_BE_SIZE and len(batch) > 1 and large:
            self._limit.failed(size, for_good=True)
        self.why_unknown = failure.error
        self._next_name.forget()
        self._set_aside += 1
        wait = max(failure.wait, backoff(self._api.channel.retry, self._set_aside))
        await self._pause("Setting aside as unknown", unknown, failure.error, wait)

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
            with anyio.CancelScope(shield=True):
                await to_thread.run_sync(write, self._checkpoint)


def _not_the_records(reason: str, error: RedcapError) -> ApiError:
    first = str(error).partition("\n")[0]
    return NotTheRecordsError(
        f"{reason}, so the import stopped in place of skipping them all. Compare the source with "
        f"the project as it is now, and correct or remove those rows. REDCap said: {first}",
        status=getattr(error, "status", 400),
    )

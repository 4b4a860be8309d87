"""One batch of an import: sent, checked against the answer, and mended after a failure."""

from dataclasses import replace
from typing import NamedTuple

import anyio

from redcap_async.bulk.size_limit import SizeLimit
from redcap_async.errors import BadReplyError
from redcap_async.imports.entries import Batch, by_record, size_of
from redcap_async.imports.ledger import Ledger, OnInvalid
from redcap_async.imports.sending import refusals
from redcap_async.imports.sending.batcher import halves
from redcap_async.imports.sending.blame import Blame, Refusal
from redcap_async.imports.sending.numbering import Numbering
from redcap_async.imports.sending.post import Post
from redcap_async.imports.sending.recovery import Situation, Step, next_step
from redcap_async.imports.sending.request import ImportRequest, Receipt
from redcap_async.transport.api import Api
from redcap_async.transport.reply import Reply
from redcap_async.transport.retry import Resend, backoff, resending
from redcap_async.transport.verdict import NO_HISTORY, Cause, History, Verdict

_MAY_BE_SIZE = (Cause.TOO_BIG, Cause.EMPTY, Cause.TIMEOUT, Cause.RESET, Cause.CRASH)
_NO = (Cause.REFUSED, Cause.BLOCKED)
# Below this, a connection that closes once is taken for bad luck and not for a size limit.
_SMALL = 2**16
# Halves are never quite equal, so a batch may pass the size limit by this factor.
_SLACK = 1.2


class _Pending(NamedTuple):
    """Rows that are to be sent, and how their earlier attempts failed."""

    batch: Batch
    history: History = NO_HISTORY


# What follows an attempt: the same rows again, or other batches.
_Next = Resend[_Pending] | list[_Pending]


class Sender:
    """Sees batches through, until each row is saved or withheld, or the import stops.

    It carries out the steps that `recovery` chooses, and decides none itself. A record's earlier
    rows always go before its later ones.
    """

    def __init__(
        self,
        api: Api,
        post: Post,
        numbering: Numbering,
        blame: Blame,
        ledger: Ledger,
        limit: SizeLimit,
    ) -> None:
        self._api = api
        self._post = post
        self._numbering = numbering
        self._blame = blame
        self._ledger = ledger
        self._limit = limit
        self._is_skipping = ledger.on_invalid is OnInvalid.SKIP
        self._set_aside = 0
        """How many batches were set aside since a row was last saved."""

    async def send(self, batch: Batch) -> None:
        stack = [_Pending(batch)]
        while stack and not self._ledger.failure:
            parts: list[_Pending] = await resending(self._attempt, stack.pop())
            stack += reversed(parts)

    async def _attempt(self, pending: _Pending) -> _Next:
        if not (batch := self._ledger.still_to_send(pending.batch)):
            return []
        if len(parts := self._parts(batch)) > 1:
            return list(map(_Pending, parts))
        request = await self._numbering.request(batch)
        answer, made_unknown = await self._post(request, pending.history)
        if isinstance(answer, Receipt):
            return await self._take_receipt(request, answer, pending.history)
        if answer.cause is Cause.FATAL or (answer.cause in _NO and not self._is_skipping):
            self._ledger.stop(answer.error)  # Before any await, as the next batch has the slot.
        if await self._numbering.saved_nothing(request, answer):
            answer = replace(answer, may_have_acted=False)
            await self._ledger.take_back(made_unknown)
        return await self._recover(request, batch, answer, pending.history)

    def _parts(self, batch: Batch) -> list[Batch]:
        if len(parts := self._numbering.parts(batch)) > 1:
            return parts
        is_too_big = size_of(batch) > _SLACK * self._limit.most and len(by_record(batch)) > 1
        return list(halves(batch)) if is_too_big else [batch]

    async def _take_receipt(
        self, request: ImportRequest, receipt: Receipt, history: History
    ) -> _Next:
        if saved := [entry for entry in request.batch if entry.record in receipt.records]:
            history, self._set_aside = NO_HISTORY, 0
            self._blame.forget()
            if any(map(request.would_double, saved)):
                self._ledger.cannot_be_repeated()
            await self._ledger.saved(saved, receipt.new_ids)
        if len(saved) == len(request.batch):
            self._limit.passed(size_of(saved))
            return []
        error = BadReplyError("The server's answer leaves out records that were sent.")
        verdict = self._api.short_reply(error, failures=len(history.causes) + 1, writes=True)
        left_out = [entry for entry in request.batch if entry.record not in receipt.records]
        return await self._recover(request, left_out, verdict, history)

    async def _recover(
        self, request: ImportRequest, batch: Batch, verdict: Verdict, history: History
    ) -> _Next:
        history, refusal = history.after(verdict), None
        if verdict.cause is Cause.REFUSED:
            refusal = await self._blame.read(verdict.error, request)
        elif verdict.cause is Cause.BLOCKED and self._is_skipping:
            is_general = len(by_record(batch)) == 1 and await self._blocks_every_import(request)
            refusal = self._blame.of_a_firewall(verdict.error, batch, is_general=is_general)
        once = list(filter(request.would_double, batch))
        if once and verdict.may_have_acted:
            self._ledger.cannot_be_repeated()
            self._numbering.left_unknown(request, batch)
        situation = Situation(
            causes=history.causes,
            attempts=self._api.channel.retry.attempts,
            rows=len(batch),
            records=len(by_record(batch)),
            may_have_acted=verdict.may_have_acted,
            would_double=bool(once),
            skipping=self._is_skipping,
            names_records=bool(refusal and refusal.named),
            concerns_every_batch=bool(refusal and refusal.concerns_every_batch),
            same_refusals=refusal.same_before if refusal else 0,
            set_aside=self._set_aside,
        )
        match next_step(situation):
            case Step.RESEND:
                self._api.note_resend(
                    f"Resending {len(batch)} imported rows", verdict, verdict.wait
                )
                return Resend(_Pending(batch, history), verdict.wait)
            case Step.SPLIT:
                return await self._split(batch, verdict, history)
            case Step.REJECT:
                return self._reject(batch, verdict, refusal)
            case Step.SET_ASIDE:
                return await self._put_aside(batch, once or batch, verdict)
            case Step.STOP:
                error = refusal.error if refusal else verdict.error
                if verdict.may_run_for:  # Its records keep their place until it must be over.
                    self._ledger.stop(error)
                    await anyio.sleep(verdict.may_run_for)
                raise error

    async def _blocks_every_import(self, request: ImportRequest) -> bool:
        """Ask with an import of no rows, which changes nothing."""
        call = ImportRequest([], request.options).json_call()
        answer = await self._api.attempt(call, Reply.read, NO_HISTORY)
        return isinstance(answer, Verdict) and answer.cause is Cause.BLOCKED

    async def _split(self, batch: Batch, verdict: Verdict, history: History) -> list[_Pending]:
        if verdict.cause in _MAY_BE_SIZE and len(by_record(batch)) > 1:
            self._limit.failed(size_of(batch))
        wait = verdict.wait if verdict.cause is Cause.TIMEOUT else verdict.may_run_for
        self._api.note_resend(f"Splitting {len(batch)} imported rows", verdict, wait)
        await anyio.sleep(wait)
        return [_Pending(half, history.for_a_half(len(half))) for half in halves(batch)]

    def _reject(self, batch: Batch, verdict: Verdict, refusal: Refusal | None) -> list[_Pending]:
        """The batch goes again, and then lacks the records that were rejected."""
        if refusal:
            self._blame.count(refusal, batch)
        named = refusal.named if refusal else []
        self._ledger.reject(named or refusals.of_the_whole(str(verdict.error), batch))
        if not self._is_skipping:
            raise verdict.error
        return [_Pending(batch)]

    async def _put_aside(self, batch: Batch, unknown: Batch, verdict: Verdict) -> list[_Pending]:
        """The batch goes again, and then lacks the records that were set aside."""
        self._ledger.set_aside(unknown, verdict.error)
        size = size_of(batch)
        is_bad_luck = verdict.cause is Cause.RESET and size <= _SMALL
        if verdict.cause in _MAY_BE_SIZE and len(batch) > 1 and not is_bad_luck:
            self._limit.failed(size, for_good=True)
        self._set_aside += 1
        wait = max(verdict.wait, backoff(self._api.channel.retry, self._set_aside))
        action = f"Setting aside {len(unknown)} imported rows as unknown, and going on"
        self._api.note_resend(action, verdict, wait)
        await anyio.sleep(wait)
        return [_Pending(batch)]

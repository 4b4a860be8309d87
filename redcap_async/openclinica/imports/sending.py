"""Submitting an import, in jobs of a size that the server takes."""

import io
from contextlib import AsyncExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import IO

from redcap_async.bulk.progress import Meter
from redcap_async.bulk.size_limit import SizeLimit
from redcap_async.errors import JobIncompleteError, OutcomeUnknownError, RedcapError, reworded, some
from redcap_async.files.readers.uploads import uploading
from redcap_async.imports.sending.recovery import Situation, Step, next_step
from redcap_async.openclinica.account import Sent
from redcap_async.openclinica.api import Api, Call, Failure
from redcap_async.openclinica.imports.attachments import Attachments
from redcap_async.openclinica.imports.documents import Documents, Written
from redcap_async.openclinica.jobs import Job, read_job_id
from redcap_async.reports import ProgressCallback
from redcap_async.transport.body import Upload, encode_form
from redcap_async.transport.spooling import spool
from redcap_async.transport.tasks import in_thread
from redcap_async.transport.verdict import Cause, History

# This is just under the 1 MiB that nginx allows by default.
_MOST_BYTES = 1_000_000


class Sender:
    """Owns which participants have been submitted. Each goes in one job, and at most once.

    Jobs are submitted one at a time, since the server only queues them. So a failure leaves at
    most one job in doubt, with all before it submitted and all after it not.
    """

    def __init__(
        self,
        api: Api,
        documents: Documents,
        people: list[Written],
        attachments: Attachments,
        most_participants: int | None,
        progress: ProgressCallback | None,
    ) -> None:
        self._meter = Meter(progress)
        self._meter.total = len(people)
        self._api = replace(api, on_resend=self._meter.retried)
        self._documents = documents
        self._people = people
        self._attachments = attachments
        self._most_participants = most_participants
        self._limit = SizeLimit(_MOST_BYTES)
        self.sent: dict[str, Sent] = {}
        """Each job that was submitted, by its id."""

    async def send_all(self) -> Job:
        self._meter.show()
        while self._meter.done < len(self._people):
            batch, size = self._next_batch()
            try:
                await self._send(batch, size)
            except RedcapError as error:
                raise self._stopped(error, batch) from error
        return Job(self._api, ",".join(self.sent), self.sent)

    def _next_batch(self) -> tuple[list[Written], int]:
        batch: list[Written] = []
        size = 0
        for index in range(self._meter.done, len(self._people)):
            one = self._people[index]
            more = one.end - one.start + sum(self._attachments.sizes[name] for name in one.files)
            is_full = len(batch) == self._most_participants or size + more > self._limit.most
            if batch and (is_full or one.study != batch[0].study):
                break
            batch.append(one)
            size += more
        return batch, size

    async def _send(self, batch: list[Written], size: int) -> None:
        """Submit a batch or, if it is too big, lower the limit for the next try."""

        def step(history: History) -> Step:
            situation = Situation(
                causes=history.causes,
                attempts=self._api.channel.retry.attempts,
                rows=len(batch),
                records=len(batch),
                may_have_acted=history.may_have_acted,
                would_double=True,
            )
            return next_step(situation)

        document = partial(self._documents.document, batch[0].study, batch[0].start, batch[-1].end)
        async with AsyncExitStack() as stack:
            call = await self._call(await in_thread(document), batch, stack)
            result = await self._api.send_while(call, read_job_id, lambda h: step(h) is Step.RESEND)
        if not isinstance(result, Failure):
            self.sent[result] = document
            self._meter.done += len(batch)
            self._meter.show()
        elif step(result.history) is Step.SPLIT:
            self._limit.failed(size, for_good=True)
            self._api.note_resend("Splitting an import", result.verdict, 0.0)
        else:
            raise _error_of(result, batch)

    async def _call(self, document: bytes, batch: list[Written], stack: AsyncExitStack) -> Call:
        # The server goes by these names' extensions, in lower case.
        parts = {"file": Upload("import.xml", io.BytesIO(document), 0, len(document))}
        if files := {name for one in batch for name in one.files}:
            archive: Path | IO[bytes] | None = self._attachments.archive
            if len(batch) < len(self._people):
                archive = stack.enter_context(spool())
                await in_thread(self._attachments.copy, files, archive)
            upload = uploading("attachments.zip", archive)
            parts["attachedFilesZip"] = await stack.enter_async_context(upload)
        path = ["clinicaldata", "import", "xml"]
        return Call("import", "POST", path, idempotent=False, body=encode_form(parts))

    def _stopped(self, error: RedcapError, batch: list[Written]) -> RedcapError:
        """Say who was submitted. If nobody certainly was, the error keeps its kind."""
        done = self._meter.done
        unknown = [one.name for one in batch] if isinstance(error, OutcomeUnknownError) else []
        remaining = [one.name for one in self._people[done + len(unknown) :]]
        message = str(error)
        if done or (unknown and remaining):
            message = (
                f"The first {done:,} participants were submitted, the next {len(unknown):,} may "
                f"have been, and the last {len(remaining):,} were not. Those in question are "
                f"{some(unknown + remaining, 3)}. {error}"
            )
        if done:
            error = JobIncompleteError(message, job_id=",".join(self.sent))
        return reworded(error, message, unknown=unknown, remaining=remaining)


def _error_of(failure: Failure, batch: list[Written]) -> RedcapError:
    error = failure.verdict.error
    if failure.history.may_have_acted:
        unknown = OutcomeUnknownError(
            f"{error} The server may or may not have taken this job, and sending it twice could "
            "double its rows. Look in list_jobs before you try again."
        )
        unknown.__cause__ = error
        return unknown
    if failure.verdict.cause is Cause.TOO_BIG:
        cure = "Import their data in smaller parts, or have the limit raised."
        return reworded(error, f"{error} The participant {batch[0].name} alone is too much. {cure}")
    return error

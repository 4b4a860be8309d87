"""Readers that go on where an earlier run stopped. Each wraps the reader of a fresh import.

No row is sent until every row that the checkpoint says is saved, or may be, has been found.
"""

from collections.abc import AsyncGenerator, Collection
from contextlib import aclosing

from redcap_async.imports.entries import Batch
from redcap_async.imports.ledger import Findings, Ledger
from redcap_async.imports.loop import Piece, Reader
from redcap_async.imports.resuming.checkpoint import Checkpoint, Mark
from redcap_async.transport.tasks import in_thread


class _Resuming:
    """What both readers share: entering the checkpoint's marks in the ledger."""

    must_finish = False

    def __init__(self, reader: Reader, checkpoint: Checkpoint, ledger: Ledger) -> None:
        self._reader = reader
        self._checkpoint = checkpoint
        self._ledger = ledger
        ledger.number(checkpoint.auto_ids)

    async def _recall(self, entries: Batch) -> set[int]:
        """Enter what earlier runs did with these rows. Return the numbers of the saved ones."""
        marked: dict[Mark, Batch] = {mark: [] for mark in Mark}
        for entry in entries:
            mark = self._checkpoint.recall(entry)
            marked[mark].append(entry)
            if mark is Mark.SAVED:
                self._ledger.number(self._checkpoint.alias(entry))
        await self._ledger.recall(
            saved=marked[Mark.SAVED],
            unknown=marked[Mark.UNKNOWN],
            unanswered=marked[Mark.UNANSWERED],
        )
        return {entry.number for entry in marked[Mark.SAVED]}

    async def _carry_over(self) -> None:
        if not self._checkpoint.located:
            raise self._checkpoint.different_source()
        await in_thread(self._checkpoint.carry_over)


class ResumedSurvey(_Resuming):
    """Resumes a source that can be read again. One more reading finds the saved rows."""

    async def prepare(self) -> Piece:
        findings = (await self._reader.prepare()).findings
        rejected = {rejection.row for rejection in findings.rejections}
        saved: set[int] = set()
        async with aclosing(self._reader.pieces()) as pieces:
            async for piece in pieces:
                saved |= await self._recall(piece.entries) & rejected
        await self._carry_over()
        return Piece([], _pardoned(findings, saved))

    def pieces(self) -> AsyncGenerator[Piece, None]:
        return self._reader.pieces()


class ResumedPass(_Resuming):
    """Resumes a stream. Its unsaved rows wait in memory until the saved ones have been found."""

    def __init__(self, reader: Reader, checkpoint: Checkpoint, ledger: Ledger) -> None:
        super().__init__(reader, checkpoint, ledger)
        self._pieces = self._recalled()

    async def prepare(self) -> Piece:
        waiting: Batch = []
        findings = Findings()
        try:
            async for piece in self._pieces:
                waiting += self._ledger.still_to_send(piece.entries)
                rejections = [*findings.rejections, *piece.findings.rejections]
                findings = Findings(rejections, findings.is_fatal or piece.findings.is_fatal)
                if self._checkpoint.located or self._checkpoint.is_hopeless:
                    break
            await self._carry_over()
        except BaseException:
            await self._pieces.aclose()
            raise
        return Piece(waiting, findings)

    def pieces(self) -> AsyncGenerator[Piece, None]:
        return self._pieces

    async def _recalled(self) -> AsyncGenerator[Piece, None]:
        ledger, recalled = self._ledger, 0
        try:
            async with aclosing(self._reader.pieces()) as pieces:
                async for entries, findings in pieces:
                    saved = await self._recall(entries)
                    recalled = ledger.rows
                    yield Piece(entries, _pardoned(findings, saved))
        except Exception:
            # The rows that a broken stream leaves unchecked may be those that got no answer.
            if self._checkpoint.has_unanswered:
                ledger.may_be_saved(range(recalled, ledger.rows))
            raise


def _pardoned(findings: Findings, saved: Collection[int]) -> Findings:
    """A row that is saved cannot be rejected any more, whatever the design has become."""
    if findings.is_fatal:
        return findings
    return Findings([rejection for rejection in findings.rejections if rejection.row not in saved])

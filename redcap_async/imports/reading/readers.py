"""How often a source is read: twice where it can be, so that no write comes before a check."""

from collections.abc import AsyncGenerator
from contextlib import aclosing

from redcap_async.imports.ledger import Ledger
from redcap_async.imports.loop import Piece
from redcap_async.imports.reading.intake import Intake


class OldDesignError(Exception):
    """Something would be rejected or left out on the word of a remembered design."""


class Surveyed:
    """Reads a list, a file or a frame twice: first to check all of it, and then to send it.

    Every row is in the ledger, and every problem is known, before the first write.
    """

    must_finish = False

    def __init__(self, intake: Intake, ledger: Ledger, *, design_is_fresh: bool = True) -> None:
        self._intake = intake
        self._ledger = ledger
        self._design_is_fresh = design_is_fresh

    async def prepare(self) -> Piece:
        intake = self._intake
        await intake.survey(self._ledger.enter)
        if intake.checks.has_objections and not self._design_is_fresh:
            raise OldDesignError
        self._ledger.all_entered()
        intake.warn_of_oddities()
        return Piece([], intake.checks.take_findings())

    async def pieces(self) -> AsyncGenerator[Piece, None]:
        """It may be called more than once."""
        position = 0
        async with aclosing(self._intake.read_again()) as chunks:
            async for held in chunks:
                entries = await self._intake.encode(held, position)
                position += len(entries)
                yield Piece(entries)


class SurveyOnly(Surveyed):
    """Leaves out the second reading, for a job that wants the problems and not the rows."""

    async def pieces(self) -> AsyncGenerator[Piece, None]:
        pieces: list[Piece] = []
        for piece in pieces:
            yield piece


class OnePass:
    """Reads a source once, and checks each piece as it comes.

    Every row that the source has given up is entered in the ledger, even if reading then fails.
    """

    def __init__(self, intake: Intake, ledger: Ledger) -> None:
        self._intake = intake
        self._ledger = ledger

    @property
    def must_finish(self) -> bool:
        """A saved record may have more rows further on. A stream's are not ours to use up."""
        return self._intake.source.rereadable and self._ledger.has_sent

    async def prepare(self) -> Piece:
        return Piece([])

    async def pieces(self) -> AsyncGenerator[Piece, None]:
        intake, ledger = self._intake, self._ledger
        try:
            async with aclosing(intake.read_once()) as chunks:
                async for held in chunks:
                    entries = await intake.encode(held, ledger.rows)
                    ledger.enter(intake.ids_in(held.chunk))
                    yield Piece(entries, intake.checks.take_findings())
        except Exception:
            ledger.enter(intake.stranded_ids())
            raise

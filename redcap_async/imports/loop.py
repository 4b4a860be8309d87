"""The one loop that reads a source, for an import, a preview or a validation."""

from collections.abc import AsyncGenerator
from contextlib import aclosing
from typing import NamedTuple, Protocol

from redcap_async.imports.entries import Batch
from redcap_async.imports.ledger import Findings, Ledger


class Piece(NamedTuple):
    """Some rows, which the ledger has entered, and the problems that were found with them."""

    entries: Batch
    findings: Findings = Findings()


class Reader(Protocol):
    """Gives a source's rows in order, each of them once and checked."""

    async def prepare(self) -> Piece:
        """Read all that must be known before the first write."""

    def pieces(self) -> AsyncGenerator[Piece, None]:
        """Read the rest."""

    @property
    def must_finish(self) -> bool:
        """Whether the report needs the remaining rows, even after the import has stopped."""


class Stage(Protocol):
    """Takes rows in the source's order, and deals with them or hands them to the next stage.

    The first stage of a job leaves out the rows that the ledger withholds.
    """

    async def feed(self, entries: Batch) -> None: ...

    async def flush(self) -> None:
        """Hand on all that it has held back to fill a batch. More rows may follow."""


class SoundOnly:
    """The first stage of a job whose rows wait for no other import."""

    def __init__(self, following: Stage, ledger: Ledger) -> None:
        self._following = following
        self._ledger = ledger

    async def feed(self, entries: Batch) -> None:
        await self._following.feed(self._ledger.still_to_send(entries))

    async def flush(self) -> None:
        await self._following.flush()


async def pump(reader: Reader, stage: Stage, ledger: Ledger) -> None:
    """Move every row from the reader to the stage, until the ledger says to stop.

    An error in `prepare` is raised, since nothing was sent and no report would be complete. A
    later one becomes the ledger's failure.
    """
    piece: Piece | None = await reader.prepare()
    try:
        async with aclosing(reader.pieces()) as pieces:
            while piece:
                ledger.note(piece.findings)
                if not ledger.failure:
                    await stage.feed(piece.entries)
                if ledger.failure and not reader.must_finish:
                    break
                piece = await anext(pieces, None)
        if not ledger.failure:
            await stage.flush()
    except Exception as error:
        ledger.stop(error)

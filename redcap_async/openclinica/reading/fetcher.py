"""The replies of one read, each saved whole before it is used."""

import html
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import IO

from redcap_async.exports.recovery import Step, next_small_step
from redcap_async.openclinica.api import Api, Failure
from redcap_async.openclinica.odm_requests import Flags, odm_call, saving
from redcap_async.openclinica.reading.filters import EVERYTHING, Filter
from redcap_async.transport.spooling import spool
from redcap_async.transport.tasks import in_thread
from redcap_async.transport.verdict import History

_SUBJECT_KEY = re.compile(
    rb"""<(?:\w+:)?SubjectData(?=\s)[^<]*?\sSubjectKey\s*=\s*["']([^"']*)["']"""
)
_BLOCK = 2**16


@dataclass(frozen=True, repr=False)
class Piece:
    """One whole reply. Its questions are answered from its bytes, which is faster than parsing."""

    file: IO[bytes]
    asked: Filter
    is_all: bool
    """Whether it is the read's only reply."""

    async def has(self, element: str) -> bool:
        """Whether there is such an element or, in JSON, such a key."""
        return await in_thread(self._matches, rf'{element}(?<=[<:"]{element})\b')

    async def names(self, attribute: str, oid: str) -> bool:
        pattern = rf"""{attribute}"?\s*[=:]\s*["']{re.escape(oid)}["']"""
        return await in_thread(self._matches, pattern)

    async def subjects(self) -> set[str]:
        """The participants' OIDs."""
        return await in_thread(self._subjects)

    def _matches(self, pattern: str) -> bool:
        return any(map(re.compile(pattern.encode()).search, self._blocks()))

    def _subjects(self) -> set[str]:
        keys = (key for block in self._blocks() for key in _SUBJECT_KEY.findall(block))
        return {html.unescape(key.decode(errors="replace")) for key in keys}

    def _blocks(self) -> Iterator[bytes]:
        """Each comes with the one before it, so that every tag is whole in some block."""
        self.file.seek(0)
        earlier = b""
        while block := self.file.read(_BLOCK):
            yield earlier + block
            earlier = block


class Fetcher:
    """Owns the temporary files of one read, and closes whatever is left of them at its end."""

    def __init__(self, api: Api, flags: Flags) -> None:
        self._api = api
        self._flags = flags
        self._files: set[IO[bytes]] = set()

    async def everyone(self, oid: str, *, is_all: bool) -> Piece | None:
        """Fetch a study or a site. None means that it is too big or too slow for one reply."""
        if self._flags.kind == "json":  # Its parts could not be joined.
            return await self._piece(oid, EVERYTHING, is_all)

        def step(history: History) -> Step:
            return next_small_step(history.causes, self._api.channel.retry.attempts)

        file = self.new_file()
        api, flags = self._settings(is_all)
        call = odm_call(oid, EVERYTHING, flags)
        failure = await api.send_while(call, saving(file), lambda past: step(past) is Step.RESEND)
        if not isinstance(failure, Failure):
            return Piece(file, EVERYTHING, is_all)
        if step(failure.history) is Step.STOP:
            raise failure.verdict.error
        self.discard(file)
        api.note_resend("Splitting a read of clinical data", failure.verdict, 0.0)
        return None

    async def one(self, oid: str, wanted: Filter, *, is_all: bool) -> Piece:
        """Fetch a participant. If the server's filter leaves nothing, ask for more to be sure."""
        piece = await self._piece(oid, wanted.served(), is_all)
        if self._flags.kind == "json":  # It could not be filtered here.
            return piece
        for key, element in ("form", "FormData"), ("event", "SubjectData"):
            if getattr(piece.asked, key) != "*" and not await piece.has(element):
                self.discard(piece.file)
                piece = await self._piece(oid, piece.asked._replace(**{key: "*"}).served(), is_all)
        return piece

    def new_file(self) -> IO[bytes]:
        self._files.add(file := spool())
        return file

    def discard(self, file: IO[bytes]) -> None:
        self._files.discard(file)
        file.close()

    def close(self) -> None:
        for file in list(self._files):
            self.discard(file)

    async def _piece(self, oid: str, asked: Filter, is_all: bool) -> Piece:
        file = self.new_file()
        api, flags = self._settings(is_all)
        await api.send(odm_call(oid, asked, flags), saving(file, flags.kind))
        return Piece(file, asked, is_all)

    def _settings(self, is_all: bool) -> tuple[Api, Flags]:
        """The parts of a split read give way to small calls, and do not each repeat the design."""
        if is_all:
            return self._api, self._flags
        return replace(self._api, bulk=True), self._flags._replace(metadata=False)

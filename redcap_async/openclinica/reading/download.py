"""The replies of a read, saved as one document."""

import re
import shutil
from contextlib import aclosing
from datetime import datetime
from functools import partial
from typing import IO

from redcap_async.errors import warn
from redcap_async.files.writers.atomic import Draft
from redcap_async.formats.odm import subjects as odm
from redcap_async.openclinica.reading.fetcher import Piece
from redcap_async.openclinica.reading.filters import EVERYTHING
from redcap_async.openclinica.reading.study_read import StudyRead
from redcap_async.transport.spooling import parse_spool

_END_OF_DESIGN = re.compile(rb"<(?:\w+:)?ClinicalData\b|</(?:\w+:)?ODM\s*>")


async def save(read: StudyRead, draft: Draft) -> None:
    """A reply that is all that was wanted is saved as it came. Any others are joined."""
    joined: _Joined | None = None
    is_copied = False
    async with aclosing(read.pieces()) as pieces:
        async for piece in pieces:
            rest = read.wanted.beyond(piece.asked)
            if piece.is_all and rest == EVERYTHING:
                await _copy(piece, draft)
                is_copied = True
                continue
            joined = joined or await _start(read, draft)
            async for subjects in parse_spool(odm.SubjectParser(), piece.file):
                await draft.run(partial(joined.add, list(filter(rest.narrow, subjects))))
    if not is_copied:
        joined = joined or await _start(read, draft)
        await draft.run(partial(joined.end, read.oid))


async def _copy(piece: Piece, draft: Draft) -> None:
    if piece.asked.form != "*" and not await piece.has("FormData"):
        warn(
            "The reply has no such form. The participant has none, or the server wants the OID of "
            "the form's version, such as F_VITALS_1. Give that, or download .xml."
        )
    piece.file.seek(0)
    await draft.run(partial(shutil.copyfileobj, piece.file, draft.file))


async def _start(read: StudyRead, draft: Draft) -> "_Joined":
    if not read.flags.metadata:
        return _Joined(draft.file, b"")
    design, document = await read.design()
    if design.refusal:
        raise design.refusal
    return _Joined(draft.file, await draft.run(partial(_head_of, document)))


def _head_of(document: IO[bytes]) -> bytes:
    """Return all that comes before the data, which is nothing if the document is empty."""
    document.seek(0)
    head, *rest = _END_OF_DESIGN.split(document.read(), maxsplit=1)
    return head if rest else b""


class _Joined:
    """Writes one document, in which each subject stays under the site that it came under."""

    def __init__(self, file: IO[bytes], head: bytes) -> None:
        self._file = file
        self._head = head
        self._site: str | None = None

    def add(self, subjects: list[odm.Subject]) -> None:
        for subject in subjects:
            if subject.study != self._site:
                self._enter(subject.study, dict(subject.namespaces))
            self._file.write(odm.subject_bytes(subject.element))

    def end(self, oid: str) -> None:
        if self._site is None:
            self._enter(oid, {})
        self._file.write(odm.DOCUMENT_END)

    def _enter(self, site: str, namespaces: dict[str, str]) -> None:
        if self._site is not None:
            self._file.write(b"</ClinicalData>\n")
        else:
            created = datetime.now().isoformat(timespec="seconds")
            self._file.write(self._head or odm.document_start(namespaces, created))
        # The design's own root may not declare the prefixes that the data uses.
        self._file.write(odm.clinical_data_start(site, namespaces if self._head else {}))
        self._site = site

"""Instruments as PDF."""

from typing import TypedDict, Unpack

from redcap_async.arguments import Name, StrPath, check_keywords, instance_of, optional_name
from redcap_async.endpoints.base import Endpoints
from redcap_async.errors import BadReplyError, InputError
from redcap_async.files.writers.downloads import fetch_file, save_file
from redcap_async.transport.api import Call, reading
from redcap_async.transport.reply import Reply
from redcap_async.types import FileContent, SavedFile

_NARROWING = ("record", "event", "instrument", "repeat_instance")


class PdfOptions(TypedDict, total=False):
    record: Name | None
    event: str | None
    instrument: str | None
    repeat_instance: Name | None
    all_records: bool
    compact_display: bool


class Pdf(Endpoints):
    async def export_pdf(self, **options: Unpack[PdfOptions]) -> FileContent:
        """Instruments, blank or with one record's or all records' data. Needs API Export."""
        return await fetch_file(self._api, _call(options), "export.pdf", _check)

    async def download_pdf(self, path: StrPath, **options: Unpack[PdfOptions]) -> SavedFile:
        """`export_pdf`, streamed to a path or into a folder. Needs API Export."""
        return await save_file(self._api, _call(options), "export.pdf", _check, path)


def _call(options: PdfOptions) -> Call:
    check_keywords(options, PdfOptions)
    narrowing = [name for name in _NARROWING if options.get(name) is not None]
    if options.get("all_records") and narrowing:
        raise InputError(
            f"With all_records, REDCap ignores {' and '.join(narrowing)}, and sends every form of "
            "everyone. Leave out all_records, and ask for one record at a time."
        )
    return reading(
        "pdf",
        record=optional_name(options.get("record"), "record"),
        event=optional_name(options.get("event"), "event"),
        instrument=optional_name(options.get("instrument"), "instrument"),
        repeat_instance=instance_of(options.get("repeat_instance")),
        allRecords=bool(options.get("all_records")),
        compactDisplay=bool(options.get("compact_display")),
    )


def _check(reply: Reply) -> None:
    if b"%PDF" not in reply.head[:1024]:
        raise BadReplyError("The server's reply is not a PDF. Ask for fewer records at a time.")
    if b" 0 obj" in reply.head and b"%%EOF" not in reply.tail:
        raise BadReplyError("The server's PDF is cut short. Ask for fewer records at a time.")

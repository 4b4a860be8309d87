"""Instruments as PDF."""

from redcap_async.arguments import Name, StrPath, instance_of, optional_name
from redcap_async.endpoints.base import Endpoints
from redcap_async.errors import BadReplyError, InputError
from redcap_async.files.writers.downloads import fetch_file, save_file
from redcap_async.transport.api import Call, reading
from redcap_async.transport.reply import Reply
from redcap_async.types import FileContent, SavedFile


class Pdf(Endpoints):
    """The methods that give instruments as PDF, in memory or as a file."""

    async def export_pdf(
        self,
        *,
        record: Name | None = None,
        event: str | None = None,
        instrument: str | None = None,
        repeat_instance: Name | None = None,
        all_records: bool = False,
        compact_display: bool = False,
    ) -> FileContent:
        """Fetch instruments as a PDF, blank or filled in. Needs API Export.

        Args:
            record: Fill in this record's data. Without it, the instruments are blank.
            event: Only this unique event name.
            instrument: Only this instrument.
            repeat_instance: Only this instance.
            all_records: Every instrument of every record. Give none of the four above with it.
            compact_display: Leave out empty fields, and choices that were not selected.

        Returns:
            The file's `content`, `name` and `content_type`.

        Raises:
            InputError: `all_records` is combined with a keyword that REDCap would then ignore.
            RedcapError: The server refused, or no usable reply came.
        """
        call = _call(record, event, instrument, repeat_instance, all_records, compact_display)
        return await fetch_file(self._api, call, "export.pdf", _check)

    async def download_pdf(
        self,
        path: StrPath,
        *,
        record: Name | None = None,
        event: str | None = None,
        instrument: str | None = None,
        repeat_instance: Name | None = None,
        all_records: bool = False,
        compact_display: bool = False,
    ) -> SavedFile:
        """Save instruments as a PDF on disk. Needs API Export.

        The other keywords are those of `export_pdf`.

        Args:
            path: A file, which is replaced. Or a folder, where the server's name is used and no
                file is replaced.

        Returns:
            The file's `path`, `size` and `content_type`, and the server's `name` for it.

        Raises:
            InputError: `all_records` is combined with a keyword that REDCap would then ignore.
            StorageError: The file could not be written.
            RedcapError: The server refused, or no usable reply came.
        """
        call = _call(record, event, instrument, repeat_instance, all_records, compact_display)
        return await save_file(self._api, call, "export.pdf", _check, path)


def _call(
    record: Name | None,
    event: str | None,
    instrument: str | None,
    repeat_instance: Name | None,
    all_records: bool,
    compact_display: bool,
) -> Call:
    place = {
        "record": optional_name(record, "record"),
        "event": optional_name(event, "event"),
        "instrument": optional_name(instrument, "instrument"),
        "repeat_instance": instance_of(repeat_instance),
    }
    narrowing = [name for name, value in place.items() if value is not None]
    if all_records and narrowing:
        raise InputError(
            f"With all_records, REDCap ignores {' and '.join(narrowing)}, and sends every form of "
            "everyone. Leave out all_records, and ask for one record at a time."
        )
    return reading(
        "pdf",
        **place,
        allRecords=bool(all_records),
        compactDisplay=bool(compact_display),
    )


def _check(reply: Reply) -> None:
    if b"%PDF" not in reply.head[:1024]:
        raise BadReplyError("The server's reply is not a PDF. Ask for fewer records at a time.")
    if b" 0 obj" in reply.head and b"%%EOF" not in reply.tail:
        raise BadReplyError("The server's PDF is cut short. Ask for fewer records at a time.")

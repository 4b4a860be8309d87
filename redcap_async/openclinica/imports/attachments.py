"""The ZIP of an import, and which of its files each participant's items name."""

import re
import shutil
import zipfile
import zlib
from collections.abc import Collection
from pathlib import Path
from typing import IO
from xml.etree.ElementTree import Element

from redcap_async.errors import InputError, some, storage_errors
from redcap_async.files.readers.opening import opened

_FILE_NAME = re.compile(
    r"[^\s/\\:][^/\\:\n]*\.(?:pdf|png|jpe?g|gif|tiff?|bmp|svg|heic|dcm|mp[34]|m4a|wav|mov|avi|webm"
    r"|docx?|xlsx?|pptx?|csv|txt|xml|zip)",
    re.IGNORECASE,
)


class Attachments:
    """Owns the list of the ZIP's files, and of those that items name and the ZIP lacks."""

    def __init__(self, archive: Path | None, file_items: Collection[str] | None) -> None:
        self.archive = archive
        self.sizes = _sizes_in(archive) if archive else {}
        """The bytes that each file takes in the ZIP, by its name without any folder."""
        self._file_items = file_items
        self._lacking: dict[str, None] = {}

    def look_at(self, item: str, value: str | None) -> None:
        if value and value not in self.sizes and self._is_file(item, value):
            self._lacking[value] = None

    def named_in(self, subject: Element) -> tuple[str, ...]:
        values = (item.get("Value", "") for item in subject.iter("ItemData") if self.sizes)
        return tuple(dict.fromkeys(value for value in values if value in self.sizes))

    def check(self) -> None:
        if self._lacking:
            raise InputError(
                f"Nothing was sent: items name {len(self._lacking)} file(s) that the ZIP lacks "
                f"({some(list(self._lacking), 20)}). Add them or, if those values are not "
                "files, list the items that are in file_items=."
            )

    def copy(self, names: Collection[str], target: IO[bytes]) -> None:
        """Write a ZIP of just these files."""
        assert self.archive
        with (
            opened(self.archive) as file,
            storage_errors("A temporary copy of the attachments"),
            zipfile.ZipFile(file) as source,
            zipfile.ZipFile(target, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as part,
        ):
            for member in source.infolist():
                if _bare_name(member) in names:
                    _copy_member(member, source, part)
        target.seek(0)

    def _is_file(self, item: str, value: str) -> bool:
        if self._file_items is None:
            return bool(self.archive and _FILE_NAME.fullmatch(value))
        return item in self._file_items


def _sizes_in(archive: Path) -> dict[str, int]:
    with opened(archive) as file:
        try:
            members = zipfile.ZipFile(file).infolist()
        except zipfile.BadZipFile:
            raise InputError("This is not a ZIP file. Put the attachments in one.") from None
    return {_bare_name(member): member.compress_size for member in members if not member.is_dir()}


def _bare_name(member: zipfile.ZipInfo) -> str:
    return member.filename.rpartition("/")[2]


def _copy_member(member: zipfile.ZipInfo, source: zipfile.ZipFile, part: zipfile.ZipFile) -> None:
    is_large = member.file_size > 2**30
    try:
        with (
            source.open(member) as old,
            part.open(member.filename, "w", force_zip64=is_large) as new,
        ):
            shutil.copyfileobj(old, new)
    except (zipfile.BadZipFile, zlib.error, RuntimeError):
        raise InputError(
            f"{member.filename} in the ZIP is damaged or encrypted. Make the ZIP again."
        ) from None

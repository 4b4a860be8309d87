"""Files that appear under their name only when whole."""

import os
import re
import tempfile
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from pathlib import Path
from typing import IO, TypeVar

from redcap_async.errors import InputError, storage_errors
from redcap_async.transport.tasks import in_thread

T = TypeVar("T")

_RESERVED = re.compile(r"(?:con|prn|aux|nul|com\d|lpt\d)(?:\.|$)", re.IGNORECASE)
# Windows gives one of these for a file that is open elsewhere: access denied, sharing violation.
_WINDOWS_REFUSALS = (5, 32)
_PAUSES = (0.01, 0.04, 0.15, 0.3, 0.5)  # These are the seconds between tries of a refused move.


class Draft:
    """A private temporary file in the destination's folder."""

    def __init__(self, path: Path, file: IO[bytes], temporary: Path) -> None:
        self.path = path
        self.file = file
        self._temporary = temporary

    async def run(self, work: Callable[[], T]) -> T:
        """Blocking work on the file, off the event loop."""
        with storage_errors(self.path):
            return await in_thread(work)

    def publish(self, *, replace: bool) -> None:
        self.file.flush()
        os.fsync(self.file.fileno())
        self.file.close()
        if not replace:
            self.path = claim(self.path)
        move(self._temporary, self.path)


@asynccontextmanager
async def drafting(path: Path, *, replace: bool = True) -> AsyncIterator[Draft]:
    """Publishes on success. Without `replace`, a name that is taken gets a number."""
    if replace and path.is_dir():
        raise InputError(f"{path} is a folder. Give the path of a file.")
    with storage_errors(path):
        descriptor, name = tempfile.mkstemp(dir=path.parent, prefix=".", suffix=".part")
    draft = Draft(path, os.fdopen(descriptor, "w+b"), Path(name))
    try:
        yield draft
        await draft.run(lambda: draft.publish(replace=replace))
    except BaseException:
        with suppress(OSError):  # on a full disk, closing fails too
            draft.file.close()
        Path(name).unlink(missing_ok=True)
        raise


def move(source: Path, target: Path) -> Path:
    """Give a file the target's name, in one step. This may block for a second.

    Windows refuses while either file is open, and a virus scanner or a reader often has a new
    file open for a moment.
    """
    for pause in _PAUSES:
        try:
            return source.replace(target)
        except PermissionError as error:
            if getattr(error, "winerror", None) not in _WINDOWS_REFUSALS:
                raise
        time.sleep(pause)
    return source.replace(target)


def safe_name(name: str) -> str:
    """One visible file name that is valid on every system, from text that may be anything."""
    name = re.split(r"[/\\]", name)[-1]
    name = re.sub(r'[\x00-\x1f\x7f-\x9f<>:"|?*\u202a-\u202e\ud800-\udfff]', "_", name).strip(" .")
    stem, suffix = os.path.splitext(name)
    name = stem.encode()[:150].decode(errors="ignore") + suffix[:16]
    return f"_{name}" if _RESERVED.match(name) else name or "file"


def claim(path: Path) -> Path:
    candidate, number = path, 1
    while True:
        try:
            candidate.touch(mode=0o600, exist_ok=False)
        except FileExistsError:
            number += 1
            candidate = path.with_stem(f"{path.stem} ({number})")
        else:
            return candidate

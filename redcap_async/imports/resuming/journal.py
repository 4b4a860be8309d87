"""A file of events that survives a kill or a torn write, and has one writer at a time.

One JSON object a line, each followed by a space and its CRC-32 in hex.
"""

import os
import threading
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import IO, Any

import orjson

from redcap_async.errors import InputError, InUseError, storage_errors
from redcap_async.files.locks import try_to_lock

Event = dict[str, Any]


class Journal:
    """Owns the file and its lock. An event is on disk when `append` returns.

    Its methods block, and are safe to call from several worker threads.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self._file: IO[bytes] | None = None
        self._closed = False
        self._size = 0
        self._lock = threading.Lock()
        self._broken: OSError | None = None

    def open(self, format: str) -> list[Event]:
        """Lock the file and read it. Nothing in it changes until `append` or `clear`."""
        with self._lock, storage_errors(self.path):
            if self._closed:  # a cancelled caller can be here before the thread is
                return []
            flags = os.O_RDWR | os.O_CREAT | getattr(os, "O_BINARY", 0)
            self._file = file = os.fdopen(os.open(self.path, flags, 0o600), "r+b", buffering=0)
            self._claim(file)
            events = self._read(file.readall(), orjson.dumps({"format": format})[:-1])
            os.chmod(self.path, 0o600)
            return events

    def close(self) -> None:
        with self._lock:
            self._closed = True
            if self._file:
                self._file.close()

    def clear(self) -> None:
        self._size = 0

    def append(self, event: Mapping[str, Any]) -> None:
        data = orjson.dumps(event)
        line = memoryview(b"%s %08x\n" % (data, zlib.crc32(data)))
        with self._lock, storage_errors(self.path):
            if self._closed or not self._file:
                raise InputError("The import has ended.")
            if self._broken:  # after a failed fsync, nobody knows what the disk holds
                raise self._broken
            try:
                self._file.truncate(self._file.seek(self._size))  # drops a torn last line
                while line:
                    line = line[self._file.write(line) :]
                os.fsync(self._file.fileno())
                self._size = self._file.tell()
            except OSError as error:
                self._broken = error
                raise

    def _claim(self, file: IO[bytes]) -> None:
        if not try_to_lock(file.fileno()):
            raise InUseError(
                f"Another import is using the checkpoint {self.path}. Wait for it to end."
            )

    def _read(self, content: bytes, magic: bytes) -> list[Event]:
        if content[: len(magic)] != magic[: len(content)]:
            raise InputError(
                f"{self.path} is not a checkpoint, and was left alone. Name a new file."
            )
        *lines, _torn = content.split(b"\n")
        events = [_decode(line) for line in lines]
        if events and events[-1] is None:  # also torn: a disk may write blocks in any order
            del events[-1], lines[-1]
        whole = [event for event in events if event is not None]
        if len(whole) < len(events):
            raise InputError(
                f"The checkpoint {self.path} is damaged, so it cannot say what was saved. Look in "
                "the project, and import only the rows that it lacks, with another checkpoint."
            )
        self._size = sum(len(line) + 1 for line in lines)
        return whole


def _decode(line: bytes) -> Event | None:
    data, _, checksum = line.rpartition(b" ")
    return orjson.loads(data) if data and checksum == b"%08x" % zlib.crc32(data) else None

"""The journal that lets an import resume.

One JSON object a line, each followed by a space and its CRC-32 in hex. The first line has the
format, its version, what the import is, and the most rows and cells in a piece of its source.
The others are events; `rows` are half-open ranges of positions in the source, counted from 0:

    {"piece": digest}               the next piece of the source hashed to this
    {"end": n}                      the source ended after n pieces
    {"sending": rows, "once": b}    about to be sent; with `once`, never to be sent again
    {"saved": rows, "auto": {..}}   confirmed, with any ids that REDCap gave
    {"refused": rows}               certainly not saved
"""

import hashlib
import os
import sys
import threading
import zlib
from collections.abc import Iterable, Mapping
from enum import IntEnum
from pathlib import Path
from typing import Any

import orjson

from redcap_async.errors import InputError
from redcap_async.files.readers.source import PieceSize
from redcap_async.formats.base import Row
from redcap_async.transport.reply import storage_errors

FORMAT, VERSION = "redcap-async checkpoint", 1
_MAGIC = orjson.dumps({"format": FORMAT})[:-1]
_START_OVER = "To start over, delete it or name another checkpoint."


class State(IntEnum):
    UNSENT = 0
    SAVED = 1
    IN_DOUBT = 2
    """Sent with no answer, and harmless to send again."""
    UNKNOWN = 3
    """Sent with no answer, and never to be sent again."""


class Checkpoint:
    """Its methods block, and are safe to call from several worker threads."""

    def __init__(self, path: Path, identity: Mapping[str, Any], piece_size: PieceSize) -> None:
        self.auto_ids: dict[str, str] = {}
        self.piece_size = piece_size
        self._path = path
        self._states = bytearray()
        self._digests: list[str] = []
        self._end: int | None = None
        self._lock = threading.Lock()
        self._broken: OSError | None = None
        with storage_errors(path):
            flags = os.O_RDWR | os.O_CREAT | getattr(os, "O_BINARY", 0)
            self._file = os.fdopen(os.open(path, flags, 0o600), "r+b", buffering=0)
            try:
                self._claim()
                self._load(dict(identity))
            except BaseException:
                self._file.close()
                raise

    def close(self) -> None:
        self._file.close()

    @property
    def rows_reached(self) -> int:
        """How far into the source earlier runs have sent."""
        return len(self._states)

    def state(self, position: int) -> int:
        """As the file had it when it was opened."""
        return self._states[position] if position < len(self._states) else State.UNSENT

    def witness(self, index: int, rows: list[Row]) -> None:
        digest = hashlib.sha256(orjson.dumps(rows)).hexdigest()
        if index == len(self._digests) and self._end is None:
            self._digests.append(digest)
            self._append({"piece": digest}, sync=False)
        elif self._digests[index : index + 1] != [digest]:
            raise self._changed("source")

    def witness_end(self, pieces: int) -> None:
        if pieces != len(self._digests):
            raise self._changed("source")
        if self._end is None:
            self._end = pieces
            self._append({"end": pieces}, sync=False)

    def sending(self, positions: Iterable[int], *, once: bool) -> None:
        self._append({"sending": _ranges(positions), "once": once})

    def saved(self, positions: Iterable[int], auto_ids: Mapping[str, str]) -> None:
        self._append({"saved": _ranges(positions), "auto": auto_ids})

    def refused(self, positions: Iterable[int]) -> None:
        self._append({"refused": _ranges(positions)})

    def _claim(self) -> None:
        """The system drops this lock when the process dies, however it dies."""
        try:
            if sys.platform == "win32":
                import msvcrt

                msvcrt.locking(self._file.fileno(), msvcrt.LK_NBLCK, 1)
            else:
                import fcntl

                fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except (BlockingIOError, PermissionError):
            raise InputError(
                f"Another import is using the checkpoint {self._path}. Wait for it to end."
            ) from None

    def _load(self, identity: dict[str, Any]) -> None:
        content = self._file.readall()
        if content[: len(_MAGIC)] != _MAGIC[: len(content)]:
            raise InputError(
                f"{self._path} is not a checkpoint, and was left alone. Name a new file."
            )
        *lines, _torn = content.split(b"\n")
        events = [_decode(line) for line in lines]
        if events and events[-1] is None:  # also torn: a disk may write blocks in any order
            del events[-1], lines[-1]
        whole = [event for event in events if event is not None]
        if len(whole) < len(events):
            raise InputError(f"The checkpoint {self._path} is damaged. {_START_OVER}")
        if whole and whole[0].get("version") != VERSION:
            raise InputError(f"{self._path} is from a newer redcap-async. Upgrade to resume it.")
        for event in whole[1:]:
            self._replay(event)
        os.chmod(self._path, 0o600)
        if any(self._states):
            for name, value in identity.items():
                if whole[0].get(name) != value:
                    raise self._changed(name)
            self.piece_size = PieceSize(*whole[0]["piece_size"])
            self._file.truncate(self._file.seek(sum(len(line) + 1 for line in lines)))
            return
        # Nothing reached the server, so a corrected source may use the same file.
        self._digests, self._end = [], None
        self._file.truncate(self._file.seek(0))
        self._append(
            {"format": FORMAT, "version": VERSION, **identity, "piece_size": [*self.piece_size]}
        )

    def _replay(self, event: dict[str, Any]) -> None:
        if "piece" in event:
            self._digests.append(event["piece"])
        elif "end" in event:
            self._end = event["end"]
        elif "sending" in event:
            self._mark(event["sending"], State.UNKNOWN if event["once"] else State.IN_DOUBT)
        elif "saved" in event:
            self._mark(event["saved"], State.SAVED)
            self.auto_ids |= event["auto"]
        else:
            self._mark(event["refused"], State.UNSENT)

    def _mark(self, ranges: list[list[int]], state: State) -> None:
        for start, end in ranges:
            self._states.extend(bytes(max(0, end - len(self._states))))
            self._states[start:end] = bytes([state]) * (end - start)

    def _append(self, event: Mapping[str, Any], *, sync: bool = True) -> None:
        data = orjson.dumps(event)
        line = memoryview(b"%s %08x\n" % (data, zlib.crc32(data)))
        with self._lock, storage_errors(self._path):
            if self._broken:  # a line after half a line would make the file unreadable
                raise self._broken
            try:
                while line:
                    line = line[self._file.write(line) :]
                if sync:
                    os.fsync(self._file.fileno())
            except OSError as error:
                self._broken = error
                raise

    def _changed(self, what: str) -> InputError:
        return InputError(
            f"The checkpoint {self._path} belongs to an import with a different {what}. "
            f"Resume with the same one. {_START_OVER}"
        )


def _decode(line: bytes) -> dict[str, Any] | None:
    data, _, checksum = line.rpartition(b" ")
    return orjson.loads(data) if data and checksum == b"%08x" % zlib.crc32(data) else None


def _ranges(positions: Iterable[int]) -> list[list[int]]:
    ranges: list[list[int]] = []
    for position in sorted(positions):
        if ranges and ranges[-1][1] == position:
            ranges[-1][1] += 1
        else:
            ranges.append([position, position + 1])
    return ranges

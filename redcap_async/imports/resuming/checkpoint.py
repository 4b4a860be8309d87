"""What earlier runs of an import sent, so that the same call can resume.

Version 2 is a journal. Its first line has the format, the version and what the import is. Its
`reading` has the options that decide how cells are read, and is absent from older files. In the
others, `rows` are half-open ranges of positions in the source, counted from 0, and `hashes` are
those of `row_hashes` for each of those rows, in hex:

    {"sending": rows, "hashes": .., "once": rows}   leaving now; `once` may never be sent again
    {"saved": rows, "auto": {..}}                   confirmed, with any ids that REDCap gave
    {"refused": rows}                               certainly not saved

A row is recognised by its hash, so the rows around it may be corrected, added or removed. Where
that moves it, a new first line is appended, which replaces all before it. That line also has
`carried`: the `saved` and `unknown` rows at their new positions, their `hashes`, the hashes of the
keys that got no answer (`in_doubt`), `auto`, and `doubles`. A version 1 file becomes version 2 by
such a line too.
"""

from array import array
from collections.abc import Callable, Iterable, Mapping
from enum import IntEnum
from pathlib import Path
from typing import Any

from redcap_async.errors import InputError
from redcap_async.imports.entries import Batch, Entry, positions_of
from redcap_async.imports.resuming.journal import Event, Journal
from redcap_async.imports.resuming.row_hashes import (
    KEY_SIZE,
    SIZE,
    is_given_alike,
    is_sent_alike,
    key_of,
)
from redcap_async.imports.resuming.version_1.reading import Version1

FORMAT, VERSION = "redcap-async checkpoint", 2
# A one-shot source waits in memory until the saved rows are found, so the search has an end.
_MOST_ROWS_ADDED = 10_000


class Mark(IntEnum):
    """What earlier runs did with a row."""

    UNSENT = 0
    SAVED = 1
    UNANSWERED = 2
    """Sent with no answer, and harmless to send again."""
    UNKNOWN = 3
    """Sent with no answer, and never to be sent again."""


class _Rows:
    """A mark and a hash for each position."""

    def __init__(self) -> None:
        self.marks = bytearray()
        self._hashes = bytearray()

    def put(self, position: int, mark: int, digest: bytes | None = None) -> None:
        if (more := position + 1 - len(self.marks)) > 0:
            self.marks += bytes(more)
            self._hashes += bytes(more * SIZE)
        self.marks[position] = mark
        if digest:
            self._hashes[position * SIZE : (position + 1) * SIZE] = digest

    def digest(self, position: int) -> bytes:
        return bytes(self._hashes[position * SIZE : (position + 1) * SIZE])

    def marked(self, *marks: Mark) -> "array[int]":
        return array("I", (at for at, mark in enumerate(self.marks) if mark in marks))


class Checkpoint:
    """Owns one checkpoint file, and what earlier runs noted in it.

    Call `open`, `recall` rows until it has `located` all that it seeks, and `carry_over`. Only then
    may this run's batches be noted. All but `recall` block.
    """

    def __init__(
        self,
        path: Path,
        identity: Mapping[str, Any],
        reading: Mapping[str, Any],
        has_column: Callable[[str], bool],
    ) -> None:
        """`has_column` says whether the project has a column now."""
        self.auto_ids: dict[str, str] = {}
        self.version_1: Version1 | None = None
        self._journal = Journal(path)
        self._header = {"format": FORMAT, "version": VERSION, **identity, "reading": reading}
        self._identity = identity
        self._reading = reading
        self._has_column = has_column
        self._reads_otherwise = False
        """Whether a row that the source still has may now be sent differently."""
        self._noted = _Rows()
        """The rows as earlier runs noted them, at the positions that they had then."""
        self._sought = array("I")
        """The positions, among those, of the rows that must not be sent again."""
        self._found_rows = _Rows()
        """The sought rows that have been found, at the positions that they have now."""
        self._found = 0
        self._seen = 0
        self._unanswered: set[bytes] = set()
        """The hashes of the keys of rows that got no answer. Such a row may have been corrected."""
        self._needs_new_header = False
        self._would_double = False

    def open(self) -> None:
        events = self._journal.open(FORMAT)
        start = max((i for i, event in enumerate(events) if "format" in event), default=0)
        header, *events = events[start:] or [self._header]
        if header.get("version") not in (1, VERSION):
            path = self._journal.path
            raise InputError(f"{path} is from a newer redcap-async. Upgrade to resume it.")
        if header["version"] == 1:
            self._replay_version_1(header, events)
        else:
            self._replay(header.get("carried"), events)
        self._sought = self._noted.marked(Mark.SAVED, Mark.UNKNOWN)
        if not self.has_history:
            # Nothing reached the server, so any import may use the same file.
            self.version_1 = None
            self._journal.clear()
            self._journal.append(self._header)
            return
        for name, value in self._identity.items():
            if header.get(name) != value:
                raise self._refusal(f"{name}. Resume with the same one")
        if (earlier := header.get("reading")) != self._reading:
            self._needs_new_header = (
                True  # A new first line notes how the rows are read from now on.
            )
            self._reads_otherwise = bool(earlier) and self._matters(header["reading"])

    def _matters(self, earlier: Mapping[str, Any]) -> bool:
        """Ignoring a column that the project has lost is the one change that cannot matter."""
        ignored = set(earlier["ignore_columns"]) ^ set(self._reading["ignore_columns"])
        others = (name for name in self._reading if name != "ignore_columns")
        return any(map(self._has_column, ignored)) or any(
            earlier[n] != self._reading[n] for n in others
        )

    def close(self) -> None:
        self._journal.close()

    @property
    def has_history(self) -> bool:
        return bool(self._sought) or self.has_unanswered

    @property
    def has_unanswered(self) -> bool:
        return bool(self._unanswered) or Mark.UNANSWERED in self._noted.marks

    @property
    def located(self) -> bool:
        """Whether every row that must not be sent again has been found in the source."""
        return self.version_1.located if self.version_1 else self._found == len(self._sought)

    def recall(self, entry: Entry) -> Mark:
        """Return what became of this row. Give it the source's rows in order."""
        digest, self._seen = entry.hashes, entry.position
        if self.version_1:
            earlier = self.version_1.position_of(entry.number)
            mark = Mark.UNSENT if earlier is None else Mark(self._noted.marks[earlier])
            if mark is Mark.UNANSWERED:
                self._unanswered.add(key_of(digest))
        elif not self.located and self._is_next_sought(digest):
            earlier = self._sought[self._found]
            mark = Mark(self._noted.marks[earlier])
            self._found += 1
            self._needs_new_header |= earlier != entry.position
        else:
            mark = Mark.UNANSWERED if key_of(digest) in self._unanswered else Mark.UNSENT
        if mark in (Mark.SAVED, Mark.UNKNOWN):
            self._found_rows.put(entry.position, mark, digest)
        return mark

    def _is_next_sought(self, digest: bytes) -> bool:
        noted = self._noted.digest(self._sought[self._found])
        if is_sent_alike(digest, noted):
            return True
        return is_given_alike(digest, noted) and not self._reads_otherwise

    def alias(self, entry: Entry) -> dict[str, str]:
        """Return a saved row's auto-numbered id, if version 1 read the row's own id differently."""
        old = self.version_1.id_of(entry.number) if self.version_1 else entry.record
        if old == entry.record or old not in self.auto_ids:
            return {}
        self.auto_ids[entry.record] = self.auto_ids[old]
        return {entry.record: self.auto_ids[old]}

    @property
    def is_hopeless(self) -> bool:
        return not self.located and self._seen > len(self._noted.marks) + _MOST_ROWS_ADDED

    def different_source(self) -> InputError:
        if self.version_1:
            return self._refusal(
                "source. An earlier release wrote it, so resume with the source exactly as it "
                'was, if need be with on_invalid="skip". After that, rows may be corrected'
            )
        if self._reads_otherwise:
            return self._refusal(
                "source, or with other ignore_columns, na_values or raw_or_label. Rows that were "
                "saved would now be sent differently. Resume with the same ones"
            )
        return self._refusal(
            f"source: of the {len(self._sought):,} rows that were saved, or may be, only the first "
            f"{self._found:,} are still there. Keep those rows unchanged and in their order; any "
            "other row may change. To leave out a column, use ignore_columns="
        )

    def carry_over(self) -> None:
        if self._needs_new_header or self.version_1 or self._unanswered:
            now = self._found_rows
            carried = {
                "saved": _ranges(now.marked(Mark.SAVED)),
                "unknown": _ranges(now.marked(Mark.UNKNOWN)),
                "hashes": b"".join(map(now.digest, now.marked(Mark.SAVED, Mark.UNKNOWN))).hex(),
                "in_doubt": b"".join(sorted(self._unanswered)).hex(),
                "auto": self.auto_ids,
                "doubles": self._would_double,
            }
            self._journal.append(self._header | {"carried": carried})
        self.version_1, self._found = None, len(self._sought)

    def sending(self, batch: Batch, once: Batch) -> None:
        ordered = sorted(batch, key=lambda entry: entry.position)
        self._journal.append(
            {
                "sending": _ranges(positions_of(batch)),
                "hashes": b"".join(entry.hashes for entry in ordered).hex(),
                "once": _ranges(positions_of(once)),
            }
        )

    def saved(self, positions: Iterable[int], auto_ids: Mapping[str, str]) -> None:
        self._journal.append({"saved": _ranges(positions), "auto": auto_ids})

    def refused(self, positions: Iterable[int]) -> None:
        self._journal.append({"refused": _ranges(positions)})

    def _replay(self, carried: Event | None, events: list[Event]) -> None:
        rows = self._noted
        if carried:
            marks = dict.fromkeys(_positions(carried["saved"]), Mark.SAVED)
            marks |= dict.fromkeys(_positions(carried["unknown"]), Mark.UNKNOWN)
            for position, digest in zip(sorted(marks), _split(carried["hashes"]), strict=True):
                rows.put(position, marks[position], digest)
            self._unanswered = set(_split(carried["in_doubt"], KEY_SIZE))
            self.auto_ids, self._would_double = carried["auto"], carried["doubles"]
        for event in events:
            if "sending" in event:
                once = set(_positions(event["once"]))
                self._would_double |= bool(once)
                positions = _positions(event["sending"])
                for position, digest in zip(positions, _split(event["hashes"]), strict=True):
                    rows.put(
                        position, Mark.UNKNOWN if position in once else Mark.UNANSWERED, digest
                    )
                continue
            for position in _positions(event.get("saved", event.get("refused"))):
                rows.put(position, Mark.SAVED if "saved" in event else Mark.UNSENT)
                if "saved" in event:
                    self._unanswered.discard(key_of(rows.digest(position)))
            self.auto_ids |= event.get("auto", {})
        self._unanswered.update(key_of(rows.digest(at)) for at in rows.marked(Mark.UNANSWERED))

    def _replay_version_1(self, header: Event, events: list[Event]) -> None:
        """Its events have no hashes, and `once` is true or false for a whole batch."""
        for event in events:
            sending = Mark.UNKNOWN if event.get("once") else Mark.UNANSWERED
            marks = {"sending": sending, "saved": Mark.SAVED, "refused": Mark.UNSENT}
            for kind in marks.keys() & event.keys():
                for position in _positions(event[kind]):
                    self._noted.put(position, marks[kind])
            self._would_double |= bool(event.get("once"))
            self.auto_ids |= event.get("auto", {})
        self.version_1 = Version1(header, events, len(self._noted.marks), self.different_source)

    def _refusal(self, what: str) -> InputError:
        advice = (
            "Do not start over without it: that would double the rows that are saved."
            if self._would_double
            else "To start over, delete it or name another checkpoint."
        )
        return InputError(
            f"The checkpoint {self._journal.path} belongs to an import with a different {what}. "
            + advice
        )


def _split(hashes: str, size: int = SIZE) -> list[bytes]:
    data = bytes.fromhex(hashes)
    return [data[start : start + size] for start in range(0, len(data), size)]


def _positions(ranges: Any) -> list[int]:
    return [position for start, end in ranges for position in range(start, end)]


def _ranges(positions: Iterable[int]) -> list[list[int]]:
    ranges: list[list[int]] = []
    for position in sorted(positions):
        if ranges and ranges[-1][1] == position:
            ranges[-1][1] += 1
        else:
            ranges.append([position, position + 1])
    return ranges

"""After an unclear failure of auto-numbered rows: the records that may be theirs."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field

from redcap_async.exports.stored_records import StoredRecord
from redcap_async.formats.base import Row
from redcap_async.imports.comparing.comparison import Comparison
from redcap_async.imports.entries import Batch, by_record, rows_of
from redcap_async.transport.tasks import breathe

_FETCHED_AT_ONCE = 300


@dataclass(repr=False)
class Match:
    """The unknown rows of one record, and the stored records that have all their values."""

    since: str | None
    """The id that auto-numbering would have given as they left, if that is known."""
    entries: Batch = field(default_factory=list)
    candidates: list[str] = field(default_factory=list)
    is_proved: bool = False
    """Whether the one candidate cannot be anyone else's."""


class UnknownRecords:
    """Owns the auto-numbered rows whose outcome is unknown, and looks for them in the project.

    Equal values alone never prove a match, since somebody else may have entered the same.
    """

    def __init__(self) -> None:
        self._matches: dict[str, Match] = {}

    def __bool__(self) -> bool:
        return bool(self._matches)

    def add(self, batch: Batch, since: str | None) -> None:
        for key, entries in by_record(batch).items():
            self._matches.setdefault(key, Match(since)).entries += entries

    async def search(self, comparison: Comparison, ours: set[str]) -> list[Match]:
        """`ours` are the ids that other rows are known to have got."""
        matches = list(self._matches.values())
        starts = {match.since for match in matches}
        appeared = [
            record
            for record in await comparison.all_ids()
            if record not in ours and any(_is_from(record, since) for since in starts)
        ]
        sent = [rows_of(match.entries) for match in matches]
        every_row = [row for rows in sent for row in rows]
        for start in range(0, len(appeared), _FETCHED_AT_ONCE):
            stored = await comparison.fetch(appeared[start : start + _FETCHED_AT_ONCE], every_row)
            for match, rows in zip(matches, sent, strict=True):
                match.candidates += [
                    record.name
                    for record in stored.values()
                    if _is_from(record.name, match.since) and _has_all(comparison, record, rows)
                ]
                await breathe()
        claims = Counter(record for match in matches for record in match.candidates)
        for match, rows in zip(matches, sent, strict=True):
            is_sole = len(match.candidates) == 1 and claims[match.candidates[0]] == 1
            match.is_proved = is_sole and bool(match.since) and comparison.has_unique_value(rows)
        return matches


def _has_all(comparison: Comparison, record: StoredRecord, rows: list[Row]) -> bool:
    places = map(comparison.place_of, rows)
    wanted = Counter((event, form) for event, form, instance in places if instance == "new")
    present = Counter((event, form) for event, form, _ in record.rows)
    return wanted <= present and all(
        any(comparison.holds(stored, row) for stored in _like(comparison, record, row))
        for row in rows
    )


def _like(comparison: Comparison, record: StoredRecord, row: Row) -> Iterator[Row]:
    """Yield the stored rows that could be this one."""
    event, form, instance = comparison.place_of(row)
    for (own_event, own_form, own_instance), stored in record.rows.items():
        if (own_event, own_form) == (event, form) and instance in ("new", own_instance):
            yield stored


def _is_from(record: str, since: str | None) -> bool:
    """Whether auto-numbering could have given it, from `since` on. A group's are like 223-7."""
    group, _, number = record.rpartition("-")
    first_group, _, first = (since or "").rpartition("-")
    if not first.isdecimal():
        return True
    return group == first_group and number.isdecimal() and int(number) >= int(first)

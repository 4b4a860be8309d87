"""After an unclear failure of auto-numbered rows: the records that may be theirs."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field

from redcap_async.dictionary.design import Design
from redcap_async.exports.export import Export
from redcap_async.exports.selection import Selection
from redcap_async.exports.stored_records import CannotCompareError, StoredRecord
from redcap_async.formats.base import Row
from redcap_async.imports.comparing.comparison import Comparison
from redcap_async.imports.entries import Encoder
from redcap_async.imports.options import ImportOptions
from redcap_async.imports.sending.batcher import Batch, records_of
from redcap_async.transport.api import Api
from redcap_async.transport.tasks import breathe

_FETCHED_AT_ONCE = 300


@dataclass(repr=False)
class Doubt:
    """One record's rows."""

    since: str | None
    """The id that auto-numbering would have given as they left, if that is known."""
    entries: Batch = field(default_factory=list)
    candidates: list[str] = field(default_factory=list)
    is_proved: bool = False


class Doubts:
    def __init__(self) -> None:
        self.records: dict[str, Doubt] = {}

    def add(self, batch: Batch, since: str | None) -> None:
        for key, entries in records_of(batch).items():
            self.records.setdefault(key, Doubt(since)).entries += entries

    async def look(
        self, api: Api, design: Design, options: ImportOptions, encoder: Encoder, ours: set[str]
    ) -> None:
        """Fill in the candidates. `ours` are the ids that other rows are known to have got."""
        assert design.dictionary
        comparison, doubts = Comparison(api, design, options), list(self.records.values())
        listing = (await Export.unwatched(api, Selection.of({}), design.dictionary)).listing
        if listing is None:
            raise CannotCompareError
        starts = {doubt.since for doubt in doubts}
        appeared = [r for r in listing if r not in ours and any(_is_from(r, s) for s in starts)]
        sent = [list(encoder.rows(doubt.entries)) for doubt in doubts]
        every_row = [row for rows in sent for row in rows]
        for start in range(0, len(appeared), _FETCHED_AT_ONCE):
            stored = await comparison.fetch(appeared[start : start + _FETCHED_AT_ONCE], every_row)
            for doubt, rows in zip(doubts, sent, strict=True):
                doubt.candidates += [
                    record.name
                    for record in stored.records.values()
                    if _is_from(record.name, doubt.since) and _has_all(comparison, record, rows)
                ]
                await breathe()
        claims = Counter(record for doubt in doubts for record in doubt.candidates)
        unique = design.unique_field
        for doubt, rows in zip(doubts, sent, strict=True):
            values = {row.get(unique) for row in rows} - {
                None,
                "",
                *design.dictionary.missing_codes,
            }
            has_proof = unique not in comparison.unreadable and values
            is_sole = [claims[record] for record in doubt.candidates] == [1]
            doubt.is_proved = bool(has_proof and is_sole and doubt.since)


def _has_all(comparison: Comparison, record: StoredRecord, rows: list[Row]) -> bool:
    wanted = Counter(place[:2] for place in map(comparison.place_of, rows) if place[2] == "new")
    return wanted <= Counter(place[:2] for place in record.rows) and all(
        any(comparison.holds(stored, row) for stored in _like(comparison, record, row))
        for row in rows
    )


def _like(comparison: Comparison, record: StoredRecord, row: Row) -> Iterator[Row]:
    """The stored rows that could be this one."""
    place = comparison.place_of(row)
    size = 2 if place[2] == "new" else 3
    return (stored for own, stored in record.rows.items() if own[:size] == place[:size])


def _is_from(record: str, since: str | None) -> bool:
    """Whether auto-numbering could have given it, from `since` on. A group's are like 223-7."""
    (group, _, number), (own, _, first) = record.rpartition("-"), (since or "").rpartition("-")
    if not first.isdecimal():
        return True
    return group == own and number.isdecimal() and int(number) >= int(first)

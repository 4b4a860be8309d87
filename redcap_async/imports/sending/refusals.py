"""Which rows a refusal is about. Pure functions."""

import csv
import io
import re
from collections import Counter
from collections.abc import Mapping, Sequence

from redcap_async.formats.base import Row
from redcap_async.formats.key_columns import EVENT, record_key
from redcap_async.imports.entries import Batch, Entry, positions_of
from redcap_async.reports import Rejection

_ABOUT_EVERY_BATCH = re.compile(
    r"fields were not found in the project|project no longer exists|record id field .* is missing"
    r"|not in the specified format|privileges|project is (?:offline|marked as completed)",
    re.IGNORECASE,
)
_WITH_EVENT = re.compile(r"(.*) \((.*)\)")
_EVENT_LABEL = re.compile(r"event named ['\"]([^'\"(]+)")
# What is known of a row at fault: its record, its event or "", a field and its value.
_Clue = tuple[str, str, str, str]


def concerns_every_batch(message: str, rows: Sequence[Row]) -> bool:
    found = None if message.startswith('"') else _ABOUT_EVERY_BATCH.search(message)
    # Not where the message only quotes a row.
    return bool(found and not any(found[0] in " ".join(row.values()) for row in rows))


def wording(message: str, batch: Batch) -> str:
    """Return the message without the id that it may quote."""
    return re.sub(rf"\b{re.escape(batch[0].record)}\b", "", message)


def of_the_whole(message: str, batch: Batch) -> list[Rejection]:
    """Reject a batch over a refusal in prose. Of several records, none can be blamed."""
    spellings = dict.fromkeys(entry.record for entry in batch)
    several = len({entry.key for entry in batch}) > 1
    row = batch[0].number if len(batch) == 1 else None
    return [
        Rejection(record=record, field="", value="", message=message, row=row)
        for record in ([""] if several else spellings)
    ]


def rejections_in(
    message: str, batch: Batch, rows: Sequence[Row], names: Mapping[str, str]
) -> list[Rejection]:
    """The server gives no row numbers, so each row is found by its value, in order."""
    records: dict[str, Batch] = {}
    for entry in batch:
        records.setdefault(record_key(names[entry.record]), []).append(entry)
    problems = [
        ((*place, field, value), text)
        for named, field, value, text in _error_rows(message)
        if (place := _place(named, text, records))
    ]
    wanted = Counter(clue for clue, _ in problems)
    suspects = _suspects(wanted, records, dict(zip(positions_of(batch), rows, strict=True)))
    turns: Counter[_Clue] = Counter()
    rejections = []
    for clue, text in problems:
        own = suspects.get(clue) or records[clue[0]]
        entry = own[turns[clue] * len(own) // wanted[clue]]
        turns[clue] += 1
        # With more suspects than complaints, naming one row could blame the wrong one.
        row = entry.number if len(own) <= wanted[clue] else None
        rejections.append(
            Rejection(record=entry.record, field=clue[2], value=clue[3], message=text, row=row)
        )
    return rejections


def records_named(message: str) -> set[str]:
    """Return the keys that it names, each with and without the event that may follow it."""
    names = {record_key(row[0]) for row in _error_rows(message)}
    return names | {both[1] for both in map(_WITH_EVENT.fullmatch, names) if both}


def _error_rows(message: str) -> list[list[str]]:
    """Record, field, value and message for each problem. Empty if the error is prose."""
    if not message.startswith('"'):
        return []
    try:
        rows = [row for row in csv.reader(io.StringIO(message, newline="")) if row]
    except csv.Error:
        return []
    return rows if all(len(row) == 4 for row in rows) else []


def _place(named: str, text: str, records: Mapping[str, Batch]) -> tuple[str, str] | None:
    """A longitudinal project may add the event, "7 (visit_arm_1)", or name it in the text."""
    named = record_key(named)
    if named in records:
        label = _EVENT_LABEL.search(text)
        return named, _stem(label[1]) if label else ""
    both = _WITH_EVENT.fullmatch(named)
    return (both[1], both[2]) if both and both[1] in records else None


def _stem(name: str) -> str:
    """What an event's label and its unique name have in common."""
    return re.sub(r"[^a-z0-9]", "", re.sub(r"_arm_\d+[a-z]?$", "", name.lower()))


def _suspects(
    clues: Mapping[_Clue, int], records: Mapping[str, Batch], rows: Mapping[int, Row]
) -> dict[_Clue, Batch]:
    """The rows that fit each clue best."""
    fields: dict[str, set[str]] = {}
    for record, _, field, _ in clues:
        fields.setdefault(record, set()).add(field)
    index: dict[tuple[str, ...], list[Entry]] = {}
    for record, named in fields.items():
        for entry in records[record]:
            cells = rows[entry.position]
            event = cells.get(EVENT, "").lower()
            for field in named & cells.keys():
                index.setdefault((record, field), []).append(entry)
                for where in {"", event, _stem(event)}:
                    index.setdefault((record, where, field, cells[field]), []).append(entry)
    return {
        clue: index.get(clue)
        or index.get((clue[0], "", *clue[2:]))
        or index.get((clue[0], clue[2]), [])
        for clue in clues
    }

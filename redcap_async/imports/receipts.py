"""What the server's answer to an import says. Pure functions."""

import csv
import io
import re
from collections.abc import Collection, Iterable, Mapping
from typing import Any

from redcap_async.errors import ApiError, BadReplyError
from redcap_async.imports.row_batches import Batch, Encoder
from redcap_async.reports import Rejection

_ABOUT_EVERY_BATCH = re.compile(
    r"fields were not found in the project|project no longer exists|record id field .* is missing"
    r"|not in the specified format|privileges|project is (?:offline|marked as completed)",
    re.IGNORECASE,
)


def confirmed(answer: Any, sent: Collection[str], *, auto: bool) -> dict[str, str]:
    """Each id that the server vouches for, to the id that it is saved under."""
    if isinstance(answer, dict) and not auto and str(answer.get("count")) == str(len(sent)):
        return {record: record for record in sent}
    if not isinstance(answer, list):
        raise BadReplyError("The server's answer to an import is not a list of ids.")
    if auto:
        pairs = (str(item).partition(",") for item in answer)
        new_ids = {given: new for new, comma, given in pairs if comma and new}
        return {record: new_ids[record] for record in sent if record in new_ids}
    saved = {str(item).lower() for item in answer}
    return {record: record for record in sent if record.lower() in saved}


def name_after(new_ids: Iterable[str]) -> str | None:
    """The id that auto-numbering gives next. In a DAG, ids look like 223-7."""
    parts = [record.rpartition("-") for record in new_ids]
    if not parts or not all(number.isdecimal() for _, _, number in parts):
        return None
    return "".join(parts[0][:2]) + str(max(int(number) for _, _, number in parts) + 1)


def concerns_the_data(error: ApiError) -> bool:
    """Whether other records could still be saved."""
    if type(error) is not ApiError or error.status not in (200, 400, 406):
        return False
    return bool(_error_rows(str(error))) or not _ABOUT_EVERY_BATCH.search(str(error))


def _error_rows(message: str) -> list[list[str]]:
    """Record, field, value and message for each problem. Empty if the error is prose."""
    if not message.startswith('"'):
        return []
    try:
        rows = [row for row in csv.reader(io.StringIO(message, newline="")) if row]
    except csv.Error:
        return []
    return rows if all(len(row) == 4 for row in rows) else []


def _record_named(text: str, sent: Collection[str]) -> str | None:
    """`sent` is in lower case. A longitudinal project may add the event: "7 (visit_arm_1)"."""
    names = (text.lower(), re.sub(r" \(.*\)$", "", text.lower()))
    return next((name for name in names if name in sent), None)


def rejections_in(
    error: ApiError, batch: Batch, encoder: Encoder, names: Mapping[str, str]
) -> list[Rejection]:
    """The server gives no row numbers, so each is found by its value."""
    entries: dict[str, Batch] = {}
    for entry in batch:
        entries.setdefault(names[entry.record].lower(), []).append(entry)
    rejections = []
    for named, field, value, message in _error_rows(str(error)):
        if name := _record_named(named, entries):
            own = entries[name]
            entry = next((e for e in own if encoder.holds(e, field, value)), own[0])
            rejections.append(
                Rejection(
                    record=entry.record, field=field, value=value, message=message, row=entry.number
                )
            )
    return rejections

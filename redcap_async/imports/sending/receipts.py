"""What the server's answer to an import confirms. Pure functions."""

from collections.abc import Collection, Iterable
from typing import Any

from redcap_async.errors import BadReplyError


def confirmed(answer: Any, sent: Collection[str], *, auto: bool) -> dict[str, str]:
    """Each id that the server vouches for, to the id that it is saved under."""
    records = len({record.lower() for record in sent})
    if isinstance(answer, dict) and not auto and str(answer.get("count")) == str(records):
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

"""What the server's answer to an import confirms. Pure functions."""

from collections.abc import Collection
from typing import Any

from redcap_async.errors import BadReplyError
from redcap_async.formats.key_columns import record_key


def saved_ids(answer: Any, sent: Collection[str]) -> set[str]:
    """Return the ids, as sent, that the answer vouches for."""
    records = len(set(map(record_key, sent)))
    # Some servers answer with a count. Only one of all the records says which were saved.
    if isinstance(answer, dict) and str(answer.get("count")) == str(records):
        return set(sent)
    saved = set(map(record_key, _listed(answer)))
    return {record for record in sent if record_key(record) in saved}


def given_ids(answer: Any) -> dict[str, str]:
    """Return each id as sent, to the id that REDCap gave. The answer lists them as "new,sent"."""
    pairs = (item.partition(",") for item in _listed(answer))
    return {sent: new for new, comma, sent in pairs if comma and new}


def _listed(answer: Any) -> list[str]:
    if not isinstance(answer, list):
        raise BadReplyError("The server's answer to an import is not a list of ids.")
    return list(map(str, answer))

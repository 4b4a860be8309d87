"""OpenClinica's documented limits, checked before sending. Messages never quote a value."""

import re
from collections.abc import Callable, Iterator, Mapping
from datetime import datetime

from redcap_async.errors import InputError
from redcap_async.openclinica.cells import text_of

Values = dict[str, str]
Check = Callable[[Values], Iterator[str]]

_STATUSES = ("data entry started", "stopped", "skipped", "locked", "completed")
_LONGEST = {"participant_id": 30, "first_name": 35, "last_name": 35, "identifier": 35, "email": 254}


def as_text(given: Mapping[str, object]) -> Values:
    return {name: text_of(value, name).strip() for name, value in given.items()}


def checked(check: Check, **given: object) -> Values:
    values = as_text(given)
    if problems := list(check(values)):
        raise InputError(" ".join(problems))
    return values


def participant_problems(values: Values) -> Iterator[str]:
    if not values["participant_id"]:
        yield "participant_id is missing."
    if re.search("[<>]", values["participant_id"]):
        yield "participant_id cannot hold < or >."
    for name, longest in _LONGEST.items():
        if len(values[name]) > longest:
            yield f"{name} can have at most {longest} characters."
    if values["email"] and not re.fullmatch(r"[^@\s]+@[^@\s]+\.[^@\s]+", values["email"]):
        yield "email must be an email address."
    phone = values["phone"]
    if phone and (len(phone) > 17 or not re.fullmatch(r"\+[0-9]{1,3} [0-9]{1,14}", phone)):
        yield "phone must be like +1 6175550100, in at most 17 characters."


def event_problems(values: Values) -> Iterator[str]:
    """With a repeat key it is an update, and without one a new event."""
    for name in ("participant_id", "event"):
        if not values[name]:
            yield f"{name} is missing."
    if values["repeat_key"] and not re.fullmatch("0*[1-9][0-9]*", values["repeat_key"]):
        yield "repeat_key must be a whole number from 1."
    if not values["repeat_key"] and not values["start_date"]:
        yield "A new event needs a start_date."
    if values["status"] and not values["repeat_key"]:
        yield "A new event cannot be given a status. Create it, then update it by its repeat_key."
    elif values["status"] and values["status"].lower() not in _STATUSES:
        yield f"status must be one of: {', '.join(_STATUSES)}."
    start, end = values["start_date"], values["end_date"]
    bad = [
        name for name in ("start_date", "end_date") if values[name] and not _is_date(values[name])
    ]
    for name in bad:
        yield f"{name} must be a real date like 2024-01-31 or 2024-01-31 14:30."
    if start and end and not bad and end < start[: len(end)]:
        yield "end_date is before start_date."


def _is_date(text: str) -> bool:
    try:
        datetime.fromisoformat(text)
    except ValueError:
        return False
    return bool(re.fullmatch(r"\d{4}-\d\d-\d\d( \d\d:\d\d)?", text))

"""The type of each column, from the dictionary alone, and how its text is read."""

import re
from collections.abc import Callable
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from typing import Literal

from redcap_async.dictionary.fields import Column
from redcap_async.values.dates import date_precision
from redcap_async.values.rules import is_number_type

Kind = Literal[
    "text", "integer", "number", "date", "datetime", "time", "duration", "boolean", "choice"
]
_TIMES: dict[str, Kind] = {"time": "time", "time_hh_mm_ss": "time", "time_mm_ss": "duration"}


def kind_of(column: Column) -> Kind:
    if column.kind in ("checkbox", "yesno", "truefalse"):
        return "boolean"
    if column.choices:
        return "choice"
    if column.validation == "integer":
        return "integer"
    if column.kind == "calc" or is_number_type(column.validation):
        return "number"
    if precision := date_precision(column.validation):
        return "date" if precision == "date" else "datetime"
    return _TIMES.get(column.validation, "text")


def _shaped(pattern: str, read: Callable[[str], object]) -> Callable[[str], object]:
    """Python's own readers are too lenient: `int` takes "1_000"."""
    matches = re.compile(pattern, re.ASCII).fullmatch

    def reader(text: str) -> object:
        if not matches(text):
            raise ValueError
        return read(text)

    return reader


def _number(text: str) -> float:
    text = text.replace(",", ".")
    number = float(text)
    if (len(text) > 15 or "e" in text.lower()) and Decimal(repr(number)) != Decimal(text):
        raise ValueError  # a float would lose digits
    return number


# Each raises ValueError for text that does not fit. A number may have either decimal mark.
READERS: dict[Kind, Callable[[str], object]] = {
    "integer": _shaped(r"[-+]?\d{1,18}", int),
    "number": _shaped(r"[-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][-+]?\d{1,3})?", _number),
    "boolean": _shaped("[01]", lambda text: text == "1"),
    "date": _shaped(r"\d{4}-\d\d-\d\d", date.fromisoformat),
    "datetime": _shaped(r"\d{4}-\d\d-\d\d \d\d:\d\d(?::\d\d)?", datetime.fromisoformat),
    "time": _shaped(
        r"\d?\d:\d\d(?::\d\d)?",
        lambda text: time.fromisoformat(text.zfill(5 if len(text) < 6 else 8)),
    ),
    "duration": _shaped(
        r"\d\d:[0-5]\d", lambda text: timedelta(0, int(text[:2]) * 60 + int(text[3:]))
    ),
}

"""Record ids, judged against the project. One that the project has is always right."""

import re
from collections.abc import Iterable
from decimal import Decimal
from functools import cached_property
from typing import NamedTuple

from redcap_async.formats.key_columns import record_key
from redcap_async.values.numbers import number_in
from redcap_async.values.sameness import roundings_of

_TOTAL = re.compile(r"(?:grand |sub)?totals?:?|sum:?|summe|gesamt|average", re.IGNORECASE)
_SPREADSHEET_NUMBER = re.compile(r"\d+[.,]0+|\d(?:[.,]\d+)?[eE]\+\d+")
_ERROR = re.compile(r"#(?:N/[ABD]|[¡¿]?[A-Z/0_]{3,14}[!?]|#{2,}|NV)|Err:5\d\d|NaN|nan|<NA>")
_MONTHS = "Jan|Feb|Mar|Apr|May|Jun|Jul|Aug|Sep|Oct|Nov|Dec"
_SPREADSHEET_DATE = re.compile(
    rf"\d\d?-(?:{_MONTHS})(?:-\d\d)?|(?:{_MONTHS})-\d\d|\d\d?([/.])\d\d?\1(?:19|20)\d\d"
)
_CAPTION = re.compile(r"mean|median|std\.? ?dev|[^:]+:", re.IGNORECASE)
_SHORTEST = re.compile(r"-?(?:0|[1-9][0-9]*)(?:\.[0-9]*[1-9])?")
_IF_MEANT = "If it really is the record's id, pass validate=False."


class IdProblem(NamedTuple):
    """Why an id that REDCap would accept should not become a new record."""

    message: str
    is_fatal: bool = False
    """Whether the same damage has probably reached other rows unseen."""


TWIN = IdProblem(
    "The project has no such id, but has one that is the same number but for zeros or rounding, as "
    "001 is for 1. Read the id column as text, and spell the id as the project does. If it really "
    "is another record, import it from a list or a CSV with validate=False."
)


class ProjectIds:
    """The ids that a project has. It never changes."""

    def __init__(self, ids: Iterable[str]) -> None:
        self._keys = set(map(record_key, ids))

    def __contains__(self, record: str) -> bool:
        return record_key(record) in self._keys

    def has_twin_of(self, record: str) -> bool:
        """Whether one of them is the same number. Ask only of an id that the project lacks."""
        return bool(self._keys) and number_in(record) in self._numbers

    @cached_property
    def _numbers(self) -> set[Decimal]:
        numbers = {number for number in map(number_in, self._keys) if number is not None}
        return numbers.union(*(roundings_of(number) for number in numbers if abs(number) > 1e15))


def is_number(record: str) -> bool:
    return record.isdecimal() or number_in(record) is not None


def has_spare_zeros(record: str) -> bool:
    """Whether it is a number that has a shorter spelling."""
    return not _SHORTEST.fullmatch(record) and is_number(record)


def problem_by_its_look(
    record: str, *, from_text_file: bool, are_dates: bool = False
) -> IdProblem | None:
    """Judge an id that the project lacks. With `are_dates`, the project's ids are dates."""
    if record.isdecimal():
        return None
    if _TOTAL.fullmatch(record):
        message = "This looks like a totals row, not a record. Delete the row."
        return IdProblem(f"{message} {_IF_MEANT}", is_fatal=True)
    if from_text_file and _SPREADSHEET_NUMBER.fullmatch(record):
        return IdProblem(
            "A spreadsheet seems to have rewritten this id as a number, so it may name the "
            f"wrong record. Format the column as text and save again. {_IF_MEANT}",
            is_fatal=True,
        )
    if _ERROR.fullmatch(record):
        message = "This is an error value, not an id. Correct it or delete the row."
    elif _CAPTION.fullmatch(record):
        message = "This looks like a note or a summary, not a record. Delete the row."
    elif from_text_file and not are_dates and _SPREADSHEET_DATE.fullmatch(record):
        message = (
            "A spreadsheet seems to have turned this id into a date. Format the column as text, "
            "and type the id again."
        )
    else:
        return None
    return IdProblem(f"{message} {_IF_MEANT}")

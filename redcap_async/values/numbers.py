"""Numbers as text. A respelling never changes a number's value, and never invents a digit."""

import re
from collections.abc import Collection, Iterable
from decimal import Decimal
from functools import cache
from itertools import product, starmap
from typing import NamedTuple

from redcap_async.dictionary.fields import Column
from redcap_async.values.chunk import Plain
from redcap_async.values.rules import BadValueError, PatternRule, matcher_of_all
from redcap_async.values.spelling import format_number

_NUMBER = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d{1,3})?", re.ASCII)
# Grouped digits can be read only where a different mark, or a second group, shows what they are.
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([,.' \xa0\u202f])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d+)?")
_TWO_READINGS = re.compile(r"[-+\u2212]?[1-9]\d{0,2}([.,])\d{3}")
# The mark in the first is decimal. So is the one in the second, which follows a group mark.
_FRACTION = re.compile(
    r"[-+\u2212]?(?:\d*([.,])\d+(?:[eE][-+]?\d+)?"
    r"|\d{1,3}([,.' \xa0\u202f])\d{3}(?:\2\d{3})*(?!\2)([.,])\d+)"
)
_THREE_PLACES = re.compile(r"[.,]\d{3}")
_TWO_GROUPS = re.compile(r"([.,])\d{3}\1\d{3}")
# A spreadsheet writes a large number so, with as many digits as its column has room for.
_SPREADSHEET_EXPONENT = r"E\+\d\d"
_OTHER = {".": ",", ",": "."}
_UNLIMITED = float("-inf"), float("inf")


def without_groups(text: str) -> str:
    """Take out the marks of a number's thousands, if it may have any."""
    grouped = _GROUPED.fullmatch(text)
    return text.replace(grouped[1], "") if grouped else text


def number_in(text: str) -> Decimal | None:
    """Return the number that a text spells with either decimal mark, if it spells one."""
    text = text.strip().replace(",", ".")
    return Decimal(text) if _NUMBER.fullmatch(text) else None


class NumberRule(PatternRule):
    """Accepts a number, and respells it with the field's decimal mark and places.

    It takes a lone mark for a decimal one. `DecimalMarks` says where that cannot be trusted.
    """

    def __init__(self, column: Column) -> None:
        self._validation = column.validation
        self._bounds = _bound(column.minimum, "-inf"), _bound(column.maximum, "inf")
        mark = re.escape(column.decimal_mark)
        if self._validation == "integer":
            super().__init__(r"[-+]?\d+", "a whole number")
            plain = Plain(self._pattern, "integer")
        elif places := re.search(r"(\d)dp", self._validation):
            example = f"2{column.decimal_mark}{'5' * int(places[1])}"
            wanted = f"a number with {places[1]} decimal places, like {example}"
            super().__init__(rf"-?\d+{mark}\d{{{places[1]}}}", wanted)
            plain = Plain(self._pattern)
        else:
            # REDCap keeps an exponent as it was typed.
            exponent = rf"(?:(?!{_SPREADSHEET_EXPONENT})[eE][-+]?\d{{1,3}})?"
            super().__init__(
                rf"[-+]?(?:\d++(?:{mark}\d++)?|{mark}\d++){exponent}",
                f"a number like 12{column.decimal_mark}5",
            )
            # Arrow's patterns have no look-ahead, so exponents are left to Python.
            plain = Plain(rf"-?\d+(?:{mark}\d+)?", "number" if self._validation == "number" else "")
        self._all_accepted = matcher_of_all(self._pattern)
        if self._bounds == _UNLIMITED:
            self.plain = plain

    def unusual(self, values: set[str]) -> Iterable[str]:
        return () if self._all_accepted(values) else super().unusual(values)

    def convert(self, value: str) -> str:
        if self._accepts(value):
            return value
        text = value.replace("\u2212", "-")
        if not _TWO_READINGS.fullmatch(text):
            text = without_groups(text)
        if (number := number_in(text)) is None:
            return super().convert(value)
        if int(number.as_tuple().exponent) > 0:
            return self._with_its_exponent(text)
        if self._validation == "integer" and number == number.to_integral_value():
            number = number.to_integral_value()
        return super().convert(format_number(number, self._validation))

    def any_out_of_range(self, values: set[str]) -> bool:
        if not values or self._bounds == _UNLIMITED:
            return False
        numbers = [float(value.replace(",", ".")) for value in values]
        return min(numbers) < self._bounds[0] or max(numbers) > self._bounds[1]

    def _with_its_exponent(self, text: str) -> str:
        """Writing this number out would invent digits, so the field must take it as it is."""
        for respelt in (text.replace(",", "."), text.replace(".", ",")):
            if self._accepts(respelt):
                return respelt
        raise BadValueError(
            "This number has an exponent in place of its last digits, which may have been rounded "
            "away. Write out every digit. In a spreadsheet, format the column as text. In R, "
            "set options(scipen = 999)."
        )


class Reading(NamedTuple):
    """A kind of value like 1.250, whose mark could be decimal or could group thousands."""

    mark: str
    is_own: bool
    """Whether that is the field's own decimal mark, so that REDCap would take it as it is."""
    is_required: bool
    """Whether the field also demands three decimal places."""


class DecimalMarks:
    """Owns what all the number columns of one source show of its decimal mark.

    Only a value with one reading counts as evidence. An export of ours may have both marks, but
    each only in the fields that have it as their own.
    """

    def __init__(self) -> None:
        self._shown: set[str] = set()
        self._foreign: set[str] = set()
        """The marks that were shown in a field that has the other."""

    def lacks(self, mark: str) -> bool:
        """Whether a value with this mark could still teach anything, in a field that has it."""
        return mark not in self._shown

    def weigh(self, column: Column, values: Collection[str], *, own_mark_counts: bool) -> None:
        own = column.decimal_mark
        other = _OTHER[own]
        text = " ".join(values)
        # This is the hot path: nearly every chunk can teach nothing new.
        if self._may_have_news(text, other) or (
            own_mark_counts and self.lacks(own) and own in text
        ):
            for mark in set(map(_mark_shown_by, values)):
                if mark == other:
                    self._foreign.add(other)
                if mark == other or (mark == own and own_mark_counts):
                    self._shown.add(mark)

    def news_among(self, column: Column, values: Collection[str]) -> set[str]:
        """Return the values that show the field's other mark, unless that is already known."""
        other = _OTHER[column.decimal_mark]
        if not self._may_have_news(" ".join(values), other):
            return set()
        return {value for value in values if _mark_shown_by(value) == other}

    def _may_have_news(self, text: str, other: str) -> bool:
        return other not in self._foreign and (other in text or bool(_TWO_GROUPS.search(text)))

    def trusts(self, reading: Reading) -> bool:
        """Whether its mark is a decimal one."""
        return reading in self.trusted

    @property
    def trusted(self) -> frozenset[Reading]:
        """It is the same for as long as every value means the same."""
        return _trusted_by(frozenset(self._shown), frozenset(self._foreign))


def _mark_shown_by(value: str) -> str:
    """Return the decimal mark that a value shows its source to have, or "" if it shows none."""
    value = value.strip()
    if (match := _FRACTION.fullmatch(value)) and not _TWO_READINGS.fullmatch(value):
        return match[1] or match[3]
    groups = _GROUPED.fullmatch(value) and _TWO_GROUPS.search(value)
    return _OTHER[groups[1]] if groups else ""


@cache
def _trusted_by(shown: frozenset[str], foreign: frozenset[str]) -> frozenset[Reading]:
    def is_decimal(reading: Reading) -> bool:
        other = _OTHER[reading.mark]
        if other not in shown:  # Nothing speaks against it, so one thing for it is enough.
            return reading.is_own or reading.mark in shown
        # Both marks are in use. That is in order only where each keeps to its own fields.
        could_be_an_export = reading.is_own and other not in foreign
        return could_be_an_export and (reading.is_required or reading.mark in shown)

    yes_no = True, False
    return frozenset(filter(is_decimal, starmap(Reading, product(".,", yes_no, yes_no))))


def own_reading(column: Column) -> Reading:
    return _reading(column, column.decimal_mark)


def two_readings(column: Column, values: Collection[str]) -> dict[str, Reading]:
    """Return those of the values whose mark could be decimal, or could group thousands."""
    if not _THREE_PLACES.search(" ".join(values)):  # One search spares a match for each value.
        return {}
    matches = ((value, _TWO_READINGS.fullmatch(value.strip())) for value in values)
    return {value: _reading(column, match[1]) for value, match in matches if match}


def _reading(column: Column, mark: str) -> Reading:
    is_own = mark == column.decimal_mark and column.validation != "integer"
    return Reading(mark, is_own, is_required=is_own and "3dp" in column.validation)


def _bound(text: str, default: str) -> float:
    number = number_in(text)
    return float(default if number is None else number)

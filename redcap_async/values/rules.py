"""What each kind of column accepts, and the other spellings that have only one meaning."""

import re
from collections.abc import Callable, Collection, Iterable
from typing import Self

from redcap_async.dictionary.fields import Column
from redcap_async.values.chunk import Plain

# Each is at least as lenient as REDCap's own: a false refusal is worse than a late one.
_PATTERNS = {
    "email": (r"[^@\s]+@[^@\s]+\.[^@\s]+", "an email address"),
    "phone": (
        r"\(?\d{3}\)?[\s.-]*\d{3}[\s.-]*\d{4}(?:\s*(?:#|x\.?|ext\.?|extension)\s*\d+)?",
        "a 10-digit phone number",
    ),
    "phone_australia": (r"\(?0\d\)?(?:[\s-]*\d){8}", "a 10-digit Australian phone number"),
    "zipcode": (r"\d{5}(?:-\d{4})?", "a ZIP code of 5 digits, leading zeros included"),
    "postalcode_australia": (r"\d{4}", "a postal code of 4 digits"),
    "postalcode_canada": (r"[A-Za-z]\d[A-Za-z]\s*\d[A-Za-z]\d", "a postal code like K1A 0B1"),
    "postalcode_french": (r"\d[\dABab]\d{3}", "a postal code of 5 digits"),
    "postalcode_germany": (r"\d{5}", "a postal code of 5 digits"),
    "ssn": (r"\d{3}-\d\d-\d{4}", "a number like 123-45-6789"),
    "alpha_only": (r"[A-Za-z]+", "letters only"),
    "mrn_10d": (r"\d{10}", "10 digits, leading zeros included"),
    "mrn_generic": (r"[\w-]+", "letters, digits, hyphens and underscores"),
    "vmrn": (r"\d{4,9}", "4 to 9 digits"),
    "time": (r"(?:[01]?\d|2[0-3]):[0-5]\d", "a time like 14:30"),
    "time_hh_mm_ss": (r"(?:[01]?\d|2[0-3]):[0-5]\d:[0-5]\d", "a time like 14:30:00"),
    "time_mm_ss": (r"[0-5]\d:[0-5]\d", "minutes and seconds like 04:30"),
}
_NUMBER_TYPE = re.compile(r"integer|number(?:_([1-4])dp)?(_comma_decimal)?")
_CLOCK = re.compile(r"(\d\d?):(\d\d)(?::(\d\d)(?:\.0+)?)?(?:\s*([AaPp])\.?[Mm]\.?)?", re.ASCII)
_TRUTH = {"true": "1", "false": "0"}


class BadValueError(Exception):
    """Its text is the cause and the cure, and never quotes the value."""


class Rule:
    """Judges the distinct values of one column. What it learns is never kept in a mutable."""

    unsure: frozenset[str] = frozenset()
    """The first values met whose meaning depends on the rest of the column."""
    plain: Plain | None = None
    """Values that it accepts, and that it need not be shown."""

    def fresh(self) -> Self:
        """Return a copy that learns on its own, which is far cheaper than making a rule."""
        twin = object.__new__(type(self))
        twin.__dict__ = self.__dict__.copy()
        return twin

    def unusual(self, values: set[str]) -> Iterable[str]:
        """Those that need `convert`. This is the hot path."""
        raise NotImplementedError

    def convert(self, value: str) -> str:
        """A trimmed, non-blank value in REDCap's spelling. Raises BadValueError."""
        raise NotImplementedError

    def ambiguity(self, cell_orders: Collection[str], *, has_late_cell: bool) -> str | None:
        """Say why the values so far leave those in `unsure` open. `Origins` has the arguments."""
        return None

    def any_out_of_range(self, values: set[str]) -> bool:
        return False


class ChoiceRule(Rule):
    """Accepts a field's codes."""

    def __init__(self, column: Column) -> None:
        self._choices = column.choices
        self._codes = frozenset(column.choices)
        self._is_boolean = column.kind in ("checkbox", "yesno", "truefalse")

    def unusual(self, values: set[str]) -> Iterable[str]:
        return values - self._codes

    def convert(self, value: str) -> str:
        if value in self._codes:
            return value
        if self._is_boolean and value.lower() in _TRUTH:
            return _TRUTH[value.lower()]
        for code, label in self._choices.items():
            if label.casefold() == value.casefold() and label != code:
                raise BadValueError(
                    f"This is a label, and REDCap imports only codes. Use the code {code!r}, "
                    'or pass raw_or_label="label" if the source has labels throughout.'
                )
        # What follows a pipe may also be a choice of its own. Only the server knows.
        if any(value in map(str.strip, label.split("|")[1:]) for label in self._choices.values()):
            return value
        value = without_decimals(value)
        same = [code for code in self._codes if code.lower() == value.lower()]
        if len(same) == 1:
            return same[0]
        codes = ", ".join(list(self._choices)[:20]) + ", ..." * (len(self._codes) > 20)
        raise BadValueError(
            f"This is not a valid choice. Use one of the codes {codes}. If it is a retired one "
            "that REDCap already holds, pass only_changed=True."
        )


class PatternRule(Rule):
    """Accepts the values that match a pattern, and respells none."""

    def __init__(self, pattern: str, wanted: str) -> None:
        self._accepts = re.compile(pattern, re.ASCII).fullmatch
        self._pattern = pattern
        self._wanted = wanted

    def unusual(self, values: set[str]) -> Iterable[str]:
        accepts = self._accepts
        return () if all(map(accepts, values)) else [v for v in values if not accepts(v)]

    def convert(self, value: str) -> str:
        if self._accepts(value):
            return value
        raise BadValueError(f"This field needs {self._wanted}. Correct the value or clear it.")


class ClockRule(PatternRule):
    """Accepts a time of day, and respells one that has AM or PM."""

    def __init__(self, validation: str) -> None:
        super().__init__(*_PATTERNS[validation])
        self._seconds = validation == "time_hh_mm_ss"

    def convert(self, value: str) -> str:
        return super().convert(read_clock(value, seconds=self._seconds) or value)


def matcher_of_all(pattern: str) -> Callable[[set[str]], bool]:
    """One match over all values, not a call for each. `pattern` must not match a line break."""
    matches = re.compile(f"(?:{pattern}\n)*+", re.ASCII).fullmatch

    def all_match(values: set[str]) -> bool:
        text = "\n".join(values) + "\n"
        return not values or (text.count("\n") == len(values) and bool(matches(text)))

    return all_match


def read_clock(text: str, *, seconds: bool) -> str | None:
    """24-hour time to the minute or the second. None if it is no time, or would lose seconds."""
    if not (match := _CLOCK.fullmatch(text)):
        return None
    hour, minute, second = int(match[1]), match[2], match[3] or "00"
    if match[4]:
        if not 1 <= hour <= 12:
            return None
        hour = hour % 12 + 12 * (match[4] in "Pp")
    if hour > 23 or minute > "59" or second > "59" or (second != "00" and not seconds):
        return None
    return f"{hour:02}:{minute}" + f":{second}" * seconds


def without_decimals(text: str) -> str:
    return whole[1] if (whole := re.fullmatch(r"(-?\d+)[.,]0{1,2}", text)) else text


def is_number_type(validation: str) -> bool:
    return bool(_NUMBER_TYPE.fullmatch(validation))


def plain_rule(column: Column) -> Rule | None:
    """Return the rule for anything but a date or a number. Free text and a site's own have none."""
    if column.choices:
        return ChoiceRule(column)
    if column.validation in ("time", "time_hh_mm_ss"):
        return ClockRule(column.validation)
    return PatternRule(*_PATTERNS[column.validation]) if column.validation in _PATTERNS else None

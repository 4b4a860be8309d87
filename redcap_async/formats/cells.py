"""Cells of users' files that are more than a value. Readers make them; a field decides on them."""

from dataclasses import dataclass
from datetime import date, time, timedelta
from typing import Final

ROW_NUMBERS: Final = "(row numbers)"
"""The name of a column that has none, and only numbers the rows."""
# Such a column's header, and what pandas and readr call it once they have read it back.
UNNAMED: Final = ("", "unnamed: 0", "...1")


@dataclass(frozen=True, slots=True, repr=False)
class Unreadable:
    """A cell whose value cannot be known. It is never a blank."""

    shown: str
    why: str
    """The cause and the cure."""

    def __str__(self) -> str:
        return self.shown


@dataclass(frozen=True, slots=True, repr=False)
class Formatted:
    """A value of which the sheet shows more than the value says.

    Its format may pad it, add text, make it a percentage, or show a time, a date or a truth value
    in a certain way.
    """

    value: float | str | date | time | timedelta
    shown: str | None
    """None where the format rounds, and for a date."""
    is_percent: bool = False
    date_order: str = ""
    """Of a date: "DMY", "MDY" or "YMD"."""

    def __str__(self) -> str:
        return self.shown or str(self.value)


@dataclass(frozen=True, slots=True, repr=False)
class Footnote:
    """Words that stand alone in the id column, below the last record."""

    text: str

    def __str__(self) -> str:
        return self.text


@dataclass(frozen=True, slots=True)
class BareNa:
    """R's missing value: NA with no quotes, in a file that quotes its text."""

    def __str__(self) -> str:
        return "NA"


@dataclass(frozen=True, slots=True)
class Covered:
    """Under a merge that begins in a column further left. It has no value, and erases none."""

    def __str__(self) -> str:
        return ""


class QuotedNa(str):
    """The text NA, in a file that also has bare ones."""


def is_spaces(text: str) -> bool:
    """Whether a cell has only spaces, which is how SPSS and many people write a blank."""
    return bool(text) and not text.strip(" \xa0")

"""One cell as the text to store, given its field."""

import re
from dataclasses import dataclass, field
from datetime import date, time, timedelta
from decimal import Decimal
from numbers import Real

from redcap_async.dictionary.fields import Column, Dictionary
from redcap_async.formats.cells import BareNa, Covered, Footnote, Formatted, QuotedNa, Unreadable
from redcap_async.formats.key_columns import ROW_KEYS
from redcap_async.values.reading_options import ReadingOptions
from redcap_async.values.rules import without_decimals
from redcap_async.values.spelling import to_text

_NA_CURE = 'Pass na_values=["NA"] if it is a blank, or na_values=[] if it is text.'
_HOURS_OR_MINUTES = (
    "A spreadsheet reads 00:45 as 45 minutes, so this could be minutes or seconds. Format the "
    "column as text, and type it again."
)
_TOO_LONG = "A number this long may have lost digits. Store it as text, and type it again."


@dataclass(repr=False)
class Origins:
    """What one source's cells were before they became text, by column."""

    is_table: bool
    """Whether the source is a file or a frame, and not rows that a program made."""
    numbers: set[str] = field(default_factory=set)
    """The columns that had a Python number or truth value."""
    fractions: set[str] = field(default_factory=set)
    """Those of them in which one had a decimal mark."""
    exact: set[tuple[str, str]] = field(default_factory=set)
    """The column and the text of each Python number that, as text, could mean thousands."""
    typed: set[str] = field(default_factory=set)
    """The columns of a frame that can hold nothing but numbers."""
    truths: dict[str, None] = field(default_factory=dict)
    """The columns of free text in which a frame had a truth value."""
    date_orders: dict[str, set[str]] = field(default_factory=dict)
    """The orders in which a table shows date cells that a swap could have made. "" is unknown."""
    late_days: set[str] = field(default_factory=set)
    """The columns that had a date cell past the 12th, which no swap could have made."""

    def was_a_number(self, name: str, text: str) -> bool:
        return name in self.typed or (name, text) in self.exact

    def may_be_respelt(self, name: str) -> bool:
        """Whether some program, and not the user, may have chosen how its numbers are spelt."""
        return self.is_table or name in self.numbers


class CellText:
    """Turns one source's cells into text, and owns the notes of what was odd about them."""

    def __init__(
        self, dictionary: Dictionary | None, options: ReadingOptions, origins: Origins
    ) -> None:
        self.origins = origins
        self.left_out: dict[str, None] = {}
        """The places of cells that could not be read."""
        self.percentages: dict[str, None] = {}
        self._dictionary = dictionary
        self._columns = dictionary.columns if dictionary else {}
        self._missing = dictionary.missing_codes if dictionary else frozenset()
        self._options = options
        self._is_table = origins.is_table
        self._is_plain = not (self._missing or options.na_values)
        """Whether no number can be a code."""
        # Where they are checked, dates get their order last, so that text's own can be told apart.
        self._date_format = "YMD" if dictionary and options.validate else options.date_format

    def of(self, value: object, name: str, number: int) -> str | None:
        """None leaves the cell out. A TypeError says why the row must be rejected."""
        options, column = self._options, self._columns.get(name)
        if isinstance(value, str):
            is_na = options.na_values and self.is_na(value) and not isinstance(value, QuotedNa)
            return "" if is_na else str.__str__(value)
        if self._is_plain and column and _is_ordinary(value):  # Most cells of a workbook are.
            text = to_text(value, column, self._date_format)
            self._note_origin(value, value, name, text)
            return text
        if isinstance(value, BareNa):
            return self._bare_na(name, column)
        if isinstance(value, Unreadable | Covered):
            return self._unreadable(value, name, number)
        if options.labels and column and (label := _as_label(value, column)):
            return label
        bare = value.value if isinstance(value, Formatted) else value
        if isinstance(bare, Real | Decimal) and not isinstance(bare, bool):
            if (self._missing or options.na_values) and (code := self._code(bare)) is not None:
                return code
            if self._has_lost_digits(bare, column):
                return self._unreadable(Unreadable(to_text(bare), _TOO_LONG), name, number)
        if name in ROW_KEYS and not isinstance(bare, str):
            return to_text(bare)
        if not self._dictionary and isinstance(bare, bool | time | timedelta):
            value = bare  # With no field to go by, REDCap's own spelling is the likeliest to fit.
        text = to_text(value, column, self._date_format)
        self._note_origin(value, bare, name, text)
        if isinstance(value, Formatted) and value.is_percent and text != value.shown:
            self.percentages[name] = None
        return text

    def is_na(self, text: str) -> bool:
        blanks, text = self._options.na_values or (), text.strip()
        return text in blanks or without_decimals(text) in blanks  # pandas writes -99 as -99.0

    def of_id(self, value: object, name: str) -> str:
        column = self._columns.get(name)
        bare = value.value if isinstance(value, Formatted) else value
        if isinstance(value, Footnote) and not self._options.validate:
            return value.text
        if isinstance(value, BareNa | Covered):
            return "NA" if self._options.na_values == frozenset() and str(value) else ""
        if isinstance(bare, float) and abs(bare) >= 1e15:
            raise TypeError(_TOO_LONG)
        is_dated = bool(column and column.validation.startswith(("date", "time")))
        is_turned = isinstance(bare, date | time | timedelta | bool) and to_text(bare)
        if self._is_table and is_turned and not is_dated:
            raise TypeError(
                "A spreadsheet seems to have turned this id into a date, a time or a truth "
                "value. Format the column as text, and type the id again."
            )
        if isinstance(value, Formatted) and not is_turned:
            return to_text(value)  # This holds also where ids are integers: 0001 is not 1.
        return to_text(bare, column)

    def _note_origin(self, value: object, bare: object, name: str, text: str) -> None:
        """A TypeError says that the text cannot be trusted."""
        origins, column = self.origins, self._columns.get(name)
        if _is_number(bare):
            origins.numbers.add(name)
            if "." in text or "," in text:
                origins.fractions.add(name)
                if text[-4:-3] in (".", ","):
                    origins.exact.add((name, text))
        if not (column and self._is_table) or type(bare) in (int, float):
            return
        if value is True or value is False:
            if not (column.choices or column.validation):
                origins.truths[name] = None
        elif isinstance(bare, date) and text and bare.day > 12:
            origins.late_days.add(name)
        elif isinstance(bare, date) and text and bare.month != bare.day:
            order = value.date_order if isinstance(value, Formatted) else ""
            origins.date_orders.setdefault(name, set()).add(order)
        elif isinstance(bare, time) and column.validation == "time_mm_ss":
            is_shown = isinstance(value, Formatted) and str(value).count(":") == 1
            if bare.minute and not (bare.hour or bare.second or is_shown):
                raise TypeError(_HOURS_OR_MINUTES)

    def _code(self, number: Real | Decimal) -> str | None:
        """A code is not a measurement, so it gets no decimal places."""
        text = re.sub(r"\.0*$|(\.\d*?)0+$", lambda end: end[1] or "", to_text(number))
        if text in (self._options.na_values or ()):
            return ""
        return text if text in self._missing else None

    def _has_lost_digits(self, number: Real | Decimal, column: Column | None) -> bool:
        """A float holds 15 digits for certain. Only a field for any number can do with those."""
        needs_all = not column or not column.validation.startswith("number")
        is_long = isinstance(number, float) and 1e15 <= abs(number) < 1e99
        return self._is_table and needs_all and is_long

    def _bare_na(self, name: str, column: Column | None) -> str:
        options = self._options
        if options.na_values is not None:
            return "" if "NA" in options.na_values else "NA"
        if name in ROW_KEYS or (self._dictionary and self._dictionary.is_read_only(name)):
            return ""
        choices = column.choices if column else {}
        if "NA" in self._missing or "NA" in (choices.values() if options.labels else choices):
            raise TypeError(f"NA is R's missing value, and also a code of this field. {_NA_CURE}")
        if options.overwrite:
            raise TypeError(
                f"NA is R's missing value, which would erase what is stored. {_NA_CURE}"
            )
        return ""

    def _unreadable(self, cell: Unreadable | Covered, name: str, number: int) -> str | None:
        if self._dictionary and self._dictionary.is_read_only(name):
            return None
        if isinstance(cell, Covered):
            return "" if name in ROW_KEYS else None
        if cell.shown in (self._options.na_values or ()):
            return ""
        if self._options.overwrite or name in ROW_KEYS:
            raise TypeError(cell.why)
        self.left_out[f"{name} in row {number}"] = None
        return None


def _is_number(value: object) -> bool:
    """Asking for the type first spares most values the slow test against an abstract class."""
    kind = type(value)
    return kind in (int, float) or (kind is not date and isinstance(value, Real | Decimal))


def _is_ordinary(value: object) -> bool:
    """Whether it is a date, or a number that cannot have lost digits."""
    return type(value) in (int, date) or (type(value) is float and abs(value) < 1e15)


def _as_label(value: object, column: Column) -> str | None:
    """The label that the cell shows, though a spreadsheet made a number or a truth value of it."""
    if not isinstance(value, Formatted | bool):
        return None
    shown = str(value).casefold()
    return next((label for label in column.choices.values() if label.casefold() == shown), None)

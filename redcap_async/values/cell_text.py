"""One cell as the text to store, given its field."""

import re
from datetime import date, time, timedelta
from decimal import Decimal
from numbers import Real

from redcap_async.dictionary.fields import Column, Dictionary
from redcap_async.formats.cells import BareNa, Covered, Footnote, Formatted, QuotedNa, Unreadable
from redcap_async.formats.key_columns import ROW_KEYS
from redcap_async.values.reading_options import ReadingOptions
from redcap_async.values.rules import without_decimals
from redcap_async.values.spelling import is_quantity, to_text

_NA_CURE = 'Pass na_values=["NA"] if it is a blank, or na_values=[] if it is text.'
_TOO_LONG = "A number this long may have lost digits. Store it as text, and type it again."


class CellText:
    """Turns one source's cells into text, and owns the notes of what was odd about them."""

    def __init__(
        self, dictionary: Dictionary | None, options: ReadingOptions, *, is_table: bool
    ) -> None:
        self.left_out: dict[str, None] = {}
        """The places of cells that could not be read."""
        self.percentages: dict[str, None] = {}
        self.padded_ids: dict[str, str] = {}
        """Each id as its format shows it, to the bare number."""
        self._dictionary = dictionary
        self._columns = dictionary.columns if dictionary else {}
        self._missing = dictionary.missing_codes if dictionary else frozenset()
        self._options = options
        self._is_table = is_table

    def of(self, value: object, name: str, number: int) -> str | None:
        """None leaves the cell out. A TypeError says why the row must be rejected."""
        options, column = self._options, self._columns.get(name)
        if isinstance(value, str):
            is_na = options.na_values and self.is_na(value) and not isinstance(value, QuotedNa)
            return "" if is_na else str.__str__(value)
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
        text = to_text(value, column, options.date_format)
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
        if not isinstance(value, Formatted):
            return to_text(value, column)
        # Also where ids are integers: 0001 and 1 are two records.
        text, plain = to_text(value), to_text(bare)
        if text != plain:
            self.padded_ids[text] = plain
        return text

    def _code(self, number: Real | Decimal) -> str | None:
        """A code is not a measurement, so it gets no decimal places."""
        text = re.sub(r"\.0*$|(\.\d*?)0+$", lambda end: end[1] or "", to_text(number))
        if text in (self._options.na_values or ()):
            return ""
        return text if text in self._missing else None

    def _has_lost_digits(self, number: Real | Decimal, column: Column | None) -> bool:
        is_name = not column or not is_quantity(column)
        return (
            self._is_table and is_name and isinstance(number, float) and 1e15 <= abs(number) < 1e99
        )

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


def _as_label(value: object, column: Column) -> str | None:
    """The label that the cell shows, though a spreadsheet made a number or a truth value of it."""
    if not isinstance(value, Formatted | bool):
        return None
    shown = str(value).casefold()
    return next((label for label in column.choices.values() if label.casefold() == shown), None)

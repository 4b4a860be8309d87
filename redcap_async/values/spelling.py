"""Python values as the text that REDCap expects."""

import math
import numbers
import re
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from typing import Literal
from uuid import UUID

from redcap_async.dictionary.fields import Column
from redcap_async.formats.cells import BareNa, Covered, Footnote, Formatted, Unreadable

DateFormat = Literal["YMD", "MDY", "DMY"]
_AS_TEXT = "Give it as the text to store."
_NULL_TYPES = ("NAType", "NaTType")  # pandas, which is not imported


def to_text(value: object, column: Column | None = None, date_format: DateFormat = "YMD") -> str:
    """Raises TypeError for what has no such text. Nothing is rounded to fit the field."""
    validation = column.validation if column else ""
    # The usual cases go ahead of the slower tests.
    if type(value) is float:
        return _number(value, validation)
    if type(value) is int and abs(value) < 10**18 and not validation.startswith("number_"):
        return str(value)
    if type(value) is date and validation.startswith("date_"):
        return format_date(value, date_format)
    if isinstance(value, str):
        return str.__str__(value)  # the text itself, also of an enum member
    if value is None or type(value).__name__ in _NULL_TYPES:
        return ""
    if isinstance(value, bool):
        return str(int(value))
    if isinstance(value, int) and not validation.startswith("number_"):
        return str(Decimal(value))  # str(value) refuses more than about 4,000 digits.
    if isinstance(value, (int, float, Decimal)):
        text = _number(value, validation)
        # A database gives 40 as 40.000, which as text could be forty thousand.
        is_whole = column and (validation == "integer" or column.choices)
        if column and is_whole and text not in column.choices:
            return re.sub(r"\.0+$", "", text)
        return text
    if isinstance(value, (date, time, timedelta)):
        # Only date fields are read in the chosen order; in any other, a date is just text.
        is_date_field = column is None or validation.startswith("date")
        return _moment(value, validation, date_format if is_date_field else "YMD")
    if isinstance(value, UUID):
        return str(value)
    if type(value).__module__ == "numpy" and getattr(value, "ndim", 1) == 0:
        return to_text(_from_numpy(value), column, date_format)
    if isinstance(value, Formatted):
        return _formatted(value, column, date_format)
    if isinstance(value, BareNa | Covered):
        return ""
    if isinstance(value, Unreadable):
        raise TypeError(value.why)
    if isinstance(value, Footnote):
        raise TypeError(
            "This looks like a note below the table, not a record. Delete the row. "
            "If it really is a record, pass validate=False."
        )
    raise TypeError(f"A value of type {type(value).__name__} cannot be imported. {_AS_TEXT}")


def is_quantity(column: Column) -> bool:
    """Whether its digits are an amount or a time, and not a name."""
    return column.validation.startswith(("integer", "number", "date", "time"))


def _formatted(cell: Formatted, column: Column | None, date_format: DateFormat) -> str:
    """Return it as the sheet shows it, where that is a spelling and not an amount."""
    plain = to_text(cell.value, column, date_format)
    if cell.shown is None:
        return plain
    if column and column.choices:
        return cell.shown if cell.shown in column.choices else plain
    if isinstance(cell.value, bool):
        return cell.shown
    if isinstance(cell.value, time | timedelta):
        # Hours and minutes are typed as minutes and seconds are, so only the sheet says which.
        is_as_typed = cell.shown.count(":") == 1 and not cell.shown.endswith("M")
        if column and is_as_typed and column.validation in ("time", "time_mm_ss"):
            return cell.shown.zfill(5)
        return plain if column and is_quantity(column) else cell.shown
    return plain if (is_quantity(column) if column else cell.is_percent) else cell.shown


def format_date(day: date, date_format: DateFormat) -> str:
    if date_format == "YMD":
        return date.isoformat(day)
    first, second = (day.month, day.day) if date_format == "MDY" else (day.day, day.month)
    return f"{first:02}/{second:02}/{day.year:04}"


def format_number(number: Decimal, validation: str) -> str:
    """With the field's decimal mark, and its decimal places if that changes no digit."""
    text = format(number, "f")
    if places := re.match(r"number_(\d)dp", validation):
        whole, _, fraction = text.partition(".")
        text = f"{whole}.{fraction.rstrip('0').ljust(int(places[1]), '0')}"
    return text.replace(".", ",") if validation.endswith("comma_decimal") else text


def _number(value: int | float | Decimal, validation: str) -> str:
    if isinstance(value, float):
        if math.isnan(value):
            return ""
        # A data frame holds whole numbers as floats as soon as one is missing.
        text = float.__repr__(value).removesuffix(".0")
        if not validation.startswith("number_") and text[-1] != "f" and "e" not in text:
            return text
        if "e+" in text and validation.startswith(("integer", "number")):
            # Written out, it would have digits that the float does not hold.
            return text.replace(".", ",") if validation.endswith("comma_decimal") else text
        value = Decimal(text)
    number = Decimal(value)
    if number.is_nan():
        return ""
    if number.is_infinite() or abs(number.adjusted()) > 400:
        raise TypeError("A number that is infinite, or nearly so, cannot be imported. Correct it.")
    return format_number(number, validation)


def _moment(value: date | time | timedelta, validation: str, date_format: DateFormat) -> str:
    if isinstance(value, timedelta):
        if value < timedelta(0):
            raise TypeError(f"A negative duration cannot be imported. {_AS_TEXT}")
        seconds = int(value.total_seconds())
        return _clock(seconds // 3600, seconds // 60 % 60, seconds % 60, validation)
    if not isinstance(value, (datetime, time)):
        if not validation.startswith("datetime"):
            return format_date(value, date_format)
        value = datetime.combine(value, time())  # a spreadsheet's midnight reads as a date
    if value.tzinfo is not None:
        raise TypeError(f"REDCap stores no time zone, so this time cannot be imported. {_AS_TEXT}")
    clock = _clock(value.hour, value.minute, value.second, validation)
    if isinstance(value, time):
        return clock
    day = format_date(value, date_format)
    return day if validation.startswith("date_") and clock == "00:00" else f"{day} {clock}"


def _clock(hours: int, minutes: int, seconds: int, validation: str) -> str:
    if validation == "time_mm_ss":
        return f"{hours:02}:" * bool(hours) + f"{minutes:02}:{seconds:02}"
    wants_seconds = "seconds" in validation or validation == "time_hh_mm_ss"
    return f"{hours:02}:{minutes:02}" + f":{seconds:02}" * bool(seconds or wants_seconds)


def _from_numpy(value: object) -> object:
    if type(value).__name__ in ("datetime64", "timedelta64"):
        return value.astype(f"{type(value).__name__}[s]").item()  # type: ignore[attr-defined]
    if isinstance(value, numbers.Real) and not isinstance(value, numbers.Integral):
        return float(str(value))  # item() would widen a float32's 0.1 to 0.10000000149
    return value.item()  # type: ignore[attr-defined]

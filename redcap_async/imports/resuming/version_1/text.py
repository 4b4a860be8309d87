"""Python values as the text that the first release made of them."""

import math
import numbers
import re
from collections.abc import Collection, Mapping, Sequence
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from typing import Any
from uuid import UUID

_NULL_TYPES = ("NAType", "NaTType")
_OLD_NAMES = {"int": "integer", "float": "number", "date": "date_ymd", "datetime": "datetime_ymd"}
_COMPUTED = re.compile(r"@CALC(?:TEXT|DATE)\s*\(")


class Fields:
    """What the first release took from a data dictionary. It is empty if there was none."""

    def __init__(self, metadata: Sequence[Mapping[str, Any]], ticks: Collection[str]) -> None:
        """`ticks` are the names of the checkboxes' columns."""
        self.id_field = str(metadata[0]["field_name"]) if metadata else ""
        self.validations = dict.fromkeys(ticks, "")
        """By column."""
        self.read_only = {"redcap_survey_identifier"} if metadata else set()
        for row in metadata:
            name, kind = row["field_name"], row.get("field_type", "text")
            self.validations[f"{row.get('form_name')}_complete"] = ""
            if kind in ("descriptive", "checkbox"):
                continue
            own = row.get("text_validation_type_or_show_slider_number") if kind == "text" else ""
            self.validations[name] = (
                "integer" if kind == "slider" else _OLD_NAMES.get(own or "", own or "")
            )
            if kind in ("calc", "file") or _COMPUTED.search(row.get("field_annotation") or ""):
                self.read_only.add(name)
        stamps = {f"{row.get('form_name')}_timestamp" for row in metadata}
        self.read_only |= stamps - self.validations.keys()


def checkbox_column(field: str, code: str) -> str:
    return f"{field}___" + re.sub(r"[^a-z0-9_]", "", re.sub(r"[-.]", "_", code.lower()))


def to_text(value: object, field: str | None, date_format: str) -> str:
    """`field` is the column's validation, or None if the dictionary has no such column."""
    validation = field or ""
    if type(value) is float:  # the usual case, ahead of the slower tests
        return _number(value, validation)
    if isinstance(value, str):
        return str.__str__(value)  # the text itself, also of an enum member
    if value is None or type(value).__name__ in _NULL_TYPES:
        return ""
    if isinstance(value, bool):
        return str(int(value))
    if isinstance(value, int) and not validation.startswith("number_"):
        return str(int(value))
    if isinstance(value, (int, float, Decimal)):
        return _number(value, validation)
    if isinstance(value, (date, time, timedelta)):
        # Only date fields are read in the chosen order; in any other, a date is just text.
        is_date_field = field is None or validation.startswith("date")
        return _moment(value, validation, date_format if is_date_field else "YMD")
    if isinstance(value, UUID):
        return str(value)
    if type(value).__module__ == "numpy" and getattr(value, "ndim", 1) == 0:
        return to_text(_from_numpy(value), field, date_format)
    raise TypeError(f"A value of type {type(value).__name__} cannot be imported.")


def format_date(day: date, date_format: str) -> str:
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
        value = Decimal(text)
    number = Decimal(value)
    if number.is_nan():
        return ""
    if number.is_infinite() or abs(number.adjusted()) > 400:
        raise TypeError("A number that is infinite, or nearly so, cannot be imported.")
    return format_number(number, validation)


def _moment(value: date | time | timedelta, validation: str, date_format: str) -> str:
    if isinstance(value, timedelta):
        if value < timedelta(0):
            raise TypeError("A negative duration cannot be imported.")
        seconds = int(value.total_seconds())
        return _clock(seconds // 3600, seconds // 60 % 60, seconds % 60, validation)
    if not isinstance(value, (datetime, time)):
        if not validation.startswith("datetime"):
            return format_date(value, date_format)
        value = datetime.combine(value, time())  # a spreadsheet's midnight reads as a date
    if value.tzinfo is not None:
        raise TypeError("REDCap stores no time zone, so a time that has one cannot be imported.")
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

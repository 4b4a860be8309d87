"""The rule for date and datetime columns."""

import re
from collections.abc import Collection, Iterable
from datetime import date, datetime

from redcap_async.dictionary.fields import Column
from redcap_async.values.chunk import Plain
from redcap_async.values.rules import BadValueError, Rule, matcher_of_all, read_clock
from redcap_async.values.spelling import DateFormat, format_date

_DATE_TYPE = re.compile(r"(date|datetime|datetime_seconds)_(?:ymd|mdy|dmy)")
_YEAR_FIRST = re.compile(r"(\d{4})([-/.])(\d\d?)\2(\d\d?)(?:(?:\s+|T)(.+))?", re.ASCII)
_YEAR_LAST = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(\d{4})(?:,?\s+(.+))?", re.ASCII)
_REST = r",?[-/ ]+(?P<year>\d{4})(?:,?\s+(?P<clock>.+))?"
_NAMED = (
    re.compile(r"(?P<day>\d\d?)(?:st|nd|rd|th|\.)?[-/ ]+(?P<month>[A-Za-z]{3,9})\.?" + _REST),
    re.compile(r"(?P<month>[A-Za-z]{3,9})\.? +(?P<day>\d\d?)(?:st|nd|rd|th)?" + _REST),
    # This is how SAS and Stata write one: 31JAN2024, or 31JAN2024:14:30:00.
    re.compile(r"(?P<day>\d\d?)(?P<month>[A-Za-z]{3})(?P<year>\d{4})(?:[: ](?P<clock>.+))?"),
)
_SHORT_YEAR = re.compile(r"\d\d?(?:([-/.])\d\d?\1|[-/ ]?[A-Za-z]{3,9}[-/ ]?)\d\d(?:[\s:,].+)?")
_MONTHS = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
_ISO_DAY = r"\d{4}-\d\d-\d\d"
_ISO_CLOCKS = {
    "date": "",
    "datetime": r" (?:[01]\d|2[0-3]):[0-5]\d",
    "datetime_seconds": r" (?:[01]\d|2[0-3]):[0-5]\d:[0-5]\d",
}
_WANTED = {
    "date": "a date like 2024-01-31",
    "datetime": "a date and a time to the minute, like 2024-01-31 14:30",
    "datetime_seconds": "a date and time like 2024-01-31 14:30:00",
}


def date_precision(validation: str) -> str | None:
    match = _DATE_TYPE.fullmatch(validation)
    return match[1] if match else None


class DateRule(Rule):
    """Day-first or month-first is decided once for the column, never for one cell."""

    def __init__(self, column: Column, precision: str, date_format: DateFormat) -> None:
        self._precision = precision
        self._format = date_format
        self._is_iso = re.compile(_ISO_DAY + _ISO_CLOCKS[precision], re.ASCII).fullmatch
        self._all_iso = matcher_of_all(_ISO_DAY + _ISO_CLOCKS[precision])
        self._orders = frozenset[str]([] if date_format == "YMD" else [date_format])
        self._has_early_text = False
        self._bounds = _bound(column.minimum) or "0000", (_bound(column.maximum) or "9999") + "~"
        if date_format == "YMD" and self._bounds == ("0000", "9999~"):
            self.plain = Plain(r"[1-9]\d{3}-\d\d-\d\d" + _ISO_CLOCKS[precision], precision)

    def unusual(self, values: set[str]) -> Iterable[str]:
        is_iso = self._all_iso(values) and _all_real(values)
        others = [] if is_iso else [v for v in values if not (self._is_iso(v) and _all_real([v]))]
        unsure = frozenset(filter(self._needs_order, others))
        self.unsure = self.unsure or unsure
        return others if self._format == "YMD" else values

    def convert(self, value: str) -> str:
        year, month, day, clock = self._read(value)
        try:
            text = format_date(date(year, month, day), self._format)
        except ValueError:
            raise BadValueError(
                "There is no such day in the calendar. Correct the date, or check date_format."
            ) from None
        if self._precision == "date":
            if not clock or read_clock(clock, seconds=False) == "00:00":
                return text
        elif clock and (time := read_clock(clock, seconds=self._precision != "datetime")):
            return f"{text} {time}"
        raise self._wrong()

    def as_stored(self, value: str) -> str:
        """Year first, whatever order it is sent in."""
        text = self.convert(value.strip())
        return "{:04}-{:02}-{:02}".format(*self._read(text)) + text[10:]

    def ambiguity(self, cell_orders: Collection[str], *, has_late_cell: bool) -> str | None:
        if len(self._orders) == 1:
            # Such a spreadsheet converts every day up to the 12th and no other.
            is_split_so = "YMD" in cell_orders and not (has_late_cell or self._has_early_text)
            if set(cell_orders) <= {"YMD", *self._orders} and not is_split_so:
                return None
            return (
                "This column mixes date cells with dates that stayed text. A spreadsheet that "
                "expects the other order does that, and swaps the day and the month of those that "
                "it converts. Open the original again with this column as text."
            )
        if self._orders:
            return (
                "This column mixes day-first and month-first dates. Correct it to one order, "
                'and name that with date_format="DMY" or "MDY".'
            )
        return (
            "The dates in this column could be day-first or month-first. "
            'Say which with date_format="DMY" or "MDY".'
        )

    def any_out_of_range(self, values: set[str]) -> bool:
        low, high = self._bounds
        if not values or (low, high) == ("0000", "9999~"):
            return False
        if self._format != "YMD":
            values = {"{:04}-{:02}-{:02}".format(*self._read(v)) + v[10:] for v in values}
        return min(values) < low or max(values) > high

    def _needs_order(self, value: str) -> bool:
        """Also notes the order, if this date can be read in only one."""
        if not (match := _YEAR_LAST.fullmatch(value.strip())):
            return False
        low, high = sorted((int(match[1]), int(match[3])))
        self._has_early_text |= high <= 12
        if 1 <= low <= 12 < high <= 31 and self._format == "YMD":
            self._orders |= {"DMY" if int(match[1]) > 12 else "MDY"}
        return 1 <= low <= 12 and low < high <= 31

    def _read(self, value: str) -> tuple[int, int, int, str | None]:
        if match := _YEAR_FIRST.fullmatch(value):
            return int(match[1]), int(match[3]), int(match[4]), match[5]
        if match := _YEAR_LAST.fullmatch(value):
            first, second = int(match[1]), int(match[3])
            # While the order is open, either reading serves: `ambiguity` stops the import.
            day_first = self._orders == {"DMY"} if len(self._orders) == 1 else first > 12
            month, day = (second, first) if day_first else (first, second)
            return int(match[4]), month, day, match[5]
        if match := next(filter(None, (pattern.fullmatch(value) for pattern in _NAMED)), None):
            for month, name in enumerate(_MONTHS, 1):
                if name.startswith(match["month"].lower()):
                    return int(match["year"]), month, int(match["day"]), match["clock"]
        if _SHORT_YEAR.fullmatch(value):
            raise BadValueError(
                "The year has two digits, so its century is unknown. Write a four-digit year, or "
                "pass validate=False with date_format to let REDCap decide."
            )
        raise self._wrong()

    def _wrong(self) -> BadValueError:
        return BadValueError(
            f"This field needs {_WANTED[self._precision]}, with a four-digit year. "
            "Correct the value or clear it."
        )


def _all_real(values: Iterable[str]) -> bool:
    try:
        return all(map(datetime.fromisoformat, values))
    except ValueError:
        return False


def _bound(text: str) -> str:
    if text in ("today", "now"):
        return date.today().isoformat()
    return text if re.match(_ISO_DAY, text) else ""

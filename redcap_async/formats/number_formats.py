"""What a spreadsheet's number format does to a cell."""

import math
import re
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from functools import lru_cache
from operator import eq, ge, gt, le, lt, ne
from typing import NamedTuple

from redcap_async.formats.cells import Formatted, Unreadable

_TOKEN = re.compile(
    r'"[^"]*"?|\\.|[_*].|\[[^\]]*\]|general|am/pm|e[-+]|.', re.IGNORECASE | re.DOTALL
)
_CONDITION = re.compile(r"\[(<=|>=|<>|<|>|=)\s*(-?[\d.]+)\]")
_COMPARE = {"<=": le, ">=": ge, "<>": ne, "<": lt, ">": gt, "=": eq}
_ELAPSED = re.compile(r"\[(?:h+|m+|s+)\]", re.IGNORECASE)
_DIGITS = ("0", "#", "?")
# These built-in formats show a date in the order of whichever computer opens the workbook.
LOCAL_FORMATS = {14: "[$-F800]d", 22: "[$-F800]d h:mm"}
_NO_SUCH_DATE = "The cell is formatted as a date, and no such date exists. Correct the cell."


class _Format(NamedTuple):
    """A number format, as the tokens of each of its sections."""

    sections: list[list[str]]
    is_date: bool
    is_duration: bool


def number_cell(number: float, code: str, *, from_1904: bool) -> object:
    """A number, a date or time, or a Formatted. Binary noise goes, as Excel hides it too."""
    style = _parse(code)
    if style.is_date:
        return _as_shown(_moment(number, style.is_duration, from_1904), style.sections[0])
    if 1e15 <= abs(number) < 1e99:
        number = float(number)  # as Excel holds it, however many digits were written
    elif isinstance(number, float) and abs(number) < 1e15:
        number = float(f"{number:.15g}")
    if code == "General" or not math.isfinite(number):
        return number
    section = _section_for(number, style.sections)
    shown = _show(number, section)
    if shown is not None and not any(map(str.isdigit, shown)):  # a zero, as a dash or as nothing
        shown = None
    if "%" in section:
        return Formatted(number, shown, is_percent=True)
    return number if shown is None or shown == _plain(number) else Formatted(number, shown)


def truth_cell(truth: bool) -> Formatted:
    return Formatted(truth, "TRUE" if truth else "FALSE")


def text_cell(text: str, code: str) -> str | Formatted:
    if "@" not in code or not text or code == "@":
        return text
    section = _parse(code).sections[-1]
    shown = "".join(text if token == "@" else _literal(token) for token in section)
    return Formatted(text, shown) if "@" in section and shown.strip() != text.strip() else text


@lru_cache(maxsize=1024)
def _parse(code: str) -> _Format:
    sections: list[list[str]] = [[]]
    for token in _TOKEN.findall(code):
        if token == ";":
            sections.append([])
        else:
            sections[-1].append(token)
    is_duration = any(map(_ELAPSED.fullmatch, sections[0]))
    is_date = is_duration or any(
        token.lower() in ("d", "m", "y", "h", "s") for token in sections[0]
    )
    return _Format(sections, is_date, is_duration)


def _moment(serial: float, is_duration: bool, from_1904: bool) -> object:
    try:
        span = timedelta(seconds=round(serial * 86_400))
        if is_duration:
            return span
        if serial < 0 or (span.days == 60 and not from_1904):  # 29 February 1900
            raise OverflowError
        if not span.days:
            return (datetime.min + span).time()
        first = datetime(1904, 1, 1) if from_1904 else datetime(1899, 12, 31 - (span.days > 60))
        return first + span if span.seconds else (first + span).date()
    except (OverflowError, ValueError):
        return Unreadable("########", _NO_SUCH_DATE)


def _as_shown(moment: object, section: list[str]) -> object:
    """Add what the format says: of a date, its order, and of a time, its text."""
    if isinstance(moment, date):
        # A day above 12 leaves no doubt of the order.
        if moment.day > 12 or moment.day == moment.month:
            return moment
        order = _order_of(tuple(section))
        return Formatted(moment, None, date_order=order) if order else moment
    tokens = [token.lower() for token in section]
    if isinstance(moment, time | timedelta) and (shown := _clock(moment, tokens)):
        return Formatted(moment, shown)
    return moment


@lru_cache(maxsize=1024)
def _order_of(section: tuple[str, ...]) -> str:
    tokens = [token.lower() for token in section]
    if "mmm" in "".join(tokens):  # A month's name leaves no doubt either.
        return "YMD"
    parts = "".join(dict.fromkeys(token for token in tokens if token in ("d", "m", "y")))
    return {"dm": "DMY", "md": "MDY", "ym": "YMD"}.get(parts[:2], "")


def _clock(moment: time | timedelta, tokens: list[str]) -> str | None:
    """Return None for a format that hides a part of the time, or that has other things in it."""
    if isinstance(moment, time):
        moment = timedelta(hours=moment.hour, minutes=moment.minute, seconds=moment.second)
    code = "".join(t for t in tokens if not t.startswith(("[$", '"', "\\", "_", " ")))
    match = re.fullmatch(r"(?:(h+|\[h+\]):)?(m+|\[m+\])(?::(s+))?(am/pm)?", code)
    if not match or moment < timedelta(0):
        return None
    has_hours, _, has_seconds, has_noon = match.groups()
    minutes, seconds = divmod(int(moment.total_seconds()), 60)
    hours, minutes = (0, minutes) if match[2].startswith("[") else divmod(minutes, 60)
    if (hours and not has_hours) or (seconds and not has_seconds):
        return None
    noon = ""
    if has_noon:
        hours, noon = hours % 12 or 12, " PM" if hours >= 12 else " AM"
    parts = zip(match.groups()[:3], (hours, minutes, seconds), strict=True)
    return ":".join(str(n).zfill(len(unit.strip("[]"))) for unit, n in parts if unit) + noon


def _section_for(number: float, sections: list[list[str]]) -> list[str]:
    """Empty for a negative number, whose sign a format may show in any way."""
    numeric = [section for section in sections[:3] if "@" not in section]
    conditions = [next(filter(None, map(_CONDITION.fullmatch, s)), None) for s in numeric]
    if number < 0 or not numeric:
        return ["%"] if numeric and "%" in numeric[0] else []
    if not any(conditions):
        return numeric[2] if number == 0 and len(numeric) > 2 else numeric[0]
    for section, test in zip(numeric, conditions, strict=True):
        if not test or _COMPARE[test[1]](number, float(test[2])):
            return section
    return []


def _show(number: float, section: list[str]) -> str | None:
    """None for a format that could round, or that is only about how a quantity is laid out."""
    lowered = [token.lower() for token in section]
    if "general" in lowered:
        parts = (_plain(number) if t.lower() == "general" else _literal(t) for t in section)
        return "".join(parts).strip()
    is_fraction = "/" in section and "?" in section
    if (
        is_fraction
        or section.count(".") > 1
        or {",", "e+", "e-"} & set(lowered)
        or not set(_DIGITS) & set(section)
    ):
        return None
    point = section.index(".") if "." in section else len(section)
    left, right = section[:point], section[point + 1 :]
    scaled = Decimal(repr(number)) * (100 if "%" in section else 1)
    whole, _, fraction = format(scaled.normalize(), "f").partition(".")
    if len(fraction) > sum(token in _DIGITS for token in right):
        return None
    # 0.00 alone sets a precision. 000.00 pads a code.
    if right and left.count("0") < 2 and not any(_literal(t) for t in section if t not in "0#?."):
        return None
    before = _fill(left[::-1], whole.lstrip("0")[::-1])[::-1]
    after = _fill(right, fraction)
    return ("".join(before) + "." * ("." in section) + "".join(after)).strip()


def _fill(tokens: list[str], digits: str) -> list[str]:
    """Digits into their places, from the decimal point outwards. The last place takes the rest."""
    places, parts = sum(token in _DIGITS for token in tokens), []
    for token in tokens:
        if token not in _DIGITS:
            parts.append(_literal(token))
            continue
        places -= 1
        taken, digits = (digits[:1], digits[1:]) if places else (digits[::-1], "")
        parts.append(taken or "0" * (token == "0"))
    return [*parts, digits[::-1]]


def _literal(token: str) -> str:
    if token.startswith("[$"):
        return token[2:-1].partition("-")[0]
    if token.startswith('"'):
        return token.strip('"')
    return token if len(token) == 1 else token[1:] * token.startswith("\\")


def _plain(number: float) -> str:
    return format(Decimal(repr(number)).normalize(), "f")

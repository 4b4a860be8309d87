"""Whether a cell is a stored value that some program has read, and written in its own way."""

import re
from decimal import Decimal

from redcap_async.values.numbers import number_in, without_groups
from redcap_async.values.rules import read_clock

_TRUTH = {"true": "1", "false": "0"}
# These are what pandas takes for a missing value, unless it is told otherwise.
_READ_AS_BLANK = {"", "NA", "N/A", "n/a", "#N/A", "<NA>", "NULL", "null", "NaN", "nan", "None"}
_CLOCK = re.compile(r"(?:[01]?\d|2[0-3]):[0-5]\d(?::[0-5]\d)?")
# Programs drop a number's spare zeros, and some add ".0". Any other zero was typed on purpose.
_AS_PROGRAMS_WRITE = re.compile(r"-?(?:0|[1-9]\d*)(?:[.,](?:0|\d*[1-9]))?|.*\d[eE][-+]?\d+")


def is_same_number(given: str, stored: str) -> bool:
    number = number_in(given)
    return number is not None and number == number_in(stored)


def roundings_of(number: Decimal) -> tuple[Decimal, ...]:
    """Return what is left of a number in a data frame, in R's output, and in a spreadsheet."""
    near = float(number)
    in_r = Decimal(near) if abs(near) > 1e15 else number
    return Decimal(repr(near)), in_r, Decimal(f"{near:.15g}")


def is_respelling(given: str, stored: str) -> bool:
    """Whether a spreadsheet or a data frame could have made `given` of `stored`, with no edit."""
    stored = stored.strip()
    if not given:
        return stored in _READ_AS_BLANK
    if (stored, given) in (("T", "TRUE"), ("F", "FALSE")):  # R does this.
        return True
    if truth := _TRUTH.get(stored.lower()):
        return _TRUTH.get(given.lower(), given) == truth
    if _CLOCK.fullmatch(stored):
        return given.count(":") == 2 and read_clock(given, seconds=True) == read_clock(
            stored, seconds=True
        )
    if not _AS_PROGRAMS_WRITE.fullmatch(given) or (number := number_in(given)) is None:
        return False
    # A spreadsheet writes a large number with as many digits as its column has room for.
    shown = f".{len(number.as_tuple().digits) - 1}E" if "E+" in given else ""
    readings = (number_in(text) for text in (stored, without_groups(stored)))
    return any(
        number in (Decimal(format(exact, shown)), *roundings_of(exact))
        for exact in readings
        if exact is not None
    )

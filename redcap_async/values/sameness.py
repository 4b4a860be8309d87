"""Whether a cell is a stored value that some program has read, and written in its own way."""

import re
from decimal import Decimal

from redcap_async.values.numbers import number_in

_TRUTH = {"true": "1", "false": "0"}
# Programs drop a number's spare zeros, and some add ".0". Any other zero was typed on purpose.
_AS_PROGRAMS_WRITE = re.compile(r"-?(?:0|[1-9]\d*)(?:[.,](?:0|\d*[1-9]))?|.*\d[eE][-+]?\d+")


def is_same_number(given: str, stored: str) -> bool:
    number = number_in(given)
    return number is not None and number == number_in(stored)


def is_respelling(given: str, stored: str) -> bool:
    """Whether a spreadsheet or a data frame could have made `given` of `stored`, with no edit."""
    if truth := _TRUTH.get(stored.strip().lower()):
        return _TRUTH.get(given.lower(), given) == truth
    if not _AS_PROGRAMS_WRITE.fullmatch(given) or (exact := number_in(stored)) is None:
        return False
    # A data frame keeps the digits that a float has, and a spreadsheet keeps 15.
    rounded = Decimal(repr(float(exact))), Decimal(f"{float(exact):.15g}")
    return number_in(given) in (exact, *rounded)

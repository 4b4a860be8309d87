"""What the sandbox accepts as a field's value."""

import re
from datetime import datetime

from redcap_async.testing.redcap.state import VALIDATION, Column

BAD_FORMAT = (
    "The value you provided could not be validated because it does not follow the expected "
    "format. Please try again."
)
_HOUR = r"([01]?[0-9]|2[0-3]):[0-5][0-9]"
_FORMATS = {
    "integer": r"[-+]?[0-9]+",
    "number": r"[-+]?[0-9]*\.?[0-9]+([eE][-+]?[0-9]+)?",
    "number_comma_decimal": r"[-+]?[0-9]*,?[0-9]+([eE][-+]?[0-9]+)?",
    **{f"number_{n}dp": rf"-?[0-9]+\.[0-9]{{{n}}}" for n in range(1, 5)},
    **{f"number_{n}dp_comma_decimal": rf"-?[0-9]+,[0-9]{{{n}}}" for n in range(1, 5)},
    "time": _HOUR,
    "time_hh_mm_ss": _HOUR + ":[0-5][0-9]",
    "time_mm_ss": "[0-5][0-9]:[0-5][0-9]",
    "email": r"[^ @]+@[^ @]+\.[A-Za-z]{2,}",
    "phone": r"\(?[0-9]{3}\)?[ .-]*[0-9]{3}[ .-]*[0-9]{4}( *(x|ext\.?|#) *[0-9]+)?",
    "phone_australia": r"\(?0[2-8]\)?( ?[0-9]){8}",
    "zipcode": "[0-9]{5}(-[0-9]{4})?",
    "postalcode_australia": "[0-9]{4}",
    "postalcode_canada": "(?i)[a-z][0-9][a-z] *[0-9][a-z][0-9]",
    "postalcode_french": "[0-9]{5}",
    "postalcode_germany": "[0-9]{5}",
    "ssn": "[0-9]{3}-[0-9]{2}-[0-9]{4}",
    "alpha_only": "(?i)[a-z]+",
    "mrn_10d": "[0-9]{10}",
    "mrn_generic": "(?i)[a-z0-9_-]+",
    "vmrn": "[0-9]{4,9}",
}
_DAYS = {"YMD": "%Y-%m-%d", "MDY": "%m/%d/%Y", "DMY": "%d/%m/%Y"}
_CLOCKS = {"date": ("", 10), "datetime": (" %H:%M", 16), "datetime_seconds": (" %H:%M:%S", 19)}


def stored_form(column: Column, value: str, date_format: str) -> str:
    """The value as REDCap keeps it. Raises ValueError with REDCap's message."""
    if column.choices or column.kind == "checkbox":
        if value not in (("0", "1") if column.kind == "checkbox" else column.choices):
            raise ValueError(f"The value is not a valid category for {column.name}")
        return value
    validation = {"text": column.spec[VALIDATION], "slider": "integer"}.get(column.kind, "")
    if clock := _CLOCKS.get(validation.rpartition("_")[0]):
        try:
            moment = datetime.strptime(value, _DAYS.get(date_format, _DAYS["YMD"]) + clock[0])
        except ValueError:
            raise ValueError(BAD_FORMAT) from None
        return moment.isoformat(" ")[: clock[1]]
    if validation in _FORMATS and not re.fullmatch(_FORMATS[validation], value):
        raise ValueError(BAD_FORMAT)
    return value

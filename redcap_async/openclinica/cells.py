"""Python values, such as the cells of a data frame, as the text that OpenClinica takes."""

from redcap_async.dictionary.fields import Column
from redcap_async.errors import InputError
from redcap_async.values.cell_text import CellText, Origins
from redcap_async.values.reading_options import ReadingOptions
from redcap_async.values.spelling import to_text

# OpenClinica has no type for a date with a time, and a frame holds each date as its midnight.
_DATES = Column(
    name="", field="", form="", kind="text", label="", choices={}, validation="date_ymd"
)
_IDS = CellText(
    None, ReadingOptions(overwrite=False, eav=False, date_format="YMD"), Origins(is_table=False)
)


def text_of(value: object, name: str) -> str:
    """Return a value or a date as text. None and NaN are blank."""
    if type(value) is str:
        return value
    try:
        return "" if value is None else to_text(value, _DATES)
    except TypeError as error:
        raise InputError(f"{name}: {error}") from None


def key_of(value: object, name: str) -> str:
    """Return an id, an OID or a repeat key as text. None and NaN are blank."""
    if type(value) is str:
        return value
    try:
        return "" if value is None else _IDS.of_id(value, name)
    except TypeError as error:
        raise InputError(f"{name}: {error}") from None

"""Typed tables as pandas frames."""

import re
from typing import TYPE_CHECKING, Literal

from redcap_async.arguments import one_of
from redcap_async.errors import InputError, warn
from redcap_async.extras import needs_extra

if TYPE_CHECKING:
    import pandas
    import pyarrow


Codes = Literal["text", "number"]
# Any other spelling, such as 01, would not come back as the same code.
_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,17}")
_NUMBER = re.compile(r"-?[0-9]*\.?[0-9]+")


def to_dataframe(table: "pyarrow.Table", *, codes: Codes = "text") -> "pandas.DataFrame":
    """Turn a typed table into a pandas frame, in which blanks change no column's type.

    Needs the `pandas` extra.

    Args:
        table: An Arrow table, such as `export_table` gives.
        codes: With "number", a column whose codes are all plain integers has integer categories,
            so that `frame.sex == 1` finds its rows. A warning names any that has other codes too.
            With "text", compare with `"1"`.

    Returns:
        A frame with nullable integers and booleans, datetimes, categories for choices, and text of
        the string type.

    Raises:
        InputError: It is not one Arrow table.
    """
    with needs_extra("pandas"):
        import pandas as pd
        import pyarrow as pa

    if not isinstance(table, pa.Table):
        raise InputError("to_dataframe takes one Arrow table, such as export_table gives.")
    one_of(codes, "codes", "text", "number")
    types = {
        pa.int64(): pd.Int64Dtype(),
        pa.bool_(): pd.BooleanDtype(),
        pa.string(): pd.StringDtype("pyarrow"),
    }
    frame = table.to_pandas(types_mapper=types.get, date_as_object=False, use_threads=False)
    if codes == "number":
        _number_codes(frame, [field.name for field in table.schema if _holds_codes(field)])
    return frame


def _holds_codes(field: "pyarrow.Field") -> bool:
    import pyarrow as pa

    if holds := (field.metadata or {}).get(b"holds"):
        return bool(holds == b"codes")
    return bool(pa.types.is_dictionary(field.type))


def _number_codes(frame: "pandas.DataFrame", columns: list[str]) -> None:
    """Warn of a column that stays text if someone would compare it with a number."""
    left_as_text = []
    for name in columns:
        choices = frame[name].astype("category").cat
        codes = [code for code in choices.categories if isinstance(code, str)]
        if len(codes) < len(choices.categories):
            continue
        if all(map(_INTEGER.fullmatch, codes)):
            frame[name] = choices.rename_categories(list(map(int, codes)))
        elif any(map(_NUMBER.fullmatch, codes)):
            left_as_text.append(name)
    if left_as_text:
        warn(
            f"The codes of {', '.join(left_as_text)} stay text, since not all of them are plain "
            'integers. Compare them with text, such as "1".'
        )

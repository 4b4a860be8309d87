"""Typed tables as pandas frames."""

import json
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
            so that `frame.sex == 1` finds its rows. Any other stays text, with a warning if one of
            its codes looks like a number. With "text", compare with `"1"`.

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
        _number_codes(frame, table.schema)
    return frame


def _number_codes(frame: "pandas.DataFrame", schema: "pyarrow.Schema") -> None:
    """Convert in place, and warn of a column left text that someone would compare with a number."""
    import pandas as pd

    left_as_text = []
    for field in schema:
        if field.name not in frame:  # A table that pandas wrote has its index among its columns.
            continue
        if not (codes := _codes_of(frame[field.name], field)):
            continue
        if all(map(_INTEGER.fullmatch, codes)):
            choices = pd.Categorical(frame[field.name], categories=codes)
            frame[field.name] = choices.rename_categories(list(map(int, codes)))
        elif any(map(_NUMBER.fullmatch, codes)):
            left_as_text.append(field.name)
    if left_as_text:
        warn(
            f"The codes of {', '.join(left_as_text)} stay text, since not all of them are plain "
            "integers. Put a code in quotes to compare with it."
        )


def _codes_of(column: "pandas.Series", field: "pyarrow.Field") -> list[str]:
    """Return the codes that the column may hold, if it is a choice field's and they are text.

    `column_typing` writes the metadata. Where that is lost, any categories are taken for codes.
    """
    metadata = field.metadata or {}
    is_category = column.dtype == "category"
    is_choice = is_category or b"codes" in metadata
    if not is_choice or metadata.get(b"holds") == b"labels":
        return []
    listed = json.loads(metadata.get(b"codes", "[]"))
    found = column.cat.categories if is_category else column.dropna().unique()
    codes = list(dict.fromkeys([*listed, *found]))
    return codes if all(isinstance(code, str) for code in codes) else []

"""Typed tables as pandas frames."""

import re
from typing import TYPE_CHECKING, Literal

from redcap_async.arguments import one_of
from redcap_async.errors import InputError
from redcap_async.extras import needs_extra

if TYPE_CHECKING:
    import pandas
    import pyarrow


Codes = Literal["text", "number"]
# Any other spelling, such as 01, would not come back as the same code.
_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,17}")


def to_dataframe(table: "pyarrow.Table", *, codes: Codes = "text") -> "pandas.DataFrame":
    """Turn a typed table into a pandas frame, in which blanks change no column's type.

    Needs the `pandas` extra.

    Args:
        table: An Arrow table, such as `export_table` gives.
        codes: With "number", a column whose codes are all plain integers has integer categories,
            so that `frame.sex == 1` finds its rows. With "text", compare with `"1"`.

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
    if codes == "text":
        return frame
    for field in table.schema:
        holds = (field.metadata or {}).get(b"holds")
        if holds == b"codes" or (pa.types.is_dictionary(field.type) and holds != b"labels"):
            choices = frame[field.name].astype("category").cat
            if all(isinstance(c, str) and _INTEGER.fullmatch(c) for c in choices.categories):
                frame[field.name] = choices.rename_categories(list(map(int, choices.categories)))
    return frame

"""Typed tables as pandas frames."""

from typing import TYPE_CHECKING

from redcap_async.errors import InputError
from redcap_async.extras import needs_extra

if TYPE_CHECKING:
    import pandas
    import pyarrow


def to_dataframe(table: "pyarrow.Table") -> "pandas.DataFrame":
    """Turn a typed table into a pandas frame, in which blanks change no column's type.

    Needs the `pandas` extra.

    Args:
        table: An Arrow table, such as `export_table` gives.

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
    types = {
        pa.int64(): pd.Int64Dtype(),
        pa.bool_(): pd.BooleanDtype(),
        pa.string(): pd.StringDtype("pyarrow"),
    }
    return table.to_pandas(types_mapper=types.get, date_as_object=False, use_threads=False)

"""Typed tables as pandas frames."""

from typing import TYPE_CHECKING

from redcap_async.errors import InputError
from redcap_async.extras import needs_extra

if TYPE_CHECKING:
    import pandas
    import pyarrow


def to_dataframe(table: "pyarrow.Table") -> "pandas.DataFrame":
    """A pandas frame from any of our tables, in which blanks change no column's type.

    Integers and booleans are nullable, dates are datetimes, choices are categories, and text is
    of the string type. Needs the `pandas` extra.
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

"""Tells those who come from PyCap what replaces its keywords."""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any

_ONE_TYPE = (
    "A method has one return type here. For a data frame use export_dataframe, and for CSV or XML "
    "use download_records."
)
_REPLACED = {
    "format_type": _ONE_TYPE,
    "df_kwargs": _ONE_TYPE,
    "return_format_type": "Leave it out: replies come as Python objects.",
    "import_format": (
        "Leave it out, and pass rows. import_records and import_metadata also take a data frame, "
        "or a path whose extension gives the format."
    ),
    "to_import": "Pass the records as the first argument, or as source=.",
    "return_content": "The report has count, ids and auto_ids.",
}


def with_hints(method: Callable[..., Any]) -> Callable[..., Any]:
    own = inspect.signature(method).parameters
    foreign = _REPLACED.keys() - own.keys()

    def check(keywords: Mapping[str, Any]) -> None:
        if found := sorted(foreign & keywords.keys()):
            hints = " ".join(f"{name}= is PyCap's. {_REPLACED[name]}" for name in found)
            raise TypeError(f"{method.__name__}: {hints}")

    @functools.wraps(method)
    async def awaited(*args: Any, **keywords: Any) -> Any:
        check(keywords)
        return await method(*args, **keywords)

    @functools.wraps(method)
    def called(*args: Any, **keywords: Any) -> Any:
        check(keywords)
        return method(*args, **keywords)

    return awaited if inspect.iscoroutinefunction(method) else called

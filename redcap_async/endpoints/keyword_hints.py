"""Says what to use in place of a keyword that is PyCap's, or is mistyped."""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any

from redcap_async.dictionary.suggestions import suggest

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
_REPLACED_IN = {
    "export_records": {
        "event_name": "Leave it out: raw_or_label chooses between an event's name and its label."
    },
    "import_metadata": {"date_format": "Leave it out: a dictionary has no such option."},
}


def with_hints(method: Callable[..., Any]) -> Callable[..., Any]:
    own = inspect.signature(method).parameters.keys()
    replaced = _REPLACED | _REPLACED_IN.get(method.__name__, {})

    def hint(name: str) -> str:
        if name in replaced:
            return f"{name}= is PyCap's. {replaced[name]}"
        return f"There is no option {name!r}.{suggest(name, own - {'self'})}"

    def check(keywords: Mapping[str, Any]) -> None:
        if unknown := sorted(keywords.keys() - own):
            raise TypeError(f"{method.__name__}: {' '.join(map(hint, unknown))}")

    @functools.wraps(method)
    async def awaited(*args: Any, **keywords: Any) -> Any:
        check(keywords)
        return await method(*args, **keywords)

    @functools.wraps(method)
    def called(*args: Any, **keywords: Any) -> Any:
        check(keywords)
        return method(*args, **keywords)

    return awaited if inspect.iscoroutinefunction(method) else called

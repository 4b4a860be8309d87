"""Says what to use in place of a keyword that is PyCap's, or is mistyped."""

import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar, cast

from redcap_async.dictionary.suggestions import suggest

Method = TypeVar("Method", bound=Callable[..., Any])
_ROW_EXPORTS = ("export_records", "stream_records", "download_records")
_TABLE_EXPORTS = ("export_table", "export_tables")
_FRAME_OR_FILE = (
    'For a data frame use export_dataframe(codes="number"), and for CSV or XML use '
    "download_records."
)
_FORMATS = {
    **dict.fromkeys((*_ROW_EXPORTS, *_TABLE_EXPORTS), _FRAME_OR_FILE),
    "export_report": "For a data frame, use to_dataframe on what export_report_table gives.",
    "export_project_info": "It gives a dict.",
    "export_version": "It gives the version.",
    "export_pdf": "It gives a PDF file.",
    "export_dataframe": "It gives a data frame, which you can then index and convert.",
}
_ANY_ROWS = "It gives a list of dicts, of which pandas.DataFrame(rows) makes a data frame."
_ANY_SOURCE = "Leave it out. Pass rows, a data frame, or a path whose extension gives the format."
_REPLACED = {
    "return_format_type": "Leave it out: replies come as Python objects.",
    "import_format": "Leave it out, and pass rows as a list of dicts.",
}
_REPLACED_IN_ROWS = {
    "event_name": "Leave it out: raw_or_label chooses between an event's name and its label."
}
_REPLACED_IN_TABLES = {"event_name": "Leave it out. export_codebook() has the label of each event."}
_REPLACED_IN = {
    **dict.fromkeys(_ROW_EXPORTS, _REPLACED_IN_ROWS),
    **dict.fromkeys(_TABLE_EXPORTS, _REPLACED_IN_TABLES),
    "export_dataframe": _REPLACED_IN_TABLES,
    "__init__": {
        "verify_ssl": "Use verify=, which also takes a file of CA certificates.",
        "proxies": "Set HTTPS_PROXY, or pass an http_client that has your proxy.",
        "cert": "Pass an http_client that has your client certificate.",
        "headers": "Pass an http_client that has your headers.",
        "auth": "Pass an http_client that has your auth.",
        "request_kwargs": "Use timeout=, and an http_client for the rest.",
    },
    "import_records": {
        "import_format": _ANY_SOURCE,
        "to_import": "Pass the records as the first argument, or as source=.",
        "return_content": "The report has count, ids and auto_ids.",
    },
    "import_metadata": {
        "import_format": _ANY_SOURCE,
        "date_format": "Leave it out: a dictionary has no such option.",
    },
}


def _replaced_in(method: str) -> dict[str, str]:
    one_type = f"A method has one return type here. {_FORMATS.get(method, _ANY_ROWS)}"
    formats = dict.fromkeys(("format_type", "df_kwargs"), one_type)
    return _REPLACED | formats | _REPLACED_IN.get(method, {})


def with_hints(method: Method) -> Method:
    parameters = inspect.signature(method).parameters
    own = parameters.keys()
    positional = [name for name, one in parameters.items() if one.kind != one.KEYWORD_ONLY]
    # PyCap's exports take the format as their first argument.
    had_format_first = method.__name__.startswith("export_") and positional == ["self"]
    replaced = _replaced_in(method.__name__)
    title = method.__qualname__.removesuffix(".__init__").rpartition(".")[2]

    def hint(name: str) -> str:
        if name in replaced:
            return f"{name}= is PyCap's. {replaced[name]}"
        if name == "codes":  # The nearest spelling, records, would mislead.
            return "Only export_dataframe and to_dataframe take codes=."
        return f"There is no option {name!r}.{suggest(name, own - {'self'})}"

    def check(args: Sequence[Any], keywords: Mapping[str, Any]) -> None:
        if len(args) > 1 and had_format_first:
            raise TypeError(f"{title} takes only keywords. {replaced['format_type']}")
        if unknown := sorted(keywords.keys() - own):
            raise TypeError(f"{title}: {' '.join(map(hint, unknown))}")

    @functools.wraps(method)
    async def awaited(*args: Any, **keywords: Any) -> Any:
        check(args, keywords)
        return await method(*args, **keywords)

    @functools.wraps(method)
    def called(*args: Any, **keywords: Any) -> Any:
        check(args, keywords)
        return method(*args, **keywords)

    return cast(Method, awaited if inspect.iscoroutinefunction(method) else called)

"""The flags that several commands share."""

import functools
import inspect
import os
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from redcap_async import AsyncRedcap, ExportOptions, InputError, RetryPolicy
from redcap_async.client import store_from_env
from redcap_async.formats.text import TextDecoder
from redcap_async.transport.rate_stores import default_file

Json = Annotated[bool, Option("--json", help="Print the result as JSON.")]
TokenFile = Annotated[
    Path | None, Option(help="A file that holds the token, in place of REDCAP_TOKEN.")
]
EscapeFormulas = Annotated[
    bool, Option("--escape-formulas", help="Make a CSV safe to open in a spreadsheet.")
]


def _flag(name: str, text: str, panel: str = "Selection") -> Any:
    return Option(name, help=text, rich_help_panel=panel)


Records = Annotated[list[str] | None, _flag("--records", "Ids; repeat it, or use commas.")]
Fields = Annotated[list[str] | None, _flag("--fields", "Field names.")]
Forms = Annotated[list[str] | None, _flag("--forms", "Instrument names.")]
Events = Annotated[list[str] | None, _flag("--events", "Unique event names.")]


@dataclass(frozen=True)
class Connection:
    """The flags that become the keywords of a session."""

    concurrency: Annotated[int, _flag("--concurrency", "Requests in flight.", "Connection")] = 4
    requests_per_minute: Annotated[
        int, _flag("--requests-per-minute", "0 lifts the limit.", "Connection")
    ] = 300
    attempts: Annotated[int, _flag("--attempts", "Tries for each request.", "Connection")] = 5
    timeout: Annotated[
        float, _flag("--timeout", "Seconds that the server may stay silent.", "Connection")
    ] = 600
    ca_file: Annotated[
        Path | None, _flag("--ca-file", "Your institution's CA certificates.", "Connection")
    ] = None
    allow_http: Annotated[bool, _flag("--allow-http", "Permit plain http.", "Connection")] = False
    rate_limit_store: Annotated[
        str | None,
        _flag(
            "--rate-limit-store",
            "A file or redis:// URL that shares the limit. The default is in your cache folder.",
            "Connection",
        ),
    ] = None

    def keywords(self) -> dict[str, Any]:
        return {
            "concurrency": self.concurrency,
            "requests_per_minute": self.requests_per_minute or None,
            "retry": RetryPolicy(attempts=self.attempts),
            "timeout": self.timeout,
            "verify": self.ca_file or True,
            "allow_http": self.allow_http,
            "rate_limit_store": self.rate_limit_store or store_from_env() or default_file(),
        }

    def open(self, url: str, token: str) -> AsyncRedcap:
        return AsyncRedcap(url, token, **self.keywords())

    def from_environment(self, token_file: Path | None) -> AsyncRedcap:
        if not (url := os.environ.get("REDCAP_URL")):
            raise InputError("Set REDCAP_URL to the API's address, which ends in /api/.")
        token = _token_in(token_file) if token_file else os.environ.get("REDCAP_TOKEN")
        if not token:
            raise InputError("Set REDCAP_TOKEN to the project's token, or pass --token-file.")
        return self.open(url, token)


@dataclass(frozen=True)
class SelectionFlags:
    """The flags that become the keywords of an export."""

    records: Records = None
    fields: Fields = None
    forms: Forms = None
    events: Events = None
    logic: Annotated[str | None, _flag("--filter", "REDCap logic that rows must meet.")] = None
    date_begin: Annotated[str | None, _flag("--date-begin", "Changed on or after, Y-M-D.")] = None
    date_end: Annotated[str | None, _flag("--date-end", "Changed on or before, Y-M-D.")] = None
    labels: Annotated[bool, _flag("--labels", "Labels in place of codes.")] = False
    label_headers: Annotated[bool, _flag("--label-headers", "Labels as headers.")] = False
    eav: Annotated[bool, _flag("--eav", "One row for each value.")] = False
    survey_fields: Annotated[bool, _flag("--survey-fields", "Add survey timestamps.")] = False
    dags: Annotated[bool, _flag("--dags", "Add the data access group.")] = False
    blank_gray_status: Annotated[
        bool, _flag("--blank-gray-status", "Leave an unopened form's status blank.")
    ] = False

    def keywords(self) -> ExportOptions:
        return {
            "records": split_names(self.records),
            "fields": split_names(self.fields),
            "forms": split_names(self.forms),
            "events": split_names(self.events),
            "filter_logic": self.logic,
            "date_begin": self.date_begin,
            "date_end": self.date_end,
            "raw_or_label": "label" if self.labels else "raw",
            "raw_or_label_headers": "label" if self.label_headers else "raw",
            "record_type": "eav" if self.eav else "flat",
            "export_survey_fields": self.survey_fields,
            "export_data_access_groups": self.dags,
            "export_blank_for_gray_form_status": self.blank_gray_status,
        }


def _token_in(path: Path) -> str:
    """The bare token, or the line of a .env file or a script that sets it."""
    try:
        text = TextDecoder(strict=True).decode(path.read_bytes(), final=True)
    except (OSError, InputError):
        raise InputError("--token-file must name a readable text file.") from None
    setting = r"""(?mi)^\s*(?:export\s+|set\s+"?|\$env:)?REDCAP_TOKEN\s*=\s*["']?([^\s"';]*)"""
    return found[-1] if (found := re.findall(setting, text)) else text.strip().strip("\"'")


def split_names(values: list[str] | None) -> list[str] | None:
    return [name for value in values for name in value.split(",")] if values else None


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Shows typer a Connection's or a SelectionFlags's fields as the command's own flags."""
    own = inspect.signature(command).parameters.values()
    groups = {p.name: p.annotation for p in own if p.annotation in (Connection, SelectionFlags)}
    flat = [p for p in own if p.name not in groups]
    for group in groups.values():
        flat += [
            p.replace(kind=p.KEYWORD_ONLY) for p in inspect.signature(group).parameters.values()
        ]

    @functools.wraps(command)
    def gathered(**given: Any) -> None:
        for name, group in groups.items():
            given[name] = group(**{field: given.pop(field) for field in group.__annotations__})
        command(**given)

    gathered.__signature__ = inspect.Signature(flat)  # type: ignore[attr-defined]
    gathered.__annotations__ = {p.name: p.annotation for p in flat}
    return gathered

"""redcap-async export-projects"""

import os
import tomllib
from contextlib import AsyncExitStack
from dataclasses import asdict
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import redcap_async
from redcap_async import AsyncRedcap, ExportIncompleteError, ExportReport, InputError
from redcap_async.cli import terminal
from redcap_async.cli.flag_names import in_flags
from redcap_async.cli.options import Connection, EscapeFormulas, Json, SelectionFlags, with_groups
from redcap_async.cli.running import Code, run

_SHAPE = 'Give each project a table: [projects.NAME] with url = "..." and token_env = "VARIABLE".'


class Format(StrEnum):
    CSV = "csv"
    JSON = "json"
    JSONL = "jsonl"
    XML = "xml"
    PARQUET = "parquet"
    XLSX = "xlsx"
    SQLITE = "sqlite"


@with_groups
def export_projects(
    projects: Annotated[Path, Argument(help="A TOML file with each project's url and token_env.")],
    directory: Annotated[Path, Argument(help="Where the files go. It is created if needed.")],
    *,
    selection: SelectionFlags,
    connection: Connection,
    file_format: Annotated[Format, Option("--format", help="Of each data file.")] = Format.CSV,
    resume: Annotated[bool, Option("--resume", help="Skip projects that are done.")] = False,
    attachments: Annotated[
        bool, Option("--attachments", help="Save each project's files too.")
    ] = False,
    escape_formulas: EscapeFormulas = False,
    as_json: Json = False,
) -> None:
    """Export many projects at once, each to its own file."""

    async def work() -> Code:
        async with AsyncExitStack() as stack:
            servers: dict[str, AsyncRedcap] = {}
            sessions = {}
            for name, (url, token) in _read(projects).items():
                if url not in servers:
                    servers[url] = await stack.enter_async_context(connection.open(url, token))
                sessions[name] = servers[url].with_token(token)
            options: dict[str, Any] = {**selection.keywords(), "format": file_format.value}
            options |= {
                "resume": resume,
                "attachments": attachments,
                "escape_formulas": escape_formulas,
            }
            try:
                with terminal.Bars("Exporting") as bars:
                    report = await redcap_async.export_projects(
                        sessions, directory, progress=bars, **options
                    )
            except ExportIncompleteError as error:
                report = error.report
        _describe(report, directory, as_json=as_json)
        return Code.FAILURE if report.failed else Code.SUCCESS

    advice = f"{directory / 'manifest.json'} lists the finished projects. Add --resume to go on."
    run(work, interrupted=lambda: advice, as_json=as_json)


def _read(path: Path) -> dict[str, tuple[str, str]]:
    try:
        tables = tomllib.loads(path.read_text("utf-8-sig")).get("projects")
    except (OSError, ValueError) as error:
        raise InputError(f"{path} cannot be read as TOML in UTF-8: {error}") from None
    if not tables or not isinstance(tables, dict):
        raise InputError(f"{path} names no projects. {_SHAPE}")
    for name, table in tables.items():
        fits = isinstance(table, dict) and table.keys() == {"url", "token_env"}
        if not fits or not all(isinstance(value, str) for value in table.values()):
            raise InputError(
                f"The project {name!r} has other keys than url and token_env. {_SHAPE}"
            )
    if unset := [t["token_env"] for t in tables.values() if not os.environ.get(t["token_env"])]:
        raise InputError(
            f"Set each of these environment variables to its token: {', '.join(unset)}."
        )
    return {name: (table["url"], os.environ[table["token_env"]]) for name, table in tables.items()}


def _describe(report: ExportReport, directory: Path, *, as_json: bool) -> None:
    failed = {name: in_flags(error) for name, error in report.failed.items()}
    if as_json:
        exported = {name: asdict(download) for name, download in report.exported.items()}
        terminal.print_json({"exported": exported, "failed": failed})
    else:
        if report.exported:
            rows = [
                (n, f"{d.records:,}", f"{d.rows:,}", d.path.name)
                for n, d in report.exported.items()
            ]
            terminal.print_table(("Project", "Records", "Rows", "File"), rows)
        terminal.say(f"Exported {terminal.count(len(report.exported), 'project')} to {directory}.")
    for name, message in failed.items():
        terminal.tell(f"Error: {name}: {message}")
    if failed:
        terminal.tell(
            f"{terminal.count(len(failed), 'project')} failed. --resume tries only those."
        )

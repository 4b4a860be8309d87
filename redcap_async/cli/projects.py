"""redcap-async export-projects"""

from dataclasses import asdict
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import redcap_async
from redcap_async import ExportIncompleteError, ExportReport
from redcap_async.cli import terminal
from redcap_async.cli.flag_names import in_flags
from redcap_async.cli.options import Connection, EscapeFormulas, Json, SelectionFlags, with_groups
from redcap_async.cli.running import Code, run
from redcap_async.errors import InUseError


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
    backup: Annotated[bool, Option("--backup", help="Keep all that `restore` needs.")] = False,
    escape_formulas: EscapeFormulas = False,
    as_json: Json = False,
) -> None:
    """Export many projects at once, each to its own file."""

    async def work() -> Code:
        async with redcap_async.open_projects(projects, **connection.keywords()) as sessions:
            options: dict[str, Any] = {**selection.keywords(), "format": file_format.value}
            options |= {
                "resume": resume,
                "attachments": attachments,
                "backup": backup,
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
        if not report.failed:
            return Code.SUCCESS
        are_in_use = all(isinstance(error, InUseError) for error in report.failed.values())
        return Code.IN_USE if are_in_use else Code.FAILURE

    advice = f"{directory / 'manifest.json'} lists the finished projects. Add --resume to go on."
    run(work, interrupted=lambda: advice, as_json=as_json)


def _describe(report: ExportReport, directory: Path, *, as_json: bool) -> None:
    failed = {name: in_flags(error) for name, error in report.failed.items()}
    if as_json:
        unseen = {"unseen": report.unseen} if report.unseen else {}
        exported = {name: asdict(download) for name, download in report.exported.items()}
        terminal.print_json({"exported": exported, "failed": failed, **unseen})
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

"""redcap-async dictionary, project-xml, report and log"""

import tempfile
from collections.abc import Awaitable, Callable, Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, NoReturn

from typer import Argument, Option

from redcap_async import AsyncRedcap, InputError
from redcap_async.cli import terminal
from redcap_async.cli.export import print_file
from redcap_async.cli.options import Connection, EscapeFormulas, TokenFile, with_groups
from redcap_async.cli.running import Code, run
from redcap_async.dictionary.web_headers import WEB_HEADERS
from redcap_async.files.writers.row_files import write_exact_csv, write_rows

_LOG_COLUMNS = ("timestamp", "username", "action", "details", "record")
Table = Annotated[str, Argument(help=".csv, .json, .jsonl or .xlsx. A dash prints CSV.")]


@with_groups
def dictionary(
    file: Annotated[str, Argument(help="A .csv file. A dash prints it.")],
    *,
    connection: Connection,
    token_file: TokenFile = None,
) -> None:
    """Save the data dictionary, as the CSV that REDCap's web page takes."""

    async def save(redcap: AsyncRedcap, path: Path) -> str:
        if path.suffix.lower() != ".csv":
            raise InputError("REDCap's web page takes a dictionary only as CSV. Name a .csv file.")
        fields: Sequence[Mapping[str, Any]] = await redcap.export_metadata()
        lines = ([str(field.get(name) or "") for name in WEB_HEADERS] for field in fields)
        await write_exact_csv(path, [WEB_HEADERS.values(), *lines])
        return terminal.count(len(fields), "field")

    _save(save, file, connection, token_file)


@with_groups
def project_xml(
    file: Annotated[Path, Argument(help="An .xml file.")],
    *,
    connection: Connection,
    design_only: Annotated[bool, Option("--design-only", help="Leave out the records.")] = False,
    with_files: Annotated[bool, Option("--with-files", help="Include attachments.")] = False,
    token_file: TokenFile = None,
) -> None:
    """Save the whole project as XML, from which REDCap can create a copy."""

    async def save(redcap: AsyncRedcap, path: Path) -> str:
        await redcap.download_project_xml(
            path,
            return_metadata_only=design_only,
            export_files=with_files,
            export_survey_fields=True,
            export_data_access_groups=True,
        )
        return "the design" if design_only else "the design and the records"

    _save(save, str(file), connection, token_file)


@with_groups
def report(
    report_id: Annotated[int, Argument(help="Its number, from REDCap's list of reports.")],
    file: Table,
    *,
    connection: Connection,
    labels: Annotated[bool, Option("--labels", help="Labels in place of codes.")] = False,
    label_headers: Annotated[bool, Option("--label-headers", help="Labels as headers.")] = False,
    escape_formulas: EscapeFormulas = False,
    token_file: TokenFile = None,
) -> None:
    """Save one of the project's reports."""

    async def save(redcap: AsyncRedcap, path: Path) -> str:
        async with redcap.stream_report(
            report_id,
            raw_or_label="label" if labels else "raw",
            raw_or_label_headers="label" if label_headers else "raw",
        ) as rows:
            return terminal.count(await write_rows(path, rows, (), escape=escape_formulas), "row")

    _save(save, file, connection, token_file)


@with_groups
def log(
    file: Table,
    *,
    connection: Connection,
    begin: Annotated[str | None, Option(help="From this day or time, Y-M-D.")] = None,
    end: Annotated[str | None, Option(help="Up to this day or time, Y-M-D.")] = None,
    user: Annotated[str | None, Option(help="Only this user's entries.")] = None,
    record: Annotated[str | None, Option(help="Only this record's entries.")] = None,
    escape_formulas: EscapeFormulas = False,
    token_file: TokenFile = None,
) -> None:
    """Save the project's log. It needs the Logging right."""

    async def save(redcap: AsyncRedcap, path: Path) -> str:
        async with redcap.stream_logging(
            begin_time=begin, end_time=end, user=user, record=record
        ) as rows:
            return terminal.count(
                await write_rows(path, rows, _LOG_COLUMNS, escape=escape_formulas), "row"
            )

    _save(save, file, connection, token_file)


def _save(
    save: Callable[[AsyncRedcap, Path], Awaitable[str]],
    file: str,
    connection: Connection,
    token_file: Path | None,
) -> NoReturn:
    async def work() -> Code:
        async with connection.from_environment(token_file) as redcap:
            if file != "-":
                terminal.say(f"Saved {await save(redcap, Path(file))} to {file}.")
                return Code.SUCCESS
            with tempfile.TemporaryDirectory() as folder:  # so that a pipe gets all of it or none
                await save(redcap, path := Path(folder, "out.csv"))
                print_file(path)
        return Code.SUCCESS

    run(work, interrupted=lambda: "No file was written.")

"""redcap-async import"""

from dataclasses import asdict
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from redcap_async import (
    ApiError,
    AsyncRedcap,
    ImportIncompleteError,
    ImportPreview,
    ImportReport,
    InputError,
    Progress,
)
from redcap_async.cli import dry_run as dry
from redcap_async.cli import rejections, terminal
from redcap_async.cli.flag_names import in_flags
from redcap_async.cli.import_results import describe
from redcap_async.cli.options import Connection, Json, TokenFile, split_names, with_groups
from redcap_async.cli.running import Code, run, stop
from redcap_async.errors import storage_errors
from redcap_async.transport.api import unless_refused


class DateOrder(StrEnum):
    YMD = "YMD"
    DMY = "DMY"
    MDY = "MDY"


@with_groups
def import_file(
    file: Annotated[Path, Argument(help=".csv, .xlsx, .xls, .json, .jsonl, .xml or .parquet.")],
    *,
    connection: Connection,
    dry_run: Annotated[
        bool, Option("--dry-run", help="Show what would change, and write nothing.")
    ] = False,
    changes: Annotated[
        Path | None, Option(help="With --dry-run, write each change to this CSV.")
    ] = None,
    only_changed: Annotated[bool, Option("--only-changed", help="Send only what differs.")] = False,
    read_back: Annotated[
        bool, Option("--read-back", help="Export what was saved, and compare.")
    ] = False,
    overwrite: Annotated[bool, Option("--overwrite", help="Let blanks erase values.")] = False,
    auto_number: Annotated[bool, Option("--auto-number", help="Let REDCap give the ids.")] = False,
    skip_invalid: Annotated[
        bool, Option("--skip-invalid", help="Leave out rejected records, and save the rest.")
    ] = False,
    no_validate: Annotated[bool, Option("--no-validate", help="Leave checks to REDCap.")] = False,
    rejects: Annotated[Path | None, Option(help="Write every rejection to this CSV.")] = None,
    checkpoint: Annotated[Path | None, Option(help="A file that lets this run resume.")] = None,
    encoding: Annotated[str | None, Option(help="A legacy code page, such as cp1252.")] = None,
    date_format: Annotated[
        DateOrder, Option(case_sensitive=False, help="The order of dates like 01/02/2024.")
    ] = DateOrder.YMD,
    sheet: Annotated[str | None, Option(help="The workbook's sheet, by name.")] = None,
    eav: Annotated[bool, Option("--eav", help="The file has one row for each value.")] = False,
    labels: Annotated[bool, Option("--labels", help="The file has labels, not codes.")] = False,
    na_values: Annotated[
        list[str] | None, Option(help="Text that means a blank; repeat it, or use commas.")
    ] = None,
    ignore_columns: Annotated[
        list[str] | None, Option(help="Columns to leave out; repeat it, or use commas.")
    ] = None,
    token_file: TokenFile = None,
    as_json: Json = False,
) -> None:
    """Validate a file of records, and import it."""
    reading: dict[str, Any] = {
        "overwrite": overwrite,
        "encoding": encoding,
        "date_format": date_format.value,
        "sheet": sheet,
        "record_type": "eav" if eav else "flat",
        "raw_or_label": "label" if labels else "raw",
        "na_values": split_names(na_values),
        # Also whole, since a label may hold a comma.
        "ignore_columns": [
            *(ignore_columns or ()),
            *filter(str.strip, split_names(ignore_columns) or ()),
        ],
    }
    reading["validate"] = not no_validate
    saved = 0
    preview: ImportPreview | None = None

    async def attempt(redcap: AsyncRedcap) -> ImportReport:
        nonlocal preview
        if dry_run:
            if preview := await dry.compared(redcap, file, reading, auto_number=auto_number):
                return ImportReport(
                    rejected=preview.rejected, ignored_columns=preview.ignored_columns
                )
            return await redcap._check_records(file, **reading)
        with terminal.Bars("Importing") as bars:

            def progress(now: Progress) -> None:
                nonlocal saved
                saved = now.done
                bars(now)

            return await redcap.import_records(
                file,
                force_auto_number=auto_number,
                only_changed=only_changed,
                read_back=read_back,
                on_invalid="skip" if skip_invalid else "raise",
                checkpoint=checkpoint,
                progress=progress,
                **reading,
            )

    async def work() -> Code:
        if changes and not (dry_run or read_back):
            raise InputError("--changes needs --dry-run, or --read-back for what it finds.")
        _check_paths(file, checkpoint, {"--rejects": rejects, "--changes": changes})
        if changes:
            with storage_errors(changes):
                changes.unlink(missing_ok=True)  # an earlier run's must not pass for this one's
        cause, skipping_helps, noted = None, False, _size_of(checkpoint)
        async with connection.from_environment(token_file) as redcap:
            project = await _name_of(redcap)
            if project and not as_json:
                terminal.say(project)
            try:
                report = await attempt(redcap)
            except ImportIncompleteError as error:
                report, cause = error.report, error.__cause__
                skipping_helps = error._skipping_helps
            except InputError as error:
                if not str(error).startswith(f"{file.name}: "):
                    raise
                stop(f"Error: {error} This run saved nothing.", Code.REJECTED, as_json=as_json)
        failure = None if type(cause) is ApiError and report.rejected else cause
        if changes and (preview or not dry_run):
            await dry.write(changes, preview.changed if preview else report.mismatched)
        if as_json:
            problem: dict[str, object] = {"error": in_flags(failure)} if failure else {}
            shown = asdict(report) | {"project": project}
            # Only how many: the values that REDCap holds do not belong in a log.
            shown["mismatched"] = len(report.mismatched)
            if preview:
                shown |= {
                    "preview": dry.counts(preview),
                    "unreadable_columns": preview.unreadable_columns,
                }
            terminal.print_json({"count": report.count, **shown, **problem})
        else:
            if preview:
                dry.show(preview, changes)
            describe(
                report,
                dry_run=dry_run,
                erases=bool(preview and preview.erased),
                # A checkpoint notes each batch, so if it has not grown, nothing was sent.
                was_finished=bool(report.count and checkpoint and _size_of(checkpoint) == noted),
                advice=correction_advice(report, skipping_helps=skipping_helps),
                rejects=rejects,
            )
        if failure:
            terminal.tell(f"Error: {in_flags(failure)} {resume_advice()}")
        if rejects:
            await rejections.write(rejects, report.rejected)
        if failure or report.unknown or report.mismatched or (changes and dry_run and not preview):
            return Code.FAILURE
        return Code.REJECTED if report.rejected else Code.SUCCESS

    def correction_advice(report: ImportReport, *, skipping_helps: bool) -> str | None:
        if not checkpoint and (report.count or report.partial or report.unknown):
            if auto_number:
                return "Running it again would double those, so import only the other rows."
            if not skip_invalid:
                return 'Correct the file. Take out any saved "new" instances, which would double.'
        if skipping_helps and not skip_invalid:
            return "Correct the file, or pass --skip-invalid to save the valid records."
        return "Correct the problems above, and run it again."

    def resume_advice() -> str:
        if checkpoint:
            return "Run the same command again to resume."
        if auto_number:
            return "Running it again would double the saved records; use --checkpoint next time."
        return (
            'Run it again to finish, unless it has "new" instances; --checkpoint lets a run resume.'
        )

    def interrupted() -> str:
        if dry_run:
            return "Nothing was written."
        return (
            f"Saved {terminal.count(saved, 'record')}, and perhaps some in flight. "
            + resume_advice()
        )

    run(work, interrupted=interrupted, as_json=as_json)


async def _name_of(redcap: AsyncRedcap) -> str | None:
    """A token that may only import cannot ask."""
    info = await unless_refused(redcap.export_project_info())
    if not info:
        return None
    return terminal.one_line(f"Project {info.get('project_id')}: {info.get('project_title')}")


def _size_of(path: Path | None) -> int:
    return path.stat().st_size if path and path.is_file() else 0


def _check_paths(file: Path, checkpoint: Path | None, outputs: dict[str, Path | None]) -> None:
    if not file.is_file():
        raise InputError(f"There is no file {file}. Check the path.")
    paths = [path.resolve() for path in (file, checkpoint, *outputs.values()) if path]
    if len(set(paths)) < len(paths):
        raise InputError("The data, --rejects, --changes and --checkpoint must be different files.")
    for flag, path in outputs.items():
        if path and (path.suffix.lower() != ".csv" or not path.parent.is_dir()):
            raise InputError(f"{flag} must name a .csv file in a folder that exists.")

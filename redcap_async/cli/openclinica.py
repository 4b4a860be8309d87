"""redcap-async openclinica export, and openclinica import"""

import hashlib
import re
from collections.abc import AsyncIterator, Awaitable
from enum import StrEnum
from functools import partial
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from redcap_async import (
    AsyncOpenClinica,
    InputError,
    JobIncompleteError,
    OdmItem,
    RedcapError,
    read_records,
)
from redcap_async.cli import terminal
from redcap_async.cli.flag_names import in_flags
from redcap_async.cli.options import EscapeFormulas, Json
from redcap_async.cli.running import Code, run
from redcap_async.errors import some, storage_errors
from redcap_async.files.writers.atomic import drafting
from redcap_async.files.writers.row_files import write_rows
from redcap_async.formats.odm.grids import Grid
from redcap_async.formats.odm.metadata import OdmMetadata
from redcap_async.openclinica import Job, JobLog, ReadOptions

_SHOWN = 20
_FAILURE_COLUMNS = ("ParticipantID", "StudyEventOID", "FormOID", "ItemOID", "Message")
CaFile = Annotated[Path | None, Option(help="Your institution's CA certificates.")]
AllowHttp = Annotated[bool, Option("--allow-http", help="Permit plain http.")]


class Format(StrEnum):
    """The kinds of file that a table is saved as."""

    csv = "csv"
    parquet = "parquet"
    xlsx = "xlsx"


def export(
    directory: Annotated[Path, Argument(help="Where the tables go. It is created if needed.")],
    *,
    study: Annotated[str, Option(envvar="OPENCLINICA_STUDY", help="A study's or site's OID.")],
    kind: Annotated[Format, Option("--format", help="The files' format.")] = Format.csv,
    by_participant: Annotated[
        bool, Option("--by-participant", help="A request for each, from the start.")
    ] = False,
    show_archived: Annotated[
        bool, Option("--show-archived", help="Keep what is deleted or archived, marked.")
    ] = False,
    escape_formulas: EscapeFormulas = False,
    ca_file: CaFile = None,
    allow_http: AllowHttp = False,
    as_json: Json = False,
) -> None:
    """Save a table for each form and each repeating group."""

    async def work() -> Code:
        options: ReadOptions = {"by_participant": by_participant, "show_archived": show_archived}
        async with AsyncOpenClinica.from_env(verify=ca_file or True, allow_http=allow_http) as oc:
            with terminal.Bars("Reading", "participants") as bars:
                design, grids = await oc._grids(study, options, bars)
        if not grids:
            raise InputError("The server shows no form. Check --study, and this user's role in it.")
        paths = {oid: directory / f"{_file_stem(oid)}.{kind}" for oid in grids}
        _keep_full_tables([paths[oid] for oid, grid in grids.items() if not grid.rows])
        with storage_errors(directory):
            directory.mkdir(0o700, parents=True, exist_ok=True)
        saved = {}
        for oid, grid in grids.items():
            await _save(paths[oid], grid, design, escape=escape_formulas)
            saved[str(paths[oid])] = len(grid.rows)
        if as_json:
            terminal.print_json({"rows": saved})
        else:
            terminal.print_table(("File", "Rows"), saved.items())
        return Code.SUCCESS

    run(work, interrupted=lambda: "Some tables may be old. Run it again.", as_json=as_json)


def import_data(
    file: Annotated[Path, Argument(help="A CDISC ODM .xml file.")],
    *,
    study: Annotated[str | None, Option(help="An OID in place of the file's own.")] = None,
    attachments: Annotated[Path | None, Option(help="A ZIP of the files that items name.")] = None,
    ca_file: CaFile = None,
    allow_http: AllowHttp = False,
    as_json: Json = False,
) -> None:
    """Import clinical data, wait for the job, and show what became of it."""

    async def work() -> Code:
        async with AsyncOpenClinica.from_env(verify=ca_file or True, allow_http=allow_http) as oc:
            with terminal.Bars("Submitting", "participants") as bars:
                submission = oc.import_clinical_data(
                    file, study=study, attachments=attachments, progress=bars
                )
                job, error = await _submitted(oc, submission)
            terminal.tell(f"Submitted job {job.id}.")
            try:
                log = await job.wait(timeout=None)
            except RedcapError as stopped:
                log, error = vars(stopped)["log"], f"{error} {stopped}".strip()
        _show(job, log, in_flags(error), as_json=as_json)
        if error:
            return Code.FAILURE
        return Code.REJECTED if log.failed or log.missing else Code.SUCCESS

    advice = "A job that was submitted goes on. See the Bulk Actions Log before you import again."
    run(work, interrupted=lambda: advice, as_json=as_json)


async def _submitted(oc: AsyncOpenClinica, submission: Awaitable[Job]) -> tuple[Job, str]:
    """Return what was submitted, and why the rest was not."""
    try:
        return await submission, ""
    except JobIncompleteError as error:
        return oc.job(error.job_id), str(error)


def _show(job: Job, log: JobLog, error: str, *, as_json: bool) -> None:
    counts = dict.fromkeys(("saved", "unchanged", "skipped"), 0) | log._tally.outcomes
    counts.pop("failed", None)
    missing = [_as_row(item) for item in log.missing]
    if error:
        terminal.tell(f"Error: {error}")
    if as_json:
        result = {**counts, "job": job.id, "failed": log.failed, "missing": missing}
        terminal.print_json(result | {"error": error} if error else result)
        return
    if problems := log.failed + missing:
        rows = [[row.get(name, "") for name in _FAILURE_COLUMNS] for row in problems[:_SHOWN]]
        terminal.print_table(_FAILURE_COLUMNS, rows)
    saved = f"{terminal.count(counts.pop('saved'), 'row')} saved"
    others = [
        f"{count:,} {outcome or 'with no status'}" for outcome, count in counts.items() if count
    ]
    others.append(f"{len(log.failed):,} failed")
    if missing:
        others.append(f"{len(missing):,} missing from the log")
    more = " (--json lists all)" if len(problems) > _SHOWN else ""
    terminal.say(f"{', '.join([saved, *others])}{more}.")


def _as_row(item: OdmItem) -> dict[str, str]:
    """Describe a missing item as the log would have."""
    return {
        "SubjectKey": item.subject,
        "ParticipantID": item.participant_id or item.subject,
        "StudyEventOID": item.event,
        "StudyEventRepeatKey": item.event_repeat or "",
        "FormOID": item.form,
        "ItemGroupOID": item.group,
        "ItemGroupRepeatKey": item.group_repeat or "",
        "ItemOID": item.item,
        "Message": "Not in the log",
    }


def _keep_full_tables(now_empty: list[Path]) -> None:
    """A lost right looks like data that was deleted, and only a person can tell which it is."""
    if full := [path.name for path in now_empty if path.exists() and _has_rows(path)]:
        raise RedcapError(
            f"Nothing was written: the server now gives no rows for {some(full)}, which had some. "
            "Check --study, and this user's role in it. If the rows are truly gone, delete the "
            "old file."
        )


def _has_rows(path: Path) -> bool:
    return next(read_records(path), None) is not None


async def _save(path: Path, grid: Grid, design: OdmMetadata, *, escape: bool) -> None:
    names = grid.names(design)

    async def rows() -> AsyncIterator[dict[str, object]]:
        for row in grid.rows:
            yield {names[column]: value for column, value in row.items()}

    if path.suffix != ".parquet":
        await write_rows(path, rows(), list(names.values()), escape=escape)
        return
    from redcap_async.files.writers.odm_tables import table_of, write_parquet

    async with drafting(path) as draft:
        await draft.run(partial(write_parquet, table_of(grid, design, "text"), draft.file))


def _file_stem(oid: str) -> str:
    """OpenClinica's own OIDs stay as they are. Any other gets a hash, so that none collide."""
    if re.fullmatch(r"[A-Z]+_[A-Z0-9_]{1,100}", oid):
        return oid
    plain = re.sub(r"[^\w-]", "_", oid, flags=re.ASCII)[:60]
    return f"{plain}~{hashlib.sha256(oid.encode()).hexdigest()[:10]}"

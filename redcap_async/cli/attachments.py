"""redcap-async files download, and files upload"""

from collections import Counter
from collections.abc import Awaitable
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from redcap_async import AttachmentReport, AttachmentsIncompleteError, InputError
from redcap_async.cli import terminal
from redcap_async.cli.flag_names import in_flags
from redcap_async.cli.options import (
    Connection,
    Events,
    Fields,
    Json,
    Records,
    TokenFile,
    split_names,
    with_groups,
)
from redcap_async.cli.running import Code, run

_SHOWN = 10
_AGAIN = "Run the same command again to finish."


@with_groups
def download(
    directory: Annotated[Path, Argument(help="Where the files go. It is created if needed.")],
    *,
    connection: Connection,
    records: Records = None,
    fields: Fields = None,
    events: Events = None,
    token_file: TokenFile = None,
    as_json: Json = False,
) -> None:
    """Save every attachment. A second run fetches only what is new."""

    async def work() -> Code:
        bars = terminal.Bars("Downloading", "files")
        async with connection.from_environment(token_file) as redcap:
            call = redcap.download_attachments(
                directory,
                records=split_names(records),
                fields=split_names(fields),
                events=split_names(events),
                progress=bars,
            )
            return await _described(call, bars, "Downloaded", as_json=as_json)

    run(work, interrupted=lambda: _AGAIN, as_json=as_json)


@with_groups
def upload(
    source: Annotated[
        Path, Argument(help="A downloaded folder, or a sheet of record, field, path.")
    ],
    *,
    connection: Connection,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace files that are there.")] = False,
    token_file: TokenFile = None,
    as_json: Json = False,
) -> None:
    """Attach many files to existing records."""

    async def work() -> Code:
        bars = terminal.Bars("Uploading", "files")
        async with connection.from_environment(token_file) as redcap:
            call = redcap.upload_attachments(source, overwrite=overwrite, progress=bars)
            return await _described(call, bars, "Uploaded", as_json=as_json)

    run(work, interrupted=lambda: _AGAIN, as_json=as_json)


async def _described(
    call: Awaitable[AttachmentReport], bars: terminal.Bars, verb: str, *, as_json: bool
) -> Code:
    code = Code.SUCCESS
    try:
        with bars:
            report = await call
    except AttachmentsIncompleteError as error:
        report, code = (
            error.report,
            Code.REJECTED if isinstance(error, InputError) else Code.FAILURE,
        )
    if as_json:
        terminal.print_json(asdict(report))
        return code
    if report.failed:
        rows = [
            (f.record, f.event, f.field, f.instance, f"{f.path or ''} {in_flags(f.reason)}".strip())
            for f in report.failed
        ]
        terminal.print_table(("Record", "Event", "Field", "Instance", "Problem"), rows[:_SHOWN])
        advice = "Correct those, and run it again." if code is Code.REJECTED else _AGAIN
        terminal.say(
            f"\n{len(rows):,} failed{' (--json lists all)' * (len(rows) > _SHOWN)}. {advice}"
        )
    terminal.say(f"{verb} {terminal.count(len(report.saved), 'file')}.")
    for reason, count in Counter(item.reason for item in report.skipped).items():
        terminal.say(f"Skipped {count:,}: {reason}")
    return code

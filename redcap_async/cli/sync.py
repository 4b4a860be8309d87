"""redcap-async sync"""

import os
import re
from dataclasses import asdict
from typing import Annotated

from typer import Argument, Option

from redcap_async import InputError
from redcap_async.cli import terminal
from redcap_async.cli.options import (
    Connection,
    Events,
    Fields,
    Forms,
    Json,
    TokenFile,
    split_names,
    with_groups,
)
from redcap_async.cli.running import Code, run

_FULL = "Load every record again, and allow losing over a fifth of them."
_HELP = "A SQLite file, or a URL with no password. Without it, REDCAP_DATABASE_URL is used."


@with_groups
def sync(
    database: Annotated[str | None, Argument(help=_HELP)] = None,
    *,
    connection: Connection,
    full: Annotated[bool, Option("--full", help=_FULL)] = False,
    forms: Forms = None,
    fields: Fields = None,
    events: Events = None,
    token_file: TokenFile = None,
    as_json: Json = False,
) -> None:
    """Keep a database in step with the project, fetching only what changed.

    It drops the tables, columns and rows that the project or your selection no longer has.
    """

    async def work() -> Code:
        if database and re.search(r"://[^/:]*:.*@|password=", database):
            raise InputError(
                "Other users can see a command's arguments. Put a URL that has a password in "
                "REDCAP_DATABASE_URL, and leave the argument out."
            )
        if not (place := database or os.environ.get("REDCAP_DATABASE_URL")):
            raise InputError("Name a SQLite file, or set REDCAP_DATABASE_URL.")
        async with connection.from_environment(token_file) as redcap:
            with terminal.Bars("Syncing") as bars:
                report = await redcap.sync_records(
                    place,
                    full=full,
                    forms=split_names(forms),
                    fields=split_names(fields),
                    events=split_names(events),
                    progress=bars,
                )
        ids = {"added": report.added, "updated": report.updated, "deleted": report.deleted}
        if as_json:
            terminal.print_json(asdict(report))
        else:
            counts = ", ".join(
                f"{terminal.count(len(records), 'record')} {what}" for what, records in ids.items()
            )
            terminal.say(f"{'Loaded every record' if report.full else 'Synced'}: {counts}.")
            if report.reason:
                terminal.say(f"That is because {report.reason}.")
            if report.misfits:
                terminal.say(f"_redcap_misfits has {terminal.count(report.misfits, 'value')}.")
        return Code.SUCCESS

    run(work, interrupted=lambda: "The database is as it was.", as_json=as_json)

"""redcap-async restore"""

from collections import Counter
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

from typer import Argument

from redcap_async.cli import terminal
from redcap_async.cli.options import Connection, Json, TokenFile, with_groups
from redcap_async.cli.running import Code, run


@with_groups
def restore(
    directory: Annotated[Path, Argument(help="A folder that export-projects --backup wrote.")],
    name: Annotated[str, Argument(help="The project's name in that folder.")],
    *,
    connection: Connection,
    token_file: TokenFile = None,
    as_json: Json = False,
) -> None:
    """Put a backup into a new project that was made from its design XML."""

    async def work() -> Code:
        async with connection.from_environment(token_file) as redcap:
            with terminal.Bars("Restoring", "records or files") as bars:
                report = await redcap.restore_project(directory, name, progress=bars)
        if as_json:
            terminal.print_json(asdict(report))
            return Code.SUCCESS
        records, files = (
            terminal.count(len(report.records), "record"),
            terminal.count(report.files, "file"),
        )
        terminal.say(f"Restored {records} and {files}.")
        if reasons := Counter((item.field, item.reason) for item in report.not_restored):
            terminal.say("\nThese were not restored. --json lists each.")
            rows = [(field, f"{count:,}", reason) for (field, reason), count in reasons.items()]
            terminal.print_table(("Field", "Times", "Reason"), rows)
        return Code.SUCCESS

    run(work, interrupted=lambda: "Run the same command again to finish.", as_json=as_json)

"""redcap-async export"""

import shutil
import sys
import tempfile
from contextlib import ExitStack
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

from typer import Argument

from redcap_async import InputError
from redcap_async.cli import terminal
from redcap_async.cli.options import (
    Connection,
    EscapeFormulas,
    Json,
    SelectionFlags,
    TokenFile,
    with_groups,
)
from redcap_async.cli.running import Code, run

_HELP = ".csv, .json, .jsonl, .xml, .parquet or .xlsx. A dash writes CSV to standard output."


@with_groups
def export(
    file: Annotated[str, Argument(help=_HELP)],
    *,
    selection: SelectionFlags,
    connection: Connection,
    escape_formulas: EscapeFormulas = False,
    token_file: TokenFile = None,
    as_json: Json = False,
) -> None:
    """Export records to a file."""

    async def work() -> Code:
        if file == "-" and as_json:
            raise InputError("The CSV and --json cannot share standard output. Name a file.")
        with ExitStack() as stack:
            path = Path(file)
            if file == "-":  # through a file, so that a pipe gets all of it or none
                path = Path(stack.enter_context(tempfile.TemporaryDirectory())) / "records.csv"
            async with connection.from_environment(token_file) as redcap:
                with terminal.Bars("Exporting") as bars:
                    options = selection.keywords()
                    options["progress"] = bars
                    done = await redcap.download_records(
                        path, escape_formulas=escape_formulas, **options
                    )
            if file == "-":
                print_file(path)
            elif as_json:
                terminal.print_json(asdict(done))
            else:
                size = (
                    f"{terminal.count(done.records, 'record')} ({terminal.count(done.rows, 'row')})"
                )
                terminal.say(f"Exported {size} to {file}.")
        return Code.SUCCESS

    run(
        work,
        interrupted=lambda: "No file was written. Run it again to start over.",
        as_json=as_json,
    )


def print_file(path: Path) -> None:
    if sys.stdout.isatty():
        with path.open(encoding="utf-8") as lines:
            sys.stdout.writelines(map(terminal.clean, lines))
    else:
        with path.open("rb") as content:
            shutil.copyfileobj(content, sys.stdout.buffer)

"""The commands."""

from importlib.metadata import version
from typing import Annotated

import typer

from redcap_async.cli import (
    attachments,
    check,
    demo,
    export,
    importing,
    openclinica,
    project_parts,
    projects,
    restore,
    sandbox,
    sync,
)

app = typer.Typer(
    help="Move data in and out of REDCap. Set REDCAP_URL and REDCAP_TOKEN, then try `check`.",
    epilog=(
        "Exit codes: 0 success, 1 failure, 2 bad usage, 3 rejected data, 4 another run is at work, "
        "130 interrupted."
    ),
    no_args_is_help=True,
    add_completion=False,
    context_settings={"help_option_names": ["-h", "--help"]},
    pretty_exceptions_enable=False,  # they print local variables, and so the token
)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"redcap-async {version('redcap-async')}")
        raise typer.Exit


@app.callback()
def _top(
    _: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    pass


files = typer.Typer(help="Download or upload attachments.", no_args_is_help=True)
files.command("download")(attachments.download)
files.command("upload")(attachments.upload)

studies = typer.Typer(help="Export or import an OpenClinica study.", no_args_is_help=True)
studies.command("export")(openclinica.export)
studies.command("import")(openclinica.import_data)

app.add_typer(files, name="files")
app.add_typer(studies, name="openclinica")
app.command("check")(check.check)
app.command("export")(export.export)
app.command("import")(importing.import_file)
app.command("sync")(sync.sync)
app.command("dictionary")(project_parts.dictionary)
app.command("project-xml")(project_parts.project_xml)
app.command("report")(project_parts.report)
app.command("log")(project_parts.log)
app.command("export-projects")(projects.export_projects)
app.command("restore")(restore.restore)
app.command("sandbox")(sandbox.sandbox)
app.command("demo")(demo.demo)

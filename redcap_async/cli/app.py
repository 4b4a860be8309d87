"""The commands."""

from importlib.metadata import version
from typing import Annotated, Any

import typer
from typer.core import TyperCommand, TyperGroup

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


class _BareFlags:
    """Shows no value after a flag that takes none, where typer would show `<bool>`."""

    def get_params(self, ctx: Any) -> Any:
        params = super().get_params(ctx)  # type: ignore[misc]
        for param in params:
            if getattr(param, "is_flag", False):
                param.metavar = ""
        return params


class _Command(_BareFlags, TyperCommand):
    """A command of ours."""


class _Group(_BareFlags, TyperGroup):
    """A group of our commands."""


app = typer.Typer(
    cls=_Group,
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


files = typer.Typer(cls=_Group, help="Download or upload attachments.", no_args_is_help=True)
files.command("download", cls=_Command)(attachments.download)
files.command("upload", cls=_Command)(attachments.upload)

studies = typer.Typer(
    cls=_Group, help="Export or import an OpenClinica study.", no_args_is_help=True
)
studies.command("export", cls=_Command)(openclinica.export)
studies.command("import", cls=_Command)(openclinica.import_data)

app.add_typer(files, name="files")
app.add_typer(studies, name="openclinica")
app.command("check", cls=_Command)(check.check)
app.command("export", cls=_Command)(export.export)
app.command("import", cls=_Command)(importing.import_file)
app.command("sync", cls=_Command)(sync.sync)
app.command("dictionary", cls=_Command)(project_parts.dictionary)
app.command("project-xml", cls=_Command)(project_parts.project_xml)
app.command("report", cls=_Command)(project_parts.report)
app.command("log", cls=_Command)(project_parts.log)
app.command("export-projects", cls=_Command)(projects.export_projects)
app.command("restore", cls=_Command)(restore.restore)
app.command("sandbox", cls=_Command)(sandbox.sandbox)
app.command("demo", cls=_Command)(demo.demo)

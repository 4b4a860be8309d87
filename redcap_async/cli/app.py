"""The commands."""

import typer

from redcap_async.cli import check, demo, export, load, projects, sandbox

app = typer.Typer(
    help="Move data in and out of REDCap. Set REDCAP_URL and REDCAP_TOKEN, then try `check`.",
    epilog="Exit codes: 0 success, 1 failure, 2 bad usage, 3 rejected data, 130 interrupted.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,  # they print local variables, and so the token
)
app.command("check")(check.check)
app.command("export")(export.export)
app.command("import")(load.load)
app.command("export-projects")(projects.export_projects)
app.command("sandbox")(sandbox.sandbox)
app.command("demo")(demo.demo)

"""Makes docs/command.svg by running the command against a sandbox."""

import os
import pty
import shlex
import subprocess
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

from rich.console import CONSOLE_SVG_FORMAT, Console
from rich.text import Text

from redcap_async.testing import Sandbox

COMMANDS = [
    "redcap-async import visits.csv --dry-run",
    "redcap-async import visits.csv --read-back",
    "redcap-async export-projects projects.toml nightly --format parquet",
]
PICTURE = Path(__file__).parents[1] / "docs" / "command.svg"
WIDTH = 88


def prepare(sandbox, url, folder):
    """Writes the files that the commands read, and returns their variables."""
    rows = [f"{n},baseline_arm_1,{60 + n % 300 / 10},{55 + n % 40}\n" for n in range(3, 5001)]
    header = "study_id,redcap_event_name,weight,pulse\n"
    edits = "1,baseline_arm_1,61.5,72\n2,baseline_arm_1,82.5,80\n"
    (folder / "visits.csv").write_text(header + edits + "".join(rows))
    tokens = {name: sandbox.add_project() for name in ("cardiac", "renal", "stroke")}
    (folder / "projects.toml").write_text(
        "".join(f'[projects.{name}]\nurl = "{url}"\ntoken_env = "{name}"\n' for name in tokens)
    )
    return tokens | {"REDCAP_URL": url, "REDCAP_TOKEN": tokens["cardiac"]}


def output_of(command, folder, variables):
    """As a terminal shows it at the end, when the progress bars have gone."""
    screen, terminal = pty.openpty()
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    own = {"PATH": path, "COLUMNS": str(WIDTH), "TERM": "xterm", "XDG_CACHE_HOME": str(folder)}
    subprocess.run(
        shlex.split(command),
        cwd=folder,
        env=os.environ | variables | own,
        stdout=terminal,
        check=True,
    )
    os.close(terminal)
    shown = b""
    with open(screen, "rb", buffering=0) as file, suppress(OSError):  # how Linux ends a terminal
        while piece := file.read(4096):
            shown += piece
    return Text.from_ansi(shown.decode().replace("\r\n", "\n").rstrip())


def main():
    sandbox, console = Sandbox(), Console(record=True, width=WIDTH)
    with sandbox.serve() as url, tempfile.TemporaryDirectory() as folder:
        variables = prepare(sandbox, url, Path(folder))
        for command in COMMANDS:
            console.print(Text(f"$ {command}", style="bold green"))
            console.print(output_of(command, Path(folder), variables), end="\n\n")
    # Rich's own template fetches a font from another host.
    start, end = (CONSOLE_SVG_FORMAT.index(mark) for mark in ("@font-face", ".{unique_id}-matrix"))
    template = CONSOLE_SVG_FORMAT[:start] + CONSOLE_SVG_FORMAT[end:]
    console.save_svg(str(PICTURE), title="On the sandbox", code_format=template)


if __name__ == "__main__":
    main()

"""redcap-async sandbox"""

import asyncio
import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from redcap_async.cli import terminal
from redcap_async.cli.options import Json
from redcap_async.cli.running import Code, run


def sandbox(
    project: Annotated[
        Path | None, Argument(help="A REDCap project XML. The default is a small demo study.")
    ] = None,
    port: Annotated[int, Option(help="The default is any free port.")] = 0,
    as_json: Json = False,
) -> None:
    """Serve a REDCap sandbox on loopback, and print its URL and token."""

    async def work() -> Code:
        from redcap_async.testing import Sandbox

        server = Sandbox()
        token = server.add_project(project)
        with server.serve(port) as url:
            if as_json:
                terminal.print_json({"url": url, "token": token, "super_token": server.super_token})
            else:
                terminal.say(settings(url, token, sys.platform))
            sys.stdout.flush()
            terminal.tell("Paste those two lines into another terminal. Ctrl-C stops the sandbox.")
            await asyncio.Event().wait()
        return Code.SUCCESS

    run(work, interrupted=lambda: "The sandbox has stopped, and its data is gone.")


def settings(url: str, token: str, platform: str) -> str:
    """For PowerShell on Windows, and for a POSIX shell elsewhere."""
    line = '$env:{} = "{}"' if platform == "win32" else "export {}={}"
    return "\n".join([line.format("REDCAP_URL", url), line.format("REDCAP_TOKEN", token)])

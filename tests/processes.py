"""Runs Python in a process of its own, without paying each time to import the big libraries.

Where it can, each is a fork of one process that has imported them, and has done nothing else.
"""

import multiprocessing
import os
import runpy
import signal
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

_CAN_FORK = "forkserver" in multiprocessing.get_all_start_methods()
_CONTEXT = multiprocessing.get_context("forkserver" if _CAN_FORK else "spawn")
if _CAN_FORK:
    _LIBRARIES = ["httpcore", "pandas", "pyarrow.parquet", "sqlalchemy", "typer", "xlsxwriter"]
    _CONTEXT.set_forkserver_preload([__name__, "redcap_async.testing", *_LIBRARIES])


class Ended(NamedTuple):
    code: int
    out: str
    err: str


def python(*arguments, typed="", cwd=".", env=None):
    """Do what `python` does with these arguments, which begin with -m or -c."""
    # On Windows, a program that the process started may still have its streams open.
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        streams = [Path(folder, name) for name in ("in", "out", "err")]
        streams[0].write_text(typed, encoding="utf-8")
        environment = os.environ | {"PYTHONIOENCODING": "utf-8"} | (env or {})
        settings = list(map(str, arguments)), streams, Path(cwd).resolve(), environment
        process = _CONTEXT.Process(target=_run, args=settings)
        process.start()
        try:
            process.join()
        finally:
            process.kill()
        return Ended(
            process.exitcode, *(path.read_text("utf-8", "replace") for path in streams[1:])
        )


def command(*arguments, **options):
    return python("-c", "from redcap_async.cli import main; main()", *arguments, **options)


def heed_ctrl_c():
    """A shell starts a background job with SIGINT ignored, and its children inherit that."""
    signal.signal(signal.SIGINT, signal.default_int_handler)


def _run(arguments, streams, cwd, environment):
    os.environ.clear()
    os.environ.update(environment)
    os.chdir(cwd)
    encoding = environment["PYTHONIOENCODING"]
    for number, (name, path) in enumerate(zip(("stdin", "stdout", "stderr"), streams, strict=True)):
        with path.open("wb" if number else "rb") as file:
            os.dup2(file.fileno(), number)
        setattr(sys, name, open(number, "w" if number else "r", encoding=encoding, closefd=False))  # noqa: SIM115
    kind, what, *rest = arguments
    sys.argv = ["redcap-async", *rest]
    if kind == "-m":
        runpy.run_module(what, run_name="__main__")
    else:
        exec(what, {"__name__": "__main__"})

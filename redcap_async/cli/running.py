"""Runs a command's work, and turns whatever stops it into a sentence and an exit code."""

import asyncio
import warnings
from collections.abc import Callable, Coroutine
from enum import IntEnum
from typing import Any, NoReturn

import typer

from redcap_async import InputError, MissingExtraError, RedcapError
from redcap_async.cli import terminal
from redcap_async.cli.flag_names import in_flags
from redcap_async.errors import InUseError


class Code(IntEnum):
    """The exit codes. Scripts rely on them, so each keeps its meaning."""

    SUCCESS = 0
    FAILURE = 1
    USAGE = 2
    REJECTED = 3
    IN_USE = 4
    INTERRUPTED = 130


def stop(message: object, code: Code, *, as_json: bool = False) -> NoReturn:
    terminal.tell(in_flags(message))
    if as_json:
        terminal.print_json({"error": in_flags(message)})
    raise typer.Exit(code)


def run(
    work: Callable[[], Coroutine[Any, Any, Code]],
    *,
    interrupted: Callable[[], str],
    as_json: bool = False,
) -> NoReturn:
    warnings.showwarning = lambda message, *_, **__: terminal.warn(in_flags(message))
    try:
        code = asyncio.run(work())
    except KeyboardInterrupt:
        stop(f"Interrupted. {interrupted()}", Code.INTERRUPTED, as_json=as_json)
    except InUseError as error:
        stop(f"Error: {error}", Code.IN_USE, as_json=as_json)
    except (InputError, MissingExtraError) as error:
        stop(f"Error: {error}", Code.USAGE, as_json=as_json)
    except RedcapError as error:
        stop(f"Error: {error}", Code.FAILURE, as_json=as_json)
    except (typer.Exit, BrokenPipeError):
        raise
    except Exception as error:
        stop(f"Unexpected {type(error).__name__}: {error}", Code.FAILURE, as_json=as_json)
    raise typer.Exit(code)

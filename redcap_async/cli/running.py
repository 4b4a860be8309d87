"""Runs a command's work, and turns whatever stops it into a sentence and an exit code."""

import asyncio
import re
import warnings
from collections.abc import Callable, Coroutine
from enum import IntEnum
from typing import Any, NoReturn

import typer

from redcap_async import InputError, MissingExtraError, RedcapError
from redcap_async.cli import terminal


class Code(IntEnum):
    SUCCESS = 0
    FAILURE = 1
    USAGE = 2
    REJECTED = 3
    INTERRUPTED = 130


# The library names its cures as keywords.
_FLAGS = {
    r'\b(encoding|date_format)="([\w-]+)"( or "MDY")?': r"--\1 \2\3",
    r'"MDY"': "MDY",
    r"\b(sheet|records|events|date_begin|date_end)=(?!\S*\w)": r"--\1",
    r"--date_": "--date-",
    r"\bdate_format\b": "--date-format",
    r"\bvalidate=False": "--no-validate",
    r"\ballow_http=True": "--allow-http",
    r"\bescape_formulas=True": "--escape-formulas",
    r"\bverify=": "--ca-file",
    r"\bforce_auto_number\b": "--auto-number",
    r"\bfilter_logic\b": "--filter",
    r"\brequests_per_minute\b": "--requests-per-minute",
    r'\braw_or_label="raw"': "codes",
    r"; error\.report\.missing names them": "",
    # Whatever looks like a token, in case one was given where a name belongs.
    r"\b(?:[0-9A-F]{32}){1,2}\b": "[secret]",
}


def in_flags(message: object) -> str:
    text = str(message)
    for keyword, flag in _FLAGS.items():
        text = re.sub(keyword, flag, text)
    return text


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
    warnings.showwarning = lambda message, *_, **__: terminal.tell(f"Warning: {in_flags(message)}")
    try:
        code = asyncio.run(work())
    except KeyboardInterrupt:
        stop(f"Interrupted. {interrupted()}", Code.INTERRUPTED, as_json=as_json)
    except (InputError, MissingExtraError) as error:
        stop(f"Error: {error}", Code.USAGE, as_json=as_json)
    except RedcapError as error:
        stop(f"Error: {error}", Code.FAILURE, as_json=as_json)
    except (typer.Exit, BrokenPipeError):
        raise
    except Exception as error:
        stop(f"Unexpected {type(error).__name__}: {error}", Code.FAILURE, as_json=as_json)
    raise typer.Exit(code)

"""Everything that is printed. Text from data or servers stays text."""

import json
import re
import time
from collections.abc import Iterable, Sequence
from typing import Self

from rich import progress
from rich.console import Console
from rich.table import Table
from rich.text import Text

from redcap_async import Progress

out = Console(highlight=False, markup=False, emoji=False)
err = Console(highlight=False, markup=False, emoji=False, stderr=True)

_CONTROL = re.compile("[\x00-\x09\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")
_PLAIN_EVERY = 5.0
_warnings: list[str] = []


def clean(text: object) -> str:
    return _CONTROL.sub(lambda match: ascii(match[0])[1:-1], str(text))


def one_line(text: object) -> str:
    return clean(text).replace("\n", "\\n")


def say(text: object) -> None:
    out.print(clean(text), soft_wrap=True)


def tell(text: object) -> None:
    err.print(clean(text), soft_wrap=True)


def warn(text: str) -> None:
    _warnings.append(text)
    tell(f"Warning: {text}")


def has_warned() -> bool:
    return bool(_warnings)


def print_json(result: object) -> None:
    print(json.dumps(result, indent=2, default=str))


def print_table(headers: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    table = Table(box=None, pad_edge=False)
    for header in headers:
        table.add_column(header, overflow="fold")
    for row in rows:
        table.add_row(*(Text(one_line(cell)) for cell in row))
    out.print(table)


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


class Bars:
    """A progress callback: a bar for each running job on a terminal, and plain lines elsewhere."""

    def __init__(self, label: str, unit: str = "records") -> None:
        self._unit = unit
        self._label = label
        self._tasks: dict[str, progress.TaskID] = {}
        self._started: dict[str, float] = {}
        self._printed: dict[str, float] = {}
        self._bars = progress.Progress(
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(bar_width=20),
            progress.TextColumn("{task.fields[status]}", markup=False),
            console=err,
            transient=True,
            redirect_stdout=False,
        )

    def __call__(self, now: Progress) -> None:
        name, clock = one_line(now.project or self._label), time.monotonic()
        if not now.done:
            self._started[name] = clock
        status = _status(now, self._unit, clock - self._started.setdefault(name, clock))
        finished = now.done == now.total
        if not err.is_terminal:
            if finished or clock - self._printed.setdefault(name, clock) >= _PLAIN_EVERY:
                self._printed[name] = clock
                tell(f"{name}: {status}")
            return
        if name not in self._tasks:
            self._tasks[name] = self._bars.add_task(name, total=now.total, status=status)
        self._bars.update(self._tasks[name], completed=now.done, total=now.total, status=status)
        if finished and now.project:
            self._bars.remove_task(self._tasks.pop(name))

    def __enter__(self) -> Self:
        if err.is_terminal:
            self._bars.start()
        return self

    def __exit__(self, *exc_info: object) -> None:
        if err.is_terminal:
            self._bars.stop()


def _status(now: Progress, unit: str, elapsed: float) -> str:
    parts = [f"{now.done:,}" + (f"/{now.total:,}" if now.total is not None else "") + f" {unit}"]
    if now.done and elapsed > 0:
        parts.append(f"{now.done / elapsed:,.0f}/s")
        if now.total and now.total > now.done:
            minutes, seconds = divmod(round((now.total - now.done) * elapsed / now.done), 60)
            parts.append(f"{minutes}:{seconds:02} left")
    if now.retries:
        parts.append(f"{now.retries} {'retry' if now.retries == 1 else 'retries'}")
    if now.waiting:
        parts.append(f"waiting {now.waiting:.0f} s for the rate limit")
    return ", ".join(parts)

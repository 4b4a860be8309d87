"""Rejections, for the screen and for a spreadsheet."""

import re
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from redcap_async import Rejection
from redcap_async.cli import terminal
from redcap_async.cli.flag_names import in_flags
from redcap_async.files.writers.atomic import drafting
from redcap_async.formats.csv import defuse_formulas, write_csv

_SHOWN_CAUSES, _SHOWN_ROWS, _SHOWN_LENGTH = 10, 3, 30


def show(rejected: Sequence[Rejection]) -> None:
    causes: dict[tuple[str, str], list[Rejection]] = {}
    for rejection in rejected:
        cause = re.sub(r"\d+", "", rejection.message)  # duplicates each name another row
        causes.setdefault((rejection.field, cause), []).append(rejection)
    groups = sorted(causes.values(), key=len, reverse=True)
    terminal.print_table(
        ("Field", "Cells", "Rows", "Example", "Problem"), map(_line, groups[:_SHOWN_CAUSES])
    )
    if len(groups) > _SHOWN_CAUSES:
        terminal.say(f"And {terminal.count(len(groups) - _SHOWN_CAUSES, 'other cause')}.")


def _line(group: list[Rejection]) -> tuple[object, ...]:
    first = group[0]
    rows = ", ".join(str(rejection.row or "?") for rejection in group[:_SHOWN_ROWS])
    value = first.value[:_SHOWN_LENGTH] + "..." * (len(first.value) > _SHOWN_LENGTH)
    more = ", ..." * (len(group) > _SHOWN_ROWS)
    return first.field, len(group), rows + more, value, in_flags(first.message)


async def write(path: Path, rejected: Sequence[Rejection]) -> None:
    """Also when there are none, so that an earlier run's file is not taken for this one's."""
    rows = [["row", "record", "field", "value", "message"]]
    rows += [[str(r.row or ""), r.record, r.field, r.value, in_flags(r.message)] for r in rejected]
    await write_for_spreadsheet(path, rows)


async def write_for_spreadsheet(path: Path, rows: Sequence[Sequence[str]]) -> None:
    """All quoted and with a BOM, so that Excel neither splits a cell nor guesses a code page."""
    content = write_csv(map(defuse_formulas, rows), quote_all=True).encode("utf-8-sig", "replace")
    async with drafting(path) as draft:
        await draft.run(partial(draft.file.write, content))

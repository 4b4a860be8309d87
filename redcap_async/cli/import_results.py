"""What an import did, for the screen."""

from pathlib import Path

from redcap_async import ImportReport
from redcap_async.cli import rejections, terminal

_SHOWN_IDS = 20


def describe(
    report: ImportReport,
    *,
    dry_run: bool,
    erases: bool,
    was_finished: bool,
    advice: str | None,
    rejects: Path | None,
) -> None:
    if report.rejected:
        rejections.show(report.rejected)
        problems = terminal.count(len(report.rejected), "problem")
        where = f"All are in {rejects}." if rejects else "--rejects FILE lists them all."
        terminal.say(f"\nFound {problems}. {where}")
    if dry_run:
        _list("Will be left out", report.ignored_columns)
        is_clean = not (report.rejected or erases or terminal.has_warned())
        terminal.say("No problems found. " * is_clean + "Nothing was written.")
        return
    records = terminal.count(report.count, "record")
    line = f"Saved {records}."
    if was_finished:
        rest = "nothing more was sent" if report.rejected else "nothing was left to send"
        line = f"The checkpoint has {records} as saved, and {rest}."
    if report.unchanged:
        line += f" Left {terminal.count(len(report.unchanged), 'unchanged record')} alone."
    if report.mismatched:
        cells = terminal.count(len(report.mismatched), "cell")
        line += f" REDCap does not hold {cells} as sent; --changes FILE lists them."
    if report.rejected and advice:
        line += f" {advice}"
    terminal.say(line)
    for label, ids in {
        "Partly saved": report.partial,
        "May or may not be saved; look in the project before sending again": report.unknown,
        "May be": [
            f"{sent} as {' or '.join(ids)}" for sent, ids in report.candidates.items() if ids
        ],
        "Left out": report.ignored_columns,
        "New ids": [f"{sent} is {new}" for sent, new in report.auto_ids.items()],
    }.items():
        _list(label, ids)


def _list(label: str, names: list[str]) -> None:
    if names:
        more = f", and {len(names) - _SHOWN_IDS:,} more (see --json)" * (len(names) > _SHOWN_IDS)
        terminal.say(f"{label}: {terminal.one_line(', '.join(names[:_SHOWN_IDS]))}{more}.")

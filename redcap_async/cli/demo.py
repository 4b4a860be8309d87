"""redcap-async demo"""

import random
import tempfile
import time
from collections.abc import Iterator, Sequence
from datetime import date, timedelta
from pathlib import Path
from typing import TYPE_CHECKING

from redcap_async import (
    AsyncRedcap,
    MissingExtraError,
    RetryPolicy,
    export_projects,
    read_records,
)
from redcap_async.cli import terminal
from redcap_async.cli.running import Code, run

if TYPE_CHECKING:
    from redcap_async.testing import Sandbox

Rows = Sequence[dict[str, str]]

_RECORDS = 2500
_SITES = {"north": 900, "south": 300, "east": 60, "west": 5}
_NOTES = ("", "", "Feels well.", 'Says "much better",\nsleeps through.', "Café au lait spots; 37°C")


def demo() -> None:
    """Import, export and compare 10,000 rows on a sandbox, survive its faults, and sync."""
    run(_demo, interrupted=lambda: "The demo keeps nothing.")


async def _demo() -> Code:
    from redcap_async.testing import Sandbox

    sandbox = Sandbox()
    quick = RetryPolicy(attempts=10, initial_wait=0.02, max_wait=0.2)
    with sandbox.serve() as url:
        terminal.say(f"A sandbox is serving a longitudinal study at {url}\n")
        token = sandbox.add_project(records=False)
        async with AsyncRedcap(url, token, retry=quick, requests_per_minute=None) as redcap:
            same = await _round_trip(redcap)
            same &= await _under_faults(redcap, sandbox)
            same &= await _sync(redcap, sandbox)
    peak = sandbox.traffic.peak_concurrency
    terminal.say(f"\n{sandbox.traffic.requests} requests in all, up to {peak} at a time.")
    return Code.SUCCESS if same else Code.FAILURE


async def _round_trip(redcap: AsyncRedcap) -> bool:
    rows, start = list(_study(_RECORDS)), time.monotonic()
    with terminal.Bars("Importing") as bars:
        report = await redcap.import_records(rows, batch_size=100, progress=bars)
    terminal.say(
        f"Validated and imported {len(rows):,} rows, {report.count:,} records, {_since(start)}"
    )
    start = time.monotonic()
    with terminal.Bars("Exporting") as bars:
        exported = await redcap.export_records(batch_size=100, progress=bars)
    terminal.say(f"Exported {len(exported):,} rows {_since(start)}")
    return _compare(rows, exported)


async def _under_faults(redcap: AsyncRedcap, sandbox: "Sandbox") -> bool:
    from redcap_async.testing import Faults

    terminal.say(f"\nNow {len(_SITES)} more projects, while one request in five fails.")
    sessions = {name: redcap.with_token(sandbox.add_project(records=False)) for name in _SITES}
    studies = {name: list(_study(size)) for name, size in _SITES.items()}
    sandbox.faults, start = Faults.mixed(0.2, stall_seconds=0.3), time.monotonic()
    for name, rows in studies.items():
        with terminal.Bars(f"Importing {name}") as bars:
            await sessions[name].import_records(rows, batch_size=30, progress=bars)
    with tempfile.TemporaryDirectory() as folder, terminal.Bars("Exporting") as bars:
        report = await export_projects(sessions, folder, batch_size=30, progress=bars)
        exported = [row for done in report.exported.values() for row in read_records(done.path)]
    terminal.say(
        f"Imported them, and exported all at once, through {sandbox.traffic.faults} faults "
        + _since(start)
    )
    return _compare([row for rows in studies.values() for row in rows], exported)


async def _sync(redcap: AsyncRedcap, sandbox: "Sandbox") -> bool:
    from redcap_async.testing import Faults

    sandbox.faults = Faults()
    sandbox.advance_clock(86_400)
    with tempfile.TemporaryDirectory() as folder:
        path, start = Path(folder, "study.sqlite"), time.monotonic()
        try:
            first = await redcap.sync_records(path)
        except MissingExtraError as error:
            terminal.say(f"\nThe demo would now sync to SQLite. {error}")
            return True
        terminal.say(f"\nLoaded {len(first.added):,} records into SQLite {_since(start)}")
        edit = {"redcap_event_name": "baseline_arm_1", "notes": "Edited."}
        await redcap.import_records([{"study_id": record, **edit} for record in "789"])
        await redcap.delete_records("10")
        start = time.monotonic()
        report = await redcap.sync_records(path)
    terminal.say(
        f"Edited 3 records and deleted 1. A sync updated {len(report.updated)} and deleted "
        f"{len(report.deleted)} {_since(start)}"
    )
    return (report.updated, report.deleted, report.full) == (["7", "8", "9"], ["10"], False)


def _compare(sent: Rows, exported: Rows) -> bool:
    pairs = zip(sent, exported, strict=False)
    wrong = sum(back.get(name) != value for row, back in pairs for name, value in row.items())
    cells, missing = sum(map(len, sent)), abs(len(sent) - len(exported))
    terminal.say(
        f"Compared {cells:,} cells: {wrong} differ, and {missing} rows are lost or doubled."
    )
    return not wrong and not missing


def _since(start: float) -> str:
    return f"in {time.monotonic() - start:.1f} s."


def _study(records: int) -> Iterator[dict[str, str]]:
    """Four rows for each record, in the order in which REDCap exports them."""
    dice = random.Random(records)

    def vitals(day: date) -> dict[str, str]:
        return {
            "seen_at": f"{day} {dice.randint(8, 17):02}:{dice.randrange(60):02}",
            "weight": f"{dice.uniform(45, 120):.1f}",
            "pulse": str(dice.randint(50, 110)),
            "notes": dice.choice(_NOTES),
            "vitals_complete": "2",
        }

    for number in range(1, records + 1):
        day = date(2024, 1, 1) + timedelta(dice.randrange(365))
        baseline = {"study_id": str(number), "redcap_event_name": "baseline_arm_1"}
        person = {
            "name": f"Participant {number}",
            "born": str(day - timedelta(dice.randint(7000, 30000))),
            "sex": dice.choice("129"),
            "symptoms___1": dice.choice("01"),
        }
        yield baseline | person | vitals(day)
        yield baseline | {"redcap_event_name": "month_6_arm_1"} | vitals(day + timedelta(180))
        for instance in "12":
            keys = {"redcap_repeat_instrument": "medication", "redcap_repeat_instance": instance}
            drug = dice.choice(("Aspirin", "Metformin", "Ramipril"))
            yield baseline | keys | {"drug": drug, "dose": dice.choice(("2.5", "75", "500"))}

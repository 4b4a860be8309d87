"""Runs redcap-async and PyCap side by side. It needs Linux, a git clone, and about ten minutes."""

import argparse
import os
import platform
import re
import statistics
import time
from importlib.metadata import version
from pathlib import Path

from benchmarks import rows
from benchmarks.intervals import Interval
from benchmarks.sampling import sampler

_MEASURES = {
    "wall": ("wall time", " s"),
    "cpu": ("client CPU", " s"),
    "memory": ("memory", " MB"),
    "capacity": ("workers' time used", "%"),
    "requests": ("requests", ""),
    "each": ("requests for each", ""),
}


def machine():
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text(encoding="utf-8"))
    libraries = ", ".join(
        f"{name} {version(name)}" for name in ("httpx", "orjson", "pyarrow", "pandas", "PyCap")
    )
    return (
        f"{os.cpu_count()} cores ({model[1] if model else platform.machine()}), "
        f"Python {platform.python_version()}, {libraries}."
    )


def cells_of(row, samples):
    label, unit = _MEASURES[row.measure]
    ours, *others = ([result[row.measure] for result in side] for side in samples)
    judged = mine = Interval.of(ours)
    theirs = ratio = ""
    if others:
        pairs = list(zip(ours, others[0], strict=True))
        speed = Interval.of(other / own for own, other in pairs)
        theirs, ratio = Interval.of(others[0]).show(unit), speed.show("x")
        if row.judged == "speed":
            judged, unit = speed, "x"
        elif row.judged == "behind":
            base = statistics.fmean(others[0])
            judged = Interval(*(base / x - base for x in (speed.mean, speed.high, speed.low)))
            unit = f" s behind; it is {judged.show(' s')}"
    target = verdict = ""
    for bound, number in row.target.items():
        target, verdict = f"{bound.replace('_', ' ')} {number}{unit}", judged.verdict(**row.target)
    return row.name, label, mine.show(_MEASURES[row.measure][1]), theirs, ratio, target, verdict


def main():
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    group = parser.add_mutually_exclusive_group()
    group.add_argument("--nightly", action="store_true", help="syncs, attachments and backups")
    group.add_argument("--huge", action="store_true", help="the memory of huge jobs")
    group.add_argument("--against", metavar="COMMIT", help="CPU beside that commit's")
    parser.add_argument("--only", default="", metavar="PATTERN", help="the rows that it matches")
    parser.add_argument("--pairs", type=int, help="in place of each row's own number")
    arguments = parser.parse_args()
    chosen = (
        rows.huge() if arguments.huge else rows.nightly() if arguments.nightly else rows.usual()
    )
    if arguments.against:
        chosen = rows.beside(arguments.against)
    started = time.monotonic()
    print(f"{machine()} Ranges are 95% intervals.\n")
    print("| Job | Measure | Ours | Theirs | Theirs / ours | Target | |\n" + "| --- " * 7 + "|")
    with sampler() as running:
        for row in chosen:
            if re.search(arguments.only, row.name):
                samples = running.alternately(row.runs, arguments.pairs or row.pairs)
                print(f"| {' | '.join(cells_of(row, samples))} |", flush=True)
    print(f"\nThat took {(time.monotonic() - started) / 60:.1f} minutes.")


if __name__ == "__main__":
    main()

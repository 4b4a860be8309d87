"""The figures, as Markdown tables. Each function is one section of docs/performance.md."""

import subprocess
import sys

from benchmarks.bench import RECORDS, SIMULATED, WIDE, Samples, Spec
from benchmarks.jobs import PROJECT_SIZES
from benchmarks.server import WORKERS

LARGE = 10 * RECORDS
# Fewer runs where one takes half a minute and its time is set by the simulated server.
FEW = 3
WALL = {
    "Validated import": ("our_import", "pycap_import", "threaded_import"),
    "Export": ("our_export", "pycap_export", "threaded_export"),
}


def wall_times(bench):
    """Ours, PyCap's, and PyCap's when batched by hand, for each job."""
    return {
        name: [
            result["wall"] for result in bench(*(Spec(job, **SIMULATED) for job in jobs), runs=FEW)
        ]
        for name, jobs in WALL.items()
    }


class Targets(list):
    """The rows of a table of targets."""

    def add(self, measure, ours, theirs, result, target, met):
        self.append((measure, ours, theirs, result, target, "met" if met else "**missed**"))

    def times(self, measure, ours, theirs, target, unit="s"):
        """The ratio is how many times less ours is."""
        ratio = theirs.median / ours.median
        shown = f"{ratio:.2f}x", f"{target:.2g}x"
        self.add(measure, ours.show(unit), theirs.show(unit), *shown, ratio >= target)

    def under(self, measure, samples, unit, limit, digits=0):
        shown = samples.show(unit, digits)
        self.add(measure, shown, "", "", f"under {limit} {unit}", samples.median < limit)

    def markdown(self):
        return markdown(("Measure", "redcap-async", "Compared with", "Ratio", "Target", ""), self)


def targets(bench):
    rows = Targets()
    add, times = rows.add, rows.times
    walls = wall_times(bench)
    times("Wall time, validated import (simulated)", *walls["Validated import"][:2], 5)
    times("Wall time, export (simulated)", *walls["Export"][:2], 3.3)
    used = Samples(100 * RECORDS / 1000 / WORKERS / wall for wall in walls["Export"][0])
    add("Workers' capacity used, export", used.show("%", 1), "", "", "90 %", used.median >= 90)
    plain, validated, theirs = bench(*map(Spec, ("our_plain_import", "our_import", "pycap_import")))
    times("Client CPU, import", plain["cpu"], theirs["cpu"], 7)
    times("Client CPU, validated import", validated["cpu"], theirs["cpu"], 5)
    ours, their_export = bench(Spec("our_export"), Spec("pycap_export"))
    times("Client CPU, export to rows", ours["cpu"], their_export["cpu"], 1)
    for name, job, rival in (
        ("export", "our_stream", their_export),
        ("import", "our_stream_import", theirs),
    ):
        small, large = bench(Spec(job), Spec(job, LARGE), runs=FEW)
        for records, result, other in (
            (RECORDS, small, rival["memory"].show("MB", 0)),
            (LARGE, large, ""),
        ):
            memory = result["memory"]
            measure = f"Memory, streamed {name} of {records:,}"
            add(measure, memory.show("MB", 0), other, "", "under 100 MB", max(memory) < 100)
        ratio = large["wall"].median / small["wall"].median
        shown = f"{large['wall'].show('s')} against {small['wall'].show('s')}"
        add(
            f"Time at ten times the records, {name}",
            shown,
            "",
            f"{ratio:.1f}x",
            "at most 11x",
            ratio <= 11,
        )
    for name, job in (
        ("export", "our_export"),
        ("import", "our_import"),
    ):
        lag = bench(Spec(job, lag=True), runs=FEW)[0]["lag"]
        add(
            f"Event-loop lag p99, {name}", lag.show("ms", 1), "", "", "under 20 ms", lag.median < 20
        )
    ours, theirs = bench(
        Spec("our_projects", **SIMULATED), Spec("pycap_projects", **SIMULATED), runs=FEW
    )
    times(f"Wall time, {len(PROJECT_SIZES)} projects (simulated)", ours["wall"], theirs["wall"], 3)
    for name, job in (
        ("500 MB attachment, down and up", "attachment"),
        ("500 MB ODM, streamed", "odm_stream"),
    ):
        memory = bench(Spec(job), runs=1)[0]["memory"]
        add(f"Memory, {name}", memory.show("MB", 0), "", "", "under 100 MB", max(memory) < 100)
    return rows.markdown()


def others(bench):
    def cost(result):
        return f"{result['cpu'].show('s')} of CPU, {result['memory'].median:,.0f} MB"

    rows = [
        (
            f"Wall time, {name.lower()}; PyCap by hand on 4 threads",
            ours.show("s"),
            threads.show("s"),
        )
        for name, (ours, _, threads) in wall_times(bench).items()
    ]
    for name, specs in {
        "Export, 1,000 x 3,000": (Spec("our_export", **WIDE), Spec("pycap_export", **WIDE)),
        "Validated import, 1,000 x 3,000": (
            Spec("our_import", **WIDE),
            Spec("pycap_import", **WIDE),
        ),
    }.items():
        rows.append((name, *map(cost, bench(*specs, runs=FEW))))
    for name, spec in {
        "Validated import of a workbook, 5,000": Spec("our_workbook_import", 5_000),
    }.items():
        rows.append((name, cost(bench(spec, runs=1)[0]), ""))
    for name, job in (("CSV parsing", "parse_csv"), ("ODM parsing", "parse_odm")):
        rows.append((name, bench(Spec(job), runs=FEW)[0]["speed"].show("MB/s", 0), ""))
    imports = (
        Samples(import_time(name) for _ in range(bench.runs)) for name in ("redcap_async", "redcap")
    )
    rows.append(("Time to import the package", *(times.show("ms", 0) for times in imports)))
    return markdown(("Measure", "redcap-async", "PyCap 2.7"), rows)


def import_time(module):
    code = f"from time import perf_counter as t; s = t(); import {module}; print(t() - s)"
    return 1000 * float(subprocess.check_output([sys.executable, "-c", code]))


def markdown(headers, rows):
    return "".join(f"| {' | '.join(row)} |\n" for row in (headers, ["---"] * len(headers), *rows))

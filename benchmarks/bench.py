"""Starts the replay server, runs jobs in their own processes, and keeps their samples."""

import json
import statistics
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from dataclasses import astuple, dataclass
from pathlib import Path

import orjson

from benchmarks import study

RECORDS, COLUMNS = 20_000, 200
WIDE = {"records": 1_000, "columns": 3_000}
MANY_FIELDS = {"records": 250, "columns": 2_000}
SIMULATED = {"microseconds": 1000}
NETWORK = {"round_trip": 50}


class Samples(list):
    @property
    def median(self):
        return statistics.median(self)

    def show(self, unit, digits=2):
        """The median, then the least and the most."""
        low, middle, high = (f"{x:,.{digits}f}" for x in (min(self), self.median, max(self)))
        return f"{middle} {unit} ({low} to {high})" if len(self) > 1 else f"{middle} {unit}"


@dataclass(frozen=True)
class Spec:
    job: str
    records: int = RECORDS
    columns: int = COLUMNS
    microseconds: int = 0
    lag: bool = False
    round_trip: int = 0


class Bench:
    def __init__(self, folder, url, runs):
        self.runs = runs
        self._place = [str(folder), url]
        self._results = {}

    def once(self, spec, root=None):
        """Run a job in a process of its own, with the package that is in `root` if one is given."""
        argument = json.dumps([spec.job, *self._place, *astuple(spec)[1:]])
        command = [sys.executable, "-m", "benchmarks.job_runner", argument]
        return json.loads(subprocess.check_output(command, cwd=root))

    def __call__(self, *specs, runs=None):
        """Each spec's samples by measure. They take turns, so that all meet the same noise."""
        for turn in range(min(runs or self.runs, self.runs)):
            for spec in specs:
                if len(results := self._results.setdefault(spec, [])) == turn:
                    print(f"Run {turn + 1} of {spec}", file=sys.stderr)
                    results.append(self.once(spec))
        done = [self._results[spec] for spec in specs]
        return [{key: Samples(r[key] for r in results) for key in results[0]} for results in done]


@contextmanager
def started(runs):
    with tempfile.TemporaryDirectory() as folder:
        for records, columns in ((RECORDS, COLUMNS), WIDE.values(), MANY_FIELDS.values()):
            lines = (orjson.dumps(row) + b"\n" for row in study.rows(records, columns))
            Path(folder, f"{columns}.jsonl").write_bytes(b"".join(lines))
        command = [sys.executable, "-m", "benchmarks.server", folder]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
            try:
                yield Bench(folder, server.stdout.readline().strip(), runs)
            finally:
                server.kill()

"""Starts the server and the forkers, and runs jobs in alternating pairs."""

import json
import subprocess
import sys
import tempfile
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from benchmarks.study import Study

ROOT = Path(__file__).parents[1]


class Run(NamedTuple):
    """A job on a study. With a commit, it uses that commit's package."""

    job: str
    study: Study
    commit: str | None = None
    is_warm: bool = False
    """Whether the process first does the job on a tiny project, so that little is left to load."""


class Sampler:
    """Owns the processes, and the samples so far, so that no run is repeated for a second row."""

    def __init__(self, stack):
        self._stack = stack
        self._folder = stack.enter_context(tempfile.TemporaryDirectory())
        self._url = self._start("benchmarks.server", ROOT).stdout.readline().strip()
        self._forkers = {}
        self._checked = set()
        self._samples = {}

    def alternately(self, runs, count):
        """Return each run's samples. They take turns to go first, so all meet the same noise."""
        if (runs, count) not in self._samples:
            samples = {run: [] for run in runs}
            for run in runs if count > 1 else ():
                self._check(run)
            for turn in range(count):
                for run in reversed(runs) if turn % 2 else runs:
                    samples[run].append(self._once(run, checks=count == 1))
            self._samples[runs, count] = list(samples.values())
        return self._samples[runs, count]

    def _check(self, run):
        """Run it once, unmeasured and at once. That also has the server prepare its replies."""
        run = run._replace(study=replace(run.study, request_ms=0, cell_us=0), is_warm=False)
        if run not in self._checked:
            self._checked.add(run)
            self._once(run, checks=True)

    def _once(self, run, *, checks):
        forker = self._forker(run.commit)
        print(
            json.dumps([run.job, run.study.token, checks, run.is_warm]),
            file=forker.stdin,
            flush=True,
        )
        return json.loads(forker.stdout.readline()) or sys.exit(f"{run.job} failed.")

    def _forker(self, commit):
        if commit not in self._forkers:
            root = self._checkout(commit) if commit else ROOT
            # An installed package is compiled, so compiling it is no cost of a job's.
            subprocess.run([sys.executable, "-m", "compileall", "-q", "redcap_async"], cwd=root)
            self._forkers[commit] = self._start("benchmarks.forker", root, self._url)
        return self._forkers[commit]

    def _checkout(self, commit):
        """Put that commit's package beside today's benchmarks, so that both do the same jobs."""
        root = Path(tempfile.mkdtemp(dir=self._folder))
        archive = subprocess.check_output(["git", "archive", commit, "redcap_async"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", root], input=archive, check=True)
        (root / "benchmarks").symlink_to(ROOT / "benchmarks")
        return root

    def _start(self, module, root, *arguments):
        command = [sys.executable, "-m", module, self._folder, *arguments]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        process = self._stack.enter_context(subprocess.Popen(command, cwd=root, text=True, **pipes))
        self._stack.callback(process.kill)
        return process


@contextmanager
def sampler():
    with ExitStack() as stack:
        yield Sampler(stack)

"""What one measurement is given: the server, the study, and the clocks."""

import asyncio
import csv
import gc
import re
import tempfile
import time
from contextlib import contextmanager
from dataclasses import replace
from itertools import chain
from pathlib import Path
from urllib.parse import urlencode
from urllib.request import ProxyHandler, build_opener

import orjson
from redcap import Project

import redcap_async as ra
from benchmarks import study


class Job:
    """One run of one job, in a process that ends with it.

    A job checks its result after the clock has stopped, and only if `checks` says so.
    """

    def __init__(self, folder, url, project, *, checks):
        self.study = project
        self.checks = checks
        self.result = {}
        self._folder, self._url = Path(folder), url
        self._lines = project.lines(folder)
        self._scratch = tempfile.TemporaryDirectory(dir=folder)
        self.scratch = Path(self._scratch.name)

    def close(self):
        self._scratch.cleanup()
        self.ask("forget")

    def rows(self, records=None):
        numbers = range(1, (records or self.study.records) + 1)
        return (orjson.loads(study.renumbered(self._lines, number)) for number in numbers)

    def tidy_rows(self):
        return (row | {"note": row["note"].replace("\n", " ")} for row in self.rows())

    def kept(self, name, write):
        """Return a file of this study that is written once, for all runs."""
        path = self._folder / f"{self.study.records}x{self.study.columns}-{name}"
        if not path.exists():
            write(path)
        return path

    def csv_file(self, rows):
        def write(path):
            with path.open("w", encoding="utf-8", newline="") as file:
                csv.writer(file).writerows(chain([next(rows())], map(dict.values, rows())))

        return self.kept(f"{rows.__name__}.csv", write)

    @contextmanager
    def timed(self):
        self.ask("traffic")
        gc.collect()
        Path("/proc/self/clear_refs").write_text("5", encoding="utf-8")  # This resets the peak.
        idle, cpu, wall = _megabytes("VmRSS"), time.process_time(), time.perf_counter()
        yield
        self.result = {"wall": time.perf_counter() - wall, "cpu": time.process_time() - cpu}
        self.result["memory"] = _megabytes("VmHWM") - idle
        self.result |= orjson.loads(self.ask("traffic"))
        self.result["capacity"] = 100 * self.result.get("busy", 0) / self.result["wall"]

    def ours(self, work, options=None, **changes):
        """Time it with default settings, from making the session to closing it."""
        results = []

        async def main():
            token = replace(self.study, **changes).token
            async with ra.AsyncRedcap(self._url, token, **options or {}) as redcap:
                results.append(await work(redcap))  # If returned, asyncio would take its repr.

        with self.timed():
            asyncio.run(main())
        return results[0]

    def pycap(self, **changes):
        return Project(self._url, replace(self.study, **changes).token)

    def ask(self, content):
        """This avoids httpx, so that what it loads late is still counted."""
        form = urlencode({"token": study.Study().token, "content": content}).encode()
        with build_opener(ProxyHandler({})).open(self._url, form) as reply:
            return reply.read().decode()

    def check_export(self, rows):
        if self.checks:
            assert str(study.Digest(rows)) == str(study.Digest(self.rows())), "the export differs"

    def check_import(self, rows, content="received"):
        if self.checks:
            assert self.ask(content) == study.stored_digest(rows), "the server got other data"


def _megabytes(name):
    status = Path("/proc/self/status").read_text(encoding="utf-8")
    return int(re.search(rf"{name}:\s+(\d+)", status)[1]) * 1024 / 1e6

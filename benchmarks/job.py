"""What one measurement is given: the server, the study, and the clocks."""

import asyncio
import csv
import gc
import re
import time
from contextlib import contextmanager
from itertools import chain
from pathlib import Path

import httpcore  # noqa: F401  (httpx loads it late, and libraries load before the clock starts)
import httpx
import opentelemetry.metrics
import opentelemetry.trace  # noqa: F401
import orjson

import redcap_async as ra
from benchmarks import server, study


def megabytes(name):
    return (
        int(re.search(rf"{name}:\s+(\d+)", Path("/proc/self/status").read_text())[1]) * 1024 / 1e6
    )


class Job:
    def __init__(self, folder, url, records, columns, microseconds, watch_lag, round_trip):
        self.folder, self.url = Path(folder), url
        self.records, self.columns = records, columns
        self._speed = microseconds, round_trip
        self.token = self.token_for(records)
        self.result = {}
        self._watch_lag = watch_lag
        self._lags = []
        if columns != study.FILES_ONLY:
            self._lines = (self.folder / f"{columns}.jsonl").read_bytes().splitlines()

    def token_for(self, records):
        return server.token(records, self.columns, *self._speed)

    def csv_file(self):
        path = self.folder / f"{self.records}x{self.columns}.csv"
        if not path.exists():
            with path.open("w", encoding="utf-8", newline="") as file:
                csv.writer(file).writerows(
                    chain([next(self.rows())], map(dict.values, self.rows()))
                )
        return path

    def rows(self, records=None):
        return map(orjson.loads, study.stretched(self._lines, records or self.records))

    @contextmanager
    def timed(self):
        self.ask("traffic")
        gc.collect()
        Path("/proc/self/clear_refs").write_text("5")  # resets the peak
        idle, cpu, wall = megabytes("VmRSS"), time.process_time(), time.perf_counter()
        yield
        self.result |= {"wall": time.perf_counter() - wall, "cpu": time.process_time() - cpu}
        self.result["memory"] = megabytes("VmHWM") - idle
        self.result |= {"files": 0} | self.ask("traffic").json()

    def ours(self, work):
        """With default settings, from making the session to closing it."""

        async def tick():
            while True:
                due = time.perf_counter() + 0.001
                await asyncio.sleep(0.001)
                self._lags.append(1000 * (time.perf_counter() - due))

        async def main():
            ticker = asyncio.create_task(tick()) if self._watch_lag else None
            async with ra.AsyncRedcap(self.url, self.token) as redcap:
                results.append(await work(redcap))  # returned, asyncio would take its repr
            if ticker:
                ticker.cancel()

        results = []
        with self.timed():
            asyncio.run(main())
        if lags := sorted(self._lags):
            self.result |= {"lag": lags[int(len(lags) * 0.99)], "worst_lag": lags[-1]}
        return results[0]

    def pycap(self, records=None):
        from redcap import Project

        return Project(self.url, self.token_for(records or self.records))

    def ask(self, content):
        return httpx.post(self.url, data={"token": self.token, "content": content}, timeout=600)

    def received(self):
        return self.ask("received").text

    def check_export(self, digest):
        assert str(digest) == str(study.Digest(self.rows())), "the export differs from the study"

    def check_import(self):
        assert self.received() == study.stored_digest(self.rows()), "the server got other data"

"""One measurement, in a process of its own. Each job checks its result after the clock stops."""

import asyncio
import csv
import gc
import hashlib
import json
import re
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from itertools import chain
from pathlib import Path

import httpx
import orjson

import redcap_async as ra
from benchmarks import large, server, study
from redcap_async.formats.base import parse
from redcap_async.formats.csv import CsvParser
from redcap_async.formats.odm import OdmWalker

HAND_BATCH = 500
# Thirty projects on one server: mostly small, with a few large ones.
PROJECT_SIZES = [20, 50, 100, 100, 200, 200, 400, 500, 1000, 3000] * 3


def megabytes(name):
    return (
        int(re.search(rf"{name}:\s+(\d+)", Path("/proc/self/status").read_text())[1]) * 1024 / 1e6
    )


class Job:
    def __init__(self, folder, url, records, columns, microseconds, watch_lag):
        self.folder, self.url = Path(folder), url
        self.records, self.columns = records, columns
        self.microseconds = microseconds
        self.token = server.token(records, columns, microseconds)
        self.result = {}
        self._watch_lag = watch_lag
        self._lags = []
        self._lines = (self.folder / f"{columns}.jsonl").read_bytes().splitlines()

    def rows(self, records=None):
        return map(orjson.loads, study.stretched(self._lines, records or self.records))

    @contextmanager
    def timed(self):
        gc.collect()
        Path("/proc/self/clear_refs").write_text("5")  # resets the peak
        idle, cpu, wall = megabytes("VmRSS"), time.process_time(), time.perf_counter()
        yield
        self.result |= {"wall": time.perf_counter() - wall, "cpu": time.process_time() - cpu}
        self.result["memory"] = megabytes("VmHWM") - idle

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

        return Project(
            self.url, server.token(records or self.records, self.columns, self.microseconds)
        )

    def received(self):
        return httpx.post(
            self.url, data={"token": self.token, "content": "received"}, timeout=600
        ).text

    def check_export(self, digest):
        assert str(digest) == str(study.Digest(self.rows())), "the export differs from the study"

    def check_import(self):
        assert self.received() == study.stored_digest(self.rows()), "the server got other data"


def our_export(job):
    job.check_export(study.Digest(job.ours(lambda redcap: redcap.export_records())))


def our_stream(job):
    async def work(redcap):
        digest = study.Digest()
        async with redcap.stream_records() as rows:
            async for row in rows:
                digest.add(row)
        return digest

    job.check_export(job.ours(work))


def our_import(job, validate=True, source=None):
    rows = source or list(job.rows())
    assert (
        job.ours(lambda redcap: redcap.import_records(rows, validate=validate)).count == job.records
    )
    job.check_import()


def our_plain_import(job):
    our_import(job, validate=False)


def our_stream_import(job):
    our_import(job, source=job.rows())


def our_file_import(job):
    path = job.folder / f"{job.records}.csv"
    if not path.exists():
        with path.open("w", encoding="utf-8", newline="") as file:
            csv.writer(file).writerows(chain([next(job.rows())], map(dict.values, job.rows())))
    our_import(job, source=path)


def our_workbook_import(job):
    import pandas as pd

    path = job.folder / f"{job.records}.xlsx"
    if not path.exists():
        pd.DataFrame(job.rows()).replace("", None).to_excel(path, index=False, engine="xlsxwriter")
    our_import(job, source=path)


def our_table(job):
    import redcap_async.files.writers.tables  # noqa: F401

    check_frame(job, job.ours(lambda redcap: redcap.export_table()).to_pandas())


def our_parquet(job):
    import pyarrow.parquet as pq

    import redcap_async.files.writers.tables  # noqa: F401

    path = job.folder / "study.parquet"
    job.ours(lambda redcap: redcap.download_records(path))
    check_frame(job, pq.read_table(path).to_pandas())


def check_frame(job, frame):
    """Types differ between the clients, so this compares the blanks and one column's sum."""
    filled = total = 0
    for row in job.rows():
        filled += sum(map(bool, row.values()))
        total += int(row["field_0001"] or 0)
    assert (len(frame), frame.count().sum(), frame["field_0001"].sum()) == (
        job.records,
        filled,
        total,
    )


def pycap_export(job):
    project = job.pycap()
    with job.timed():
        rows = project.export_records()
    job.check_export(study.Digest(rows))


def pycap_import(job):
    project, rows = job.pycap(), list(job.rows())
    with job.timed():
        project.import_records(rows)
    job.check_import()


def pycap_frame(job):
    import pandas  # noqa: F401

    project = job.pycap()
    with job.timed():
        frame = project.export_records("df")
    check_frame(job, frame.copy().reset_index())


def by_hand(items, send):
    batches = [items[start : start + HAND_BATCH] for start in range(0, len(items), HAND_BATCH)]
    with ThreadPoolExecutor(server.WORKERS) as threads:
        return list(threads.map(send, batches))


def threaded_export(job):
    project = job.pycap()
    with job.timed():
        ids = [row["record_id"] for row in project.export_records(fields=["record_id"])]
        batches = by_hand(ids, lambda batch: project.export_records(records=batch))
    job.check_export(study.Digest(chain.from_iterable(batches)))


def threaded_import(job):
    project, rows = job.pycap(), list(job.rows())
    with job.timed():
        by_hand(rows, project.import_records)
    job.check_import()


def our_projects(job):
    async def work(redcap):
        tokens = (server.token(size, job.columns, job.microseconds) for size in PROJECT_SIZES)
        sessions = {f"p{n}": redcap.with_token(token) for n, token in enumerate(tokens)}
        await ra.export_projects(sessions, job.folder / "projects")

    job.ours(work)
    check_projects(job)


def pycap_projects(job):
    (job.folder / "projects").mkdir(exist_ok=True)
    projects = [job.pycap(size) for size in PROJECT_SIZES]
    with job.timed():
        for n, project in enumerate(projects):
            (job.folder / "projects" / f"p{n}.csv").write_bytes(
                project.export_records("csv").encode()
            )
    check_projects(job)


def check_projects(job):
    for n, size in enumerate(PROJECT_SIZES):
        path = job.folder / "projects" / f"p{n}.csv"
        assert list(ra.read_records(path)) == list(job.rows(size))
        path.unlink()


def attachment(job):
    async def work(redcap):
        saved = await redcap.download_file("1", "scan", job.folder / "scan.bin")
        await redcap.import_file("1", "scan", saved.path)

    job.ours(work)
    (job.folder / "scan.bin").unlink()
    digest = hashlib.sha256()
    for block in large.attachment_blocks():
        digest.update(block)
    assert job.received() == digest.hexdigest()


def odm_stream(job):
    async def work(_):
        total = 0
        async with (
            ra.AsyncOpenClinica(job.url, token="t") as oc,
            oc.stream_clinical_data("S_1") as items,
        ):
            async for item in items:
                total += int(item.value)
        return total

    assert job.ours(work) == large.ODM_VALUE_SUM


def parse_csv(job):
    form = {"token": job.token, "content": "record", "format": "csv"}
    assert (
        parsed(job, CsvParser(), httpx.post(job.url, data=form, timeout=600).content) == job.records
    )


def parse_odm(job):
    assert parsed(job, OdmWalker(), b"".join(large.odm_blocks(500))) == 500_000


def parsed(job, parser, content):
    blocks = [content[start : start + 2**16] for start in range(0, len(content), 2**16)]
    with job.timed():
        count = sum(1 for _ in parse(parser, blocks))
    job.result["speed"] = len(content) / 1e6 / job.result["wall"]
    return count


if __name__ == "__main__":
    name, *settings = json.loads(sys.argv[1])
    globals()[name](job := Job(*settings))
    print(json.dumps(job.result))

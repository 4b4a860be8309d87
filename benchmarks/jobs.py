"""Jobs on rows and files. Each checks its result after the clock stops."""

import hashlib
from concurrent.futures import ThreadPoolExecutor
from itertools import chain

import httpx

import redcap_async as ra
from benchmarks import large, server, study
from redcap_async.formats.base import parse
from redcap_async.formats.csv import CsvParser

HAND_BATCH = 500
# Thirty projects on one server: mostly small, with a few large ones.
PROJECT_SIZES = [20, 50, 100, 100, 200, 200, 400, 500, 1000, 3000] * 3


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
    rows = list(job.rows()) if source is None else source
    assert (
        job.ours(lambda redcap: redcap.import_records(rows, validate=validate)).count == job.records
    )
    job.check_import()


def our_plain_import(job):
    our_import(job, validate=False)


def our_stream_import(job):
    our_import(job, source=job.rows())


def our_instances(job):
    keys = {"redcap_repeat_instrument": "doses"}
    rows = [
        {"record_id": str(record), **keys, "redcap_repeat_instance": str(n), "dose": "5 mg"}
        for record in range(10)
        for n in range(1, 5001)
    ]
    job.ours(lambda redcap: redcap.import_records(rows))
    assert job.received() == study.stored_digest(rows)


def our_workbook_import(job):
    import pandas as pd

    path = job.folder / f"{job.records}.xlsx"
    if not path.exists():
        pd.DataFrame(job.rows()).replace("", None).to_excel(path, index=False, engine="xlsxwriter")
    our_import(job, source=path)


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
    import benchmarks.column_jobs  # noqa: F401

    async def work(redcap):
        tokens = map(job.token_for, PROJECT_SIZES)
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
    # It is imported here, so that the other jobs also run on a commit that has it elsewhere.
    from redcap_async.formats.odm.walker import OdmWalker

    assert parsed(job, OdmWalker(), b"".join(large.odm_blocks(500))) == 500_000


def parsed(job, parser, content):
    blocks = [content[start : start + 2**16] for start in range(0, len(content), 2**16)]
    with job.timed():
        count = sum(1 for _ in parse(parser, blocks))
    job.result["speed"] = len(content) / 1e6 / job.result["wall"]
    return count

"""Jobs on rows, on many projects and on one huge file."""

import hashlib
from dataclasses import replace

import redcap_async as ra
from benchmarks import large, study

NARROW = ["record_id", "field_0001", "field_0003"]
PROJECTS = 60


def export(job):
    job.check_export(job.ours(lambda redcap: redcap.export_records()))


def pycap_export(job):
    with job.timed():
        rows = job.pycap().export_records()
    job.check_export(rows)


def narrow(job):
    _check_narrow(job, job.ours(lambda redcap: redcap.export_records(fields=NARROW)))


def pycap_narrow(job):
    with job.timed():
        rows = job.pycap().export_records(fields=NARROW)
    _check_narrow(job, rows)


def _check_narrow(job, rows):
    if job.checks:
        assert rows == [{name: row[name] for name in NARROW} for row in job.rows()]


def stream(job):
    async def work(redcap):
        digest = study.Digest()
        async with redcap.stream_records() as rows:
            async for row in rows:
                digest.add(row)
        return str(digest)

    digest = job.ours(work)
    assert not job.checks or digest == str(study.Digest(job.rows()))


def import_from(job, source, rows):
    assert job.ours(lambda redcap: redcap.import_records(source)).count == job.study.records
    job.check_import(rows)


def list_import(job):
    import_from(job, list(job.rows()), job.rows())


def stream_import(job):
    import_from(job, job.rows(), job.rows())


def pycap_list_import(job):
    rows = list(job.rows())
    with job.timed():
        job.pycap().import_records(rows)
    job.check_import(rows)


def projects(job):
    async def work(redcap):
        tokens = {f"p{n}": replace(job.study, number=n).token for n in range(PROJECTS)}
        sessions = {name: redcap.with_token(token) for name, token in tokens.items()}
        await ra.export_projects(sessions, job.scratch)

    job.ours(work)
    _check_projects(job)


def pycap_projects(job):
    with job.timed():
        for n in range(PROJECTS):
            text = job.pycap(number=n).export_records("csv")
            (job.scratch / f"p{n}.csv").write_bytes(text.encode())
    _check_projects(job)


def _check_projects(job):
    job.result["each"] = job.result["requests"] / PROJECTS
    for n in range(PROJECTS):
        job.check_export(ra.read_records(job.scratch / f"p{n}.csv"))


def attachment(job):
    async def work(redcap):
        saved = await redcap.download_file("1", "scan", job.scratch / "scan.bin")
        await redcap.import_file("1", "scan", saved.path)

    job.ours(work)
    digest = hashlib.sha256()
    for block in large.attachment_blocks():
        digest.update(block)
    assert job.ask("uploaded") == digest.hexdigest()

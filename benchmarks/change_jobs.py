"""Jobs that move only what has changed: imports, a synced database, and attachments."""

import sqlite3
from contextlib import closing

import redcap_async as ra
from benchmarks import study


def changes(job):
    def is_edited(row):
        return int(row["record_id"]) % 100 == 0

    edit = {"field_0001": "1000"}
    source = (row | edit if is_edited(row) else row for row in job.rows())
    job.ours(lambda redcap: redcap.import_records(source, only_changed=True))
    job.check_import({"record_id": r["record_id"], **edit} for r in filter(is_edited, job.rows()))


def first_sync(job):
    database = job.scratch / "study.sqlite"
    job.ours(lambda redcap: redcap.sync_records(database), request_ms=0, cell_us=0)
    _check_database(job, database, edited=())
    return database


def sync(job):
    database = first_sync(job)
    job.ask("edit")
    report = job.ours(lambda redcap: redcap.sync_records(database))
    job.ask("undo")
    edited = range(100, job.study.records + 1, 100)
    assert (report.full, len(report.updated)) == (False, len(edited))
    _check_database(job, database, edited)


def _check_database(job, database, edited):
    """This compares one column of every record."""
    if not job.checks:
        return
    values = [row["field_0006"] or None for row in job.rows()]
    numbers = range(1, job.study.records + 1)
    expected = {str(n): values[(n - (n not in edited)) % len(values)] for n in numbers}
    with closing(sqlite3.connect(database)) as db:
        assert dict(db.execute("SELECT record_id, field_0006 FROM data")) == expected


def files(job):
    saved = job.ours(lambda redcap: redcap.download_attachments(job.scratch)).saved
    assert len(saved) == job.study.files
    assert all(item.path.read_bytes() == study.scan(item.record) for item in saved)


def pycap_files(job):
    project = job.pycap()
    with job.timed():
        for row in project.export_records(fields=["record_id", "scan"]):
            content, _ = project.export_file(row["record_id"], "scan")
            (job.scratch / row["record_id"]).write_bytes(content)
    numbers = range(1, job.study.files + 1)
    assert all((job.scratch / str(n)).read_bytes() == study.scan(n) for n in numbers)


def backup(job):
    """The rate limit is lifted, since it would only make the run take four minutes."""

    async def work(redcap):
        await ra.export_projects({"study": redcap}, job.scratch, backup=True)

    job.ours(work, {"requests_per_minute": None})
    job.check_export(ra.read_records(job.scratch / "study.csv"))
    assert len(list(job.scratch.rglob("scan.pdf"))) == job.study.files

"""Jobs that move only what has changed: imports, a synced database, and attachments."""

import sqlite3
import tempfile
from contextlib import closing
from pathlib import Path

import pyarrow.compute  # noqa: F401  (libraries load before the clock starts)
import sqlalchemy  # noqa: F401

from benchmarks import study


def our_changes(job):
    def is_edited(row):
        return int(row["record_id"]) % 100 == 0

    edit = {"field_0001": "1000"}
    source = (row | edit if is_edited(row) else row for row in job.rows())
    job.ours(lambda redcap: redcap.import_records(source, only_changed=True))
    sent = [{"record_id": row["record_id"], **edit} for row in filter(is_edited, job.rows())]
    assert job.received() == study.stored_digest(sent), "the server got other data"
    job.result["written"] = 100 * len(sent) / job.records


def our_first_sync(job):
    database = Path(tempfile.mkdtemp(dir=job.folder), "study.sqlite")
    job.ours(lambda redcap: redcap.sync_records(database))
    check_database(job, database, edited=False)
    return database


def our_idle_sync(job):
    database = our_first_sync(job)
    report = job.ours(lambda redcap: redcap.sync_records(database))
    assert not (report.full or report.updated)


def our_sync(job):
    database = our_first_sync(job)
    job.ask("edit")
    report = job.ours(lambda redcap: redcap.sync_records(database))
    job.ask("undo")
    assert (report.full, len(report.updated)) == (False, job.records // 100)
    check_database(job, database, edited=True)


def check_database(job, database, *, edited):
    """One column of every record."""
    values = [row["field_0006"] or None for row in job.rows()]
    expected = {
        str(n): values[(n - (not edited or n % 100 > 0)) % job.records]
        for n in range(1, job.records + 1)
    }
    with closing(sqlite3.connect(database)) as db:
        assert dict(db.execute("SELECT record_id, field_0006 FROM data")) == expected


def our_files(job):
    folder = tempfile.mkdtemp(dir=job.folder)
    saved = job.ours(lambda redcap: redcap.download_attachments(folder)).saved
    assert len(saved) == job.records
    assert all(item.path.read_bytes() == study.scan(item.record) for item in saved)
    first = dict(job.result)
    job.ours(lambda redcap: redcap.download_attachments(folder))
    job.result = first | {"files_again": job.result["files"]}


def pycap_files(job):
    folder, project = Path(tempfile.mkdtemp(dir=job.folder)), job.pycap()
    with job.timed():
        for row in project.export_records(fields=["record_id", "scan"]):
            content, _ = project.export_file(row["record_id"], "scan")
            (folder / row["record_id"]).write_bytes(content)
    assert all((folder / str(n)).read_bytes() == study.scan(n) for n in range(1, job.records + 1))

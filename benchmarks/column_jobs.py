"""Jobs on frames and files, each beside PyCap's own way of doing it."""

import pandas as pd
import pyarrow.parquet as pq

import redcap_async as ra
import redcap_async.files.writers.parquet
from benchmarks import study
from benchmarks.jobs import our_import


def our_table(job):
    check_frame(job, job.ours(lambda redcap: redcap.export_table()).to_pandas())


def our_tables(job):
    check_frame(job, job.ours(lambda redcap: redcap.export_tables())["data"].to_pandas())


def our_frame(job):
    check_frame(job, job.ours(lambda redcap: redcap.export_dataframe()))


def pycap_frame(job):
    project = job.pycap()
    with job.timed():
        frame = project.export_records("df")
    check_frame(job, frame.copy().reset_index())


def our_parquet(job):
    path = job.folder / "study.parquet"
    job.ours(lambda redcap: redcap.download_records(path))
    check_frame(job, pq.read_table(path).to_pandas())


def pycap_parquet(job):
    project, path = job.pycap(), job.folder / "study.parquet"
    with job.timed():
        project.export_records("df").to_parquet(path)
    check_frame(job, pd.read_parquet(path).copy().reset_index())


def our_csv(job):
    path = job.folder / "study.csv"
    job.ours(lambda redcap: redcap.download_records(path))
    job.check_export(study.Digest(ra.read_records(path)))


def pycap_csv(job):
    project, path = job.pycap(), job.folder / "study.csv"
    with job.timed():
        path.write_bytes(project.export_records("csv").encode())
    job.check_export(study.Digest(ra.read_records(path)))


def our_file_import(job):
    our_import(job, source=job.csv_file())


def pycap_file_import(job):
    project, path = job.pycap(), job.csv_file()
    with job.timed():
        project.import_records(path.read_text(), import_format="csv")
    job.check_import()


def our_frame_import(job):
    frame = pd.read_csv(job.csv_file())
    assert job.ours(lambda redcap: redcap.import_records(frame)).count == job.records
    check_frame_import(job)


def pycap_frame_import(job):
    project, frame = job.pycap(), pd.read_csv(job.csv_file(), index_col="record_id")
    with job.timed():
        project.import_records(frame, import_format="df")
    check_frame_import(job)


def check_frame_import(job):
    """A frame holds 12 and 12.0 as one number, and the clients spell it differently."""
    received = job.ask("received_numbers").text
    assert received == study.stored_digest(map(study.without_point_zero, job.rows()))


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

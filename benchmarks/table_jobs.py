"""Jobs on frames and files, each beside PyCap's own way of doing it."""

import warnings

import pandas as pd

import redcap_async as ra
from benchmarks import study
from benchmarks.row_jobs import import_from


def table(job):
    _check_frame(job, job.ours(lambda redcap: redcap.export_table()).to_pandas)


def frame(job):
    made = job.ours(lambda redcap: redcap.export_dataframe())
    _check_frame(job, lambda: made)


def pycap_frame(job):
    with job.timed():
        made = job.pycap().export_records("df")
    _check_frame(job, lambda: made.copy().reset_index())


def misfits(job):
    with warnings.catch_warnings(action="ignore"):
        made = job.ours(lambda redcap: redcap.export_table(on_misfit="null"))
    assert b"refused" in made.field("field_0001").metadata[b"misfits"]


def parquet(job):
    path = job.scratch / "study.parquet"
    job.ours(lambda redcap: redcap.download_records(path))
    _check_frame(job, lambda: pd.read_parquet(path))


def pycap_parquet(job):
    path = job.scratch / "study.parquet"
    with job.timed():
        job.pycap().export_records("df").to_parquet(path)
    _check_frame(job, lambda: pd.read_parquet(path).copy().reset_index())


def download(job):
    path = job.scratch / "study.csv"
    job.ours(lambda redcap: redcap.download_records(path))
    job.check_export(ra.read_records(path))


def pycap_download(job):
    path = job.scratch / "study.csv"
    with job.timed():
        path.write_bytes(job.pycap().export_records("csv").encode())
    job.check_export(ra.read_records(path))


def tidy_import(job):
    import_from(job, job.csv_file(job.tidy_rows), job.tidy_rows())


def notes_import(job):
    import_from(job, job.csv_file(job.rows), job.rows())


def pycap_tidy_import(job):
    path = job.csv_file(job.tidy_rows)
    with job.timed():
        job.pycap().import_records(path.read_text(encoding="utf-8"), import_format="csv")
    job.check_import(job.tidy_rows())


def workbook_import(job):
    """Its numbers and dates are cells of those types, as in a sheet that people keep."""

    def write(path):
        fields = job.study.metadata()
        kinds = {f["field_name"]: f["text_validation_type_or_show_slider_number"] for f in fields}
        dates = [name for name, kind in kinds.items() if kind == "date_ymd"]
        typed = pd.read_csv(job.csv_file(job.rows), parse_dates=dates)
        with pd.ExcelWriter(path, engine="xlsxwriter", datetime_format="yyyy-mm-dd") as writer:
            typed.to_excel(writer, index=False)

    _import_of_numbers(job, job.kept("study.xlsx", write))


def frame_import(job):
    _import_of_numbers(job, pd.read_csv(job.csv_file(job.rows)))


def pycap_frame_import(job):
    source = pd.read_csv(job.csv_file(job.rows), index_col="record_id")
    with job.timed():
        job.pycap().import_records(source, import_format="df")
    job.check_import(map(study.without_point_zero, job.rows()), "received_numbers")


def _import_of_numbers(job, source):
    """The source holds 12 and 12.0 as one number, and the clients spell it differently."""
    assert job.ours(lambda redcap: redcap.import_records(source)).count == job.study.records
    job.check_import(map(study.without_point_zero, job.rows()), "received_numbers")


def _check_frame(job, make):
    """Types differ between the clients, so this compares the blanks and one column's sum."""
    if not job.checks:
        return
    made, filled, total = make(), 0, 0
    for row in job.rows():
        filled += sum(map(bool, row.values()))
        total += int(row["field_0001"] or 0)
    found = len(made), made.count().sum(), made["field_0001"].sum()
    assert found == (job.study.records, filled, total)

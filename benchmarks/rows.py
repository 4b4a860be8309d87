"""What is measured, beside what, and against which target."""

from dataclasses import dataclass, field, replace
from functools import partial

from benchmarks.sampling import Run
from benchmarks.study import Study

# Some targets are a share of what this release took.
RELEASE = "5933147"
ROUND_TRIP = 0.2


@dataclass(frozen=True)
class Row:
    """One line of the report."""

    name: str
    measure: str
    """A key of a job's result."""
    runs: tuple[Run, ...]
    """Ours, and then any that it is compared with."""
    pairs: int
    judged: str = "ours"
    """What the target is for: "ours", "speed" (theirs over ours) or "behind" (ours less theirs)."""
    target: dict = field(default_factory=dict)


def _row(name, measure, job, study, pairs, judged="ours", *, rival=None, warm=False, **target):
    """The rival is PyCap's job of the same name, unless it is given. False means none."""
    module, function = job.split(".")
    rival = Run(f"{module}.pycap_{function}", study) if rival is None else rival
    runs = (Run(job, study), rival) if rival else (Run(job, study),)
    runs = tuple(run._replace(is_warm=warm) for run in runs)
    return Row(name, measure, runs, pairs, judged, target)


def _slow(records, **more):
    return Study(records, request_ms=int(1000 * ROUND_TRIP), cell_us=5, **more)


def _frame(study):
    return Run("table.pycap_frame", study)


def _small_jobs():
    """These are later calls of a process, but for the last, which shows what the first adds."""
    later = partial(_row, measure="wall", pairs=3, judged="behind", warm=True)
    for study in (_slow(10), _slow(300)):
        for what, job, rival, trips in (
            ("rows", "row.export", None, 1),
            ("table", "table.table", _frame(study), 1),
            ("import of a list", "row.list_import", None, 1),
            ("import of a file", "table.tidy_import", None, 2),
        ):
            name = f"{study.records} records: {what}"
            yield later(name, job=job, study=study, rival=rival, at_most=trips * ROUND_TRIP)
    name, study = "10 records: table, in a first call", _slow(10)
    yield _row(name, "wall", "table.table", study, 3, rival=_frame(study))


def _larger_jobs():
    study = _slow(3000)
    later = partial(_row, measure="wall", study=study, pairs=3, warm=True)
    yield later("3,000 records: rows", job="row.export", at_most=1.5)
    yield later("3,000 records: table", job="table.table", rival=_frame(study), at_most=1.7)
    yield later("3,000 records: import", job="row.list_import", at_most=1.3)
    yield later("3 fields of 50,000 records", job="row.narrow", study=_slow(50_000), at_most=1.5)
    name, study = "60 projects of 20 records", _slow(20)
    yield _row(name, "wall", "row.projects", study, 2, at_most=15)
    yield _row(name, "each", "row.projects", study, 2, at_most=4)
    study = _slow(20_000)
    for what, job in (("rows", "row.export"), ("import", "row.list_import")):
        name = f"20,000 records: {what}"
        yield _row(name, "wall", job, study, 2)
        yield _row(name, "capacity", job, study, 2, at_least=95)
        yield _row(name, "memory", job, study, 2)
    for what, most in (("reads", 20), ("writes", 40)):
        name, job = f"500 small {what} at once", f"service.{what}"
        yield _row(name, "requests", job, _slow(500), 2, rival=False, at_most=most)


def _client_cpu():
    def speed(name, job, study=None, pairs=6, **more):
        return _row(name, "cpu", job, study or Study(), pairs, "speed", **more)

    wide, book = Study(1000, 3000), Study(2000)
    yield speed("Typed table", "table.table", rival=_frame(Study()), at_least=0.85)
    yield speed(
        "Typed table, in a later call", "table.table", rival=_frame(Study()), pairs=4, warm=True
    )
    yield speed("Parquet", "table.parquet", at_least=0.85)
    yield speed("Tidy CSV import", "table.tidy_import", at_least=1.15)
    yield speed("Table of 1,000 x 3,000", "table.table", wide, rival=_frame(wide), at_least=0.65)
    for name, job, study, least in (
        ("Workbook import, 2,000 x 200", "table.workbook_import", book, 2),
        ("CSV import with line breaks", "table.notes_import", Study(), 1.5),
    ):
        before = Run(job, study, RELEASE)
        yield speed(f"{name}, beside {RELEASE}", job, study, 4, rival=before, at_least=least)
    many = Study(20, 3000, has_misfits=1)
    few = Run("table.misfits", replace(many, columns=300))
    name = "3,000 misfit columns, beside 300"
    yield speed(name, "table.misfits", many, 4, rival=few, at_least=round(1 / 11, 2))


def usual():
    return [*_small_jobs(), *_larger_jobs(), *_client_cpu()]


def nightly():
    study = _slow(20_000)
    export = Run("row.pycap_export", study)
    name = "A sync with 1% of 20,000 changed, beside an export"
    yield _row(name, "wall", "change.sync", study, 3, "speed", rival=export, at_least=20)
    name, study = "A backup of 20,000 records and 1,000 files", Study(files=1000)
    yield _row(name, "memory", "change.backup", study, 2, rival=False, at_most=150)
    study = Study(250, 10, request_ms=100, files=250)
    yield _row("250 files of 50 kB, at 100 ms each", "wall", "change.files", study, 2, "speed")


def huge():
    for name, job, most in (
        ("Streamed export", "row.stream", 100),
        ("Streamed import", "row.stream_import", 100),
        ("Parquet", "table.parquet", 100),
        ("CSV import", "table.tidy_import", 100),
        ("Import with only_changed", "change.changes", 100),
        ("First sync", "change.first_sync", 250),
    ):
        study = Study(200_000)
        yield _row(f"{name} of 200,000", "memory", job, study, 2, rival=False, at_most=most)
    name = "A 500 MB attachment, down and up"
    yield _row(name, "memory", "row.attachment", Study(1), 2, rival=False, at_most=100)


def beside(commit):
    """The CPU of each kind of job, beside that commit's."""
    for job in (
        *("row.export", "row.stream", "table.table", "table.download", "table.parquet"),
        *("row.list_import", "row.stream_import", "table.tidy_import", "table.frame_import"),
        *("change.changes", "service.reads", "service.writes"),
    ):
        study = Study(500 if job.startswith("service") else 20_000)
        yield _row(job, "cpu", job, study, 6, "speed", rival=Run(job, study, commit))

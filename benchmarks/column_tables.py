"""The figures for frames and files, and for a slow network."""

from benchmarks.bench import NETWORK, RECORDS, WIDE, Spec
from benchmarks.tables import FEW, LARGE, Targets, markdown


def spec(job, *size, **settings):
    return Spec(f"column_jobs.{job}", *size, **settings)


def columns(bench):
    rows = Targets()
    for measure, ours, theirs, target in (
        ("`export_table`; PyCap's frame", spec("our_table"), spec("pycap_frame"), 1),
        ("`export_dataframe`; PyCap's frame", spec("our_frame"), spec("pycap_frame"), 1),
        ("Parquet download; PyCap and `to_parquet`", spec("our_parquet"), spec("pycap_parquet"), 1),
        (
            "Validated CSV import; PyCap's CSV",
            spec("our_file_import"),
            spec("pycap_file_import"),
            1.5,
        ),
        (
            "Validated frame import; PyCap's",
            spec("our_frame_import"),
            spec("pycap_frame_import"),
            5,
        ),
        ("`export_tables`; `export_table`", spec("our_tables"), spec("our_table"), 1 / 1.5),
        ("CSV download; `export_table`", spec("our_csv"), spec("our_table"), 1),
        (
            "Table of 1,000 x 3,000; PyCap's frame",
            spec("our_table", **WIDE),
            spec("pycap_frame", **WIDE),
            1,
        ),
        (
            "Import of 50,000 instances, 3,000 fields; 200 fields",
            Spec("our_instances", 0, 3000),
            Spec("our_instances", 0),
            0.5,
        ),
    ):
        rows.times(f"CPU, {measure}", *(result["cpu"] for result in bench(ours, theirs)), target)
    for name, job in (("Parquet download", "our_parquet"), ("CSV import", "our_file_import")):
        (small,), (large,) = bench(spec(job)), bench(spec(job, LARGE), runs=1)
        for records, result in ((RECORDS, small), (LARGE, large)):
            rows.under(f"Memory, {name} of {records:,}", result["memory"], "MB", 100)
        ratio = large["wall"].median / small["wall"].median
        shown = large["wall"].show("s"), small["wall"].show("s"), f"{ratio:.1f}x"
        rows.add(f"Time at ten times the records, {name}", *shown, "at most 11x", ratio <= 11)
    for name, job in (("`export_table`", "our_table"), ("CSV import", "our_file_import")):
        lag = bench(spec(job, lag=True), runs=FEW)[0]["lag"]
        rows.under(f"Event-loop lag p99, {name}", lag, "ms", 10, 1)
    return rows.markdown()


def network(bench):
    def cost(result):
        requests, size = result["requests"].median, result["megabytes"].median
        return f"{result['wall'].show('s')}, {requests:.0f} requests, {size:.0f} MB"

    pairs = {
        "Export to rows": ("our_export", "pycap_export"),
        "Export to a frame": ("column_jobs.our_frame", "column_jobs.pycap_frame"),
        "Validated import of rows": ("our_import", "pycap_import"),
        "Validated import of a CSV file": (
            "column_jobs.our_file_import",
            "column_jobs.pycap_file_import",
        ),
    }
    rows = [
        (name, *map(cost, bench(*(Spec(job, **NETWORK) for job in jobs), runs=1)))
        for name, jobs in pairs.items()
    ]
    return markdown(("Job", "redcap-async", "PyCap 2.7"), rows)

"""The figures for moving only what has changed."""

from benchmarks.bench import RECORDS, SIMULATED, Samples, Spec
from benchmarks.study import FILES_ONLY
from benchmarks.tables import FEW, LARGE, Targets


def changes(bench):
    def run(job, *size, runs=1, **settings):
        return bench(Spec(f"change_jobs.{job}", *size, **settings), runs=runs)[0]

    rows = Targets()
    written = run("our_changes")["written"]
    measure = f"Records written by `only_changed`, with 1% of {RECORDS:,} changed"
    rows.add(measure, written.show("%", 1), "", "", "1 %", written.median == 1)
    memory = run("our_changes", LARGE)["memory"]
    rows.under(f"Memory, `only_changed` import of {LARGE:,}", memory, "MB", 100)
    ours = run("our_sync", runs=FEW, **SIMULATED)["wall"]
    theirs = bench(Spec("pycap_export", **SIMULATED), runs=FEW)[0]["wall"]
    rows.times("Wall time, a sync with 1% changed; PyCap's export (simulated)", ours, theirs, 20)
    rows.under(
        f"Memory, first sync of {LARGE:,}", run("our_first_sync", LARGE)["memory"], "MB", 250
    )
    idle = run("our_idle_sync")
    requests = Samples([idle["requests"].median - idle["batches"].median])
    measure = "Requests in a sync with no change, beside the audit's"
    rows.add(measure, requests.show("", 0), "", "", "at most 10", requests.median <= 10)
    for count in (250, 1000):
        ours, theirs = (
            run(job, count, FILES_ONLY, round_trip=100) for job in ("our_files", "pycap_files")
        )
        measure = f"Wall time, {count:,} files of 50 kB at a 100 ms round trip; a PyCap loop"
        if count == 250:
            rows.times(measure, ours["wall"], theirs["wall"], 3.5)
            rows.under("File requests in a second run", ours["files_again"], "", 1)
        else:  # our rate limit rules, and PyCap has none
            ratio = f"{theirs['wall'].median / ours['wall'].median:.2f}x"
            rows.append((measure, ours["wall"].show("s"), theirs["wall"].show("s"), ratio, "", ""))
    return rows.markdown()

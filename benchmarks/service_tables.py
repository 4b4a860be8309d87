"""The figures for small calls."""

from benchmarks.bench import MANY_FIELDS, NETWORK, SIMULATED, Samples, Spec
from benchmarks.service_jobs import CALLS, IN_TURN, INVALID
from benchmarks.tables import FEW, Targets


def services(bench):
    def run(job, *size, **settings):
        return bench(Spec(f"service_jobs.{job}", *size, **settings, **NETWORK), runs=FEW)[0]

    rows = Targets()
    for kind in ("reads", "writes"):
        each = Samples(n / IN_TURN for n in run(f"{kind}_in_turn", IN_TURN)["requests"])
        rows.under(f"Requests for each of {IN_TURN} {kind} in turn", each, "", 1.1, 2)
    for measure, result, requests, seconds in (
        (f"{CALLS} concurrent reads", run("reads_at_once"), 20, 2),
        (
            f"{CALLS} concurrent writes, {INVALID} invalid",
            run("writes_at_once", CALLS - INVALID),
            40,
            3,
        ),
    ):
        rows.under(f"{measure}: requests", result["requests"], "", requests)
        rows.under(f"{measure}: wall time", result["wall"], "s", seconds, 2)
    # A batch holds its slot for 0.9 s of work, and its bytes share the link.
    wait = run("read_beside_bulk", **SIMULATED)["wait"]
    rows.under("The slowest of ten reads beside three bulk jobs (simulated)", wait, "s", 1.1, 2)
    ours, theirs = bench(
        *(Spec(f"service_jobs.{who}_warm_read", **MANY_FIELDS) for who in ("our", "pycap"))
    )
    rows.times("CPU, a warm read with 2,000 fields; PyCap's", ours["each"], theirs["each"], 1, "ms")
    return rows.markdown()

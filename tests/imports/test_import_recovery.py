import itertools

import pytest

from redcap_async.imports.sending.recovery import Situation, Step, next_step
from redcap_async.transport.verdict import Cause

ONE = {"rows": 1, "records": 1}
UNCLEAR = {"may_have_acted": True}
UNSAFE = UNCLEAR | {"would_double": True}
SKIP = {"skipping": True}


@pytest.mark.parametrize(
    ("causes", "facts", "step"),
    [
        ("FATAL", {}, "STOP"),
        ("FATAL", UNSAFE | SKIP, "STOP"),
        ("OUTAGE", UNCLEAR, "RESEND"),
        ("OUTAGE", {"would_double": True}, "RESEND"),
        ("OUTAGE", UNSAFE, "SET_ASIDE"),
        ("OUTAGE", UNSAFE | {"set_aside": 2}, "STOP"),
        ("OUTAGE OUTAGE OUTAGE", UNCLEAR, "STOP"),
        ("GARBLED", UNCLEAR, "RESEND"),
        ("GARBLED GARBLED GARBLED", UNCLEAR, "STOP"),
        ("CRASH CRASH", UNCLEAR, "RESEND"),
        ("CRASH CRASH CRASH", UNCLEAR, "SPLIT"),
        ("CRASH CRASH CRASH", UNCLEAR | ONE, "STOP"),
        ("TIMEOUT", UNCLEAR, "RESEND"),
        ("OUTAGE TIMEOUT", UNCLEAR, "RESEND"),
        ("TIMEOUT TIMEOUT", UNCLEAR, "SPLIT"),
        ("TIMEOUT", UNSAFE, "SET_ASIDE"),
        ("TIMEOUT TIMEOUT TIMEOUT", UNCLEAR | ONE, "STOP"),
        ("RESET", UNCLEAR, "RESEND"),
        ("RESET RESET", UNCLEAR, "SPLIT"),
        ("RESET RESET", {"would_double": True}, "SPLIT"),
        ("RESET RESET RESET", UNCLEAR | ONE, "SET_ASIDE"),
        ("RESET RESET RESET", ONE, "REJECT"),
        ("TOO_BIG", {}, "SPLIT"),
        ("TOO_BIG", {"records": 1}, "SPLIT"),
        ("TOO_BIG", ONE, "REJECT"),
        ("TOO_BIG", UNCLEAR | ONE, "SET_ASIDE"),
        ("TOO_BIG", UNSAFE, "SET_ASIDE"),
        ("EMPTY", UNCLEAR, "SPLIT"),
        ("EMPTY", UNCLEAR | ONE, "RESEND"),
        ("EMPTY EMPTY EMPTY", UNCLEAR | ONE, "SET_ASIDE"),
        ("SHORT", UNCLEAR, "RESEND"),
        ("SHORT", UNSAFE, "SET_ASIDE"),
        ("SHORT SHORT SHORT", UNCLEAR, "SET_ASIDE"),
        ("BLOCKED", {}, "STOP"),
        ("BLOCKED", SKIP, "SPLIT"),
        ("BLOCKED", SKIP | ONE, "REJECT"),
        ("REFUSED", {}, "REJECT"),
        ("REFUSED", SKIP, "SPLIT"),
        ("REFUSED", SKIP | {"names_records": True}, "REJECT"),
        ("REFUSED", SKIP | {"records": 1}, "REJECT"),
        ("REFUSED", SKIP | ONE | {"same_refusals": 24}, "STOP"),
        ("REFUSED", SKIP | {"concerns_every_batch": True}, "STOP"),
    ],
)
def test_what_follows_a_failure(causes, facts, step):
    history = tuple(Cause[name] for name in causes.split())
    situation = Situation(causes=history, **{"attempts": 3, "rows": 8, "records": 4} | facts)
    assert next_step(situation) is Step[step]


def test_every_step_makes_progress_and_none_can_double_a_row():
    histories = (h for n in (1, 2, 3) for h in itertools.product(Cause, repeat=n))
    for causes, rows, acted, doubles in itertools.product(histories, (1, 2), *[(False, True)] * 2):
        facts = {"rows": rows, "records": rows, "may_have_acted": acted, "would_double": doubles}
        step = next_step(Situation(causes=causes, attempts=3, skipping=True, **facts))
        assert step is not Step.RESEND or len(causes) < 3
        assert step is not Step.SPLIT or rows > 1
        if acted and causes[-1] not in (Cause.REFUSED, Cause.BLOCKED):  # A refusal never acts.
            assert step is not Step.REJECT
            assert not doubles or step in (Step.SET_ASIDE, Step.STOP)

import itertools

import pytest

from redcap_async.exports.recovery import Situation, Step, next_step
from redcap_async.transport.verdict import Cause

ONE = {"records": 1}


@pytest.mark.parametrize(
    ("causes", "facts", "step"),
    [
        ("FATAL", {}, "STOP"),
        ("REFUSED", {}, "STOP"),
        ("REFUSED", {"as_list": True}, "AS_ARRAYS"),
        ("BLOCKED", {"as_list": True}, "AS_ARRAYS"),
        ("SHORT", {"as_list": True}, "AS_ARRAYS"),
        ("OUTAGE", {"as_list": True}, "RESEND"),
        ("FATAL", {"as_list": True}, "STOP"),
        ("OUTAGE", {}, "RESEND"),
        ("OUTAGE OUTAGE OUTAGE", {}, "STOP"),
        ("TOO_BIG", {}, "SPLIT"),
        ("TOO_BIG", ONE, "BY_FORM"),
        ("TOO_BIG", ONE | {"by_form": True}, "STOP"),
        ("EMPTY", {}, "SPLIT"),
        ("EMPTY", ONE, "RESEND"),
        ("EMPTY EMPTY EMPTY", ONE, "BY_FORM"),
        ("TIMEOUT", {}, "RESEND"),
        ("TIMEOUT TIMEOUT", {}, "SPLIT"),
        ("TIMEOUT TIMEOUT TIMEOUT", ONE, "BY_FORM"),
        ("CRASH CRASH", {}, "RESEND"),
        ("CRASH CRASH CRASH", {}, "SPLIT"),
        ("CRASH CRASH CRASH", ONE, "BY_FORM"),
        ("GARBLED GARBLED GARBLED", {}, "SPLIT"),
        ("OUTAGE OUTAGE GARBLED", {"as_csv": True}, "RESEND"),
        ("RESET RESET RESET", {}, "SPLIT"),
        ("RESET RESET RESET", ONE, "STOP"),
        ("SHORT", {}, "RESEND"),
        ("SHORT", {"attempts": 1}, "RESEND"),
        ("SHORT SHORT", {}, "SPLIT"),
        ("SHORT SHORT", ONE, "RESEND"),
        ("SHORT SHORT SHORT", ONE, "STOP"),
    ],
)
def test_what_follows_a_failure(causes, facts, step):
    history = tuple(Cause[name] for name in causes.split())
    assert (
        next_step(Situation(causes=history, **{"attempts": 3, "records": 8} | facts)) is Step[step]
    )


def test_every_step_makes_progress():
    histories = (h for n in (1, 2, 3) for h in itertools.product(Cause, repeat=n))
    for causes, records, by_form in itertools.product(histories, (1, 2), (False, True)):
        step = next_step(Situation(causes=causes, attempts=2, records=records, by_form=by_form))
        is_first_short = causes[-1] is Cause.SHORT and causes.count(Cause.SHORT) == 1
        assert step is not Step.RESEND or len(causes) < 2 or is_first_short
        assert step is not Step.SPLIT or records > 1
        assert step is not Step.BY_FORM or (records == 1 and not by_form)

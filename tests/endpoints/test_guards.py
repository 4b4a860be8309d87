"""Calls that a real server would carry further than they were meant."""

import httpx
import pytest

import redcap_async as ra
from redcap_async.testing import Faults
from tests.support import NO_WAIT, classic_project, field, tapped


@pytest.fixture
def token(sandbox):
    return sandbox.add_project()


@pytest.mark.parametrize("instance", [None, 1])
async def test_an_instrument_delete_needs_its_event(redcap, sandbox, token, instance):
    before = sandbox.records(token)
    with pytest.raises(ra.InputError, match="Give the event too"):
        await redcap.delete_records("1", instrument="medication", repeat_instance=instance)
    assert sandbox.records(token) == before


async def test_a_token_that_cannot_see_the_kind_of_project_must_name_the_event(sandbox, token):
    blind = sandbox.connect(sandbox.add_user(token, "blind", api_export=0, record_delete=1))
    with pytest.raises(ra.InputError, match="cannot see which kind"):
        await blind.delete_records("1", instrument="medication", repeat_instance=1)


@pytest.mark.parametrize("narrowing", [{"event": "visit_arm_1"}, {"arm": 2}])
async def test_a_classic_project_has_no_event_or_arm_to_delete(sandbox, narrowing):
    token = await classic_project(sandbox, field("age"))
    redcap = sandbox.connect(token)
    await redcap.import_records([{"record_id": "1", "age": "3"}])
    with pytest.raises(ra.InputError, match="classic project"):
        await redcap.delete_records("1", **narrowing)
    assert await redcap.delete_records("1", instrument="form_1") == 1


@pytest.mark.parametrize(
    "narrowing",
    [{"instrument": "vitals"}, {"event": "baseline_arm_1"}, {"record": 1}, {"repeat_instance": 2}],
)
async def test_a_pdf_of_all_records_cannot_be_narrowed(redcap, sandbox, narrowing):
    with pytest.raises(ra.InputError, match=f"ignores {next(iter(narrowing))}"):
        await redcap.export_pdf(all_records=True, **narrowing)
    assert not sandbox.traffic.requests


@pytest.mark.parametrize(
    ("thing", "label"), [("events", "event_name"), ("dags", "data_access_group_name")]
)
async def test_a_rename_is_not_resent(redcap, sandbox, thing, label):
    before = await getattr(redcap, f"export_{thing}")()
    sandbox.faults = Faults(lost_reply=1)
    with pytest.raises(ra.OutcomeUnknownError):
        await getattr(redcap, f"import_{thing}")([before[0] | {label: "Other"}])
    sandbox.faults = Faults()
    after = await getattr(redcap, f"export_{thing}")()
    assert [row[label] for row in after] == ["Other", *(row[label] for row in before[1:])]


async def test_events_that_override_are_resent(redcap, sandbox):
    events = await redcap.export_events()
    sandbox.faults = Faults(lost_reply=1)
    with pytest.raises(ra.BadReplyError):
        await redcap.import_events(events, override=True)
    assert sandbox.traffic.faults == NO_WAIT.attempts


@pytest.mark.parametrize("method", ["lock_records", "unlock_records", "record_lock_status"])
async def test_a_record_of_arm_2_is_not_locked_in_arm_1(redcap, method):
    await redcap.import_arms([{"arm_num": 2, "name": "B"}])
    await redcap.import_events([{"event_name": "Only", "arm_num": 2}])
    await redcap.import_records([{"study_id": "9", "redcap_event_name": "only_arm_2"}])
    with pytest.raises(ra.ApiError):
        await getattr(redcap, method)("9")
    assert len(await getattr(redcap, method)("9", arm=2)) == 1


async def test_lock_leaves_alone_what_was_never_saved(redcap, sandbox, token):
    before = await redcap.lock_status("2")
    assert {state.locked for state in before} == {False, None}
    await redcap.lock("2")
    assert [state.locked for state in await redcap.lock_status("2")] == [
        None if state.locked is None else True for state in before
    ]
    with pytest.raises(ra.InputError, match="nothing to lock"):
        await redcap.lock("2", event="month_6_arm_1")


async def test_the_log_of_a_record_has_only_that_record(sandbox, token):
    async def with_a_stranger(form, send):
        rows = [{"record": "1", "action": "mine"}, {"record": "", "action": "user 1"}]
        return httpx.Response(200, json=rows) if form["content"] == "log" else None

    redcap, _ = tapped(sandbox, token, with_a_stranger)
    assert [entry["action"] for entry in await redcap.export_logging(record=1)] == ["mine"]

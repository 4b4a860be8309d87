"""What each method does to the sandbox."""

import io
from datetime import datetime, timedelta

import httpx
import pytest
from starlette.responses import Response

import redcap_async as ra
from redcap_async.testing import Faults
from tests.support import BASELINE, URL, field, filled, form_of, people, tapped


@pytest.fixture
def token(sandbox):
    return sandbox.add_project()


def column(rows, name):
    return [row[name] for row in rows]


async def test_arms_and_events(redcap, sandbox, token):
    assert await redcap.import_arms([{"arm_num": 2, "name": "Placebo"}]) == 1
    assert column(await redcap.export_arms(), "arm_num") == [1], "it has no event yet"
    assert await redcap.import_events([{"event_name": "Day 1", "arm_num": 2}]) == 1
    assert await redcap.export_arms(arms=2) == [{"arm_num": 2, "name": "Placebo"}]
    assert column(await redcap.export_events(arms=[2]), "unique_event_name") == ["day_1_arm_2"]
    mapping = await redcap.export_instrument_event_mappings()
    new = {"arm_num": 2, "unique_event_name": "day_1_arm_2", "form": "vitals"}
    assert await redcap.import_instrument_event_mappings([*mapping, new]) == 6
    assert await redcap.export_instrument_event_mappings(arms=2) == [new]
    await redcap.import_records(
        [{"study_id": "1", "redcap_event_name": "day_1_arm_2", "pulse": 70}]
    )
    assert await redcap.delete_events("month_6_arm_1") == await redcap.delete_arms(2) == 1
    assert set(column(sandbox.records(token), "redcap_event_name")) == {"baseline_arm_1"}
    await redcap.import_arms([{"arm_num": 5, "name": "Only"}], override=True)
    assert await redcap.export_events() == sandbox.records(token) == []


@pytest.mark.parametrize(
    "thing",
    [
        *("arms", "events", "dags", "user_dag_assignment", "instrument_event_mappings"),
        *("metadata", "project_info", "repeating_instruments_events", "users", "user_roles"),
        "user_role_assignment",
    ],
)
async def test_an_export_goes_straight_into_its_import(redcap, sandbox, token, thing):
    await redcap.import_user_roles([{"role_label": "Entry", "forms": {"vitals": 2}}])
    records, exported = sandbox.records(token), await getattr(redcap, f"export_{thing}")()
    assert await getattr(redcap, f"import_{thing}")(exported) == (
        19 if thing == "project_info" else len(exported)
    )
    assert await getattr(redcap, f"export_{thing}")() == exported
    assert sandbox.records(token) == records


async def test_dags_confine_their_users(redcap, sandbox, token):
    await redcap.import_dags([{"data_access_group_name": "Far East", "unique_group_name": ""}])
    east = (await redcap.export_dags())[-1]
    nurse = redcap.with_token(sandbox.add_user(token, "nurse"))
    await redcap.import_user_dag_assignment(
        [{"username": "nurse", "redcap_data_access_group": "far_east"}]
    )
    assert column(await redcap.export_user_dag_assignment(), "redcap_data_access_group") == [
        "far_east",
        "",
    ]
    name = f"{east['data_access_group_id']}-1"
    assert await nurse.generate_next_record_name() == name
    assert (await nurse.import_records(people(1), force_auto_number=True)).ids == [name]
    assert column(await nurse.export_records(), "study_id") == [name]
    await nurse.switch_dag("north")
    assert await nurse.export_records() == []
    assert await redcap.delete_dags(["north"]) == 1
    assert len(await nurse.export_records()) == 5


async def test_users_and_roles_are_enforced(redcap, sandbox, token):
    nurse = redcap.with_token(sandbox.add_user(token, "nurse"))
    for call in (
        nurse.export_users,
        nurse.export_dags,
        nurse.export_logging,
        nurse.export_file_repository,
    ):
        with pytest.raises(ra.PermissionDeniedError):
            await call()
    assert await redcap.import_users([{"username": "nurse", "logging": True}]) == 1
    assert column(await nurse.export_logging(log_type="user"), "action") == ["Update user nurse"]
    await redcap.import_user_roles(
        [{"role_label": "Reader", "api_export": 1, "forms_export": {"vitals": 1}}]
    )
    (role,) = column(await redcap.export_user_roles(), "unique_role_name")
    await redcap.import_user_role_assignment([{"username": "nurse", "unique_role_name": role}])
    assert column(await redcap.export_user_role_assignment(), "unique_role_name") == [role, ""]
    assert "name" not in (await nurse.export_records())[0]
    assert await redcap.delete_user_roles(role) == await redcap.delete_users("nurse") == 1
    assert (await redcap.export_user_roles(), len(await redcap.export_users())) == ([], 1)
    with pytest.raises(ra.AuthenticationError):
        await nurse.export_version()


async def test_design(redcap):
    await redcap.import_metadata(
        [*await redcap.export_metadata(), field("tags", "checkbox", choices="A.1, x", form="extra")]
    )
    assert column(await redcap.export_instruments(), "instrument_name")[-1] == "extra"
    assert column(await redcap.export_field_names(field="tags"), "export_field_name") == [
        "tags___a_1"
    ]
    assert column(await redcap.export_metadata(fields="sex", forms="extra"), "field_name") == [
        "sex",
        "tags",
    ]
    assert await redcap.import_project_info({"project_title": "Renamed"}) == 1
    assert await redcap.import_repeating_instruments_events([]) == 0
    info = await redcap.export_project_info()
    assert (info["project_title"], info["has_repeating_instruments_or_events"]) == ("Renamed", 0)
    changes = [e for e in await redcap.export_logging(log_type="manage") if "Export" not in str(e)]
    assert column(changes, "action") == ["Manage/Design "] * 3
    assert await redcap.export_version() == "16.1.3"


async def test_a_project_is_cloned_through_its_xml(redcap, sandbox, token, tmp_path):
    await redcap.import_user_roles([{"role_label": "Entry", "design": 1, "forms": {"vitals": 2}}])
    await redcap.import_file("1", "consent_form", "a.bin", b"\0\1", event="baseline_arm_1")
    saved = await redcap.download_project_xml(tmp_path, export_files=True)
    admin = redcap.with_token(sandbox.super_token)
    clone_token = await admin.create_project("Clone", 0, odm=saved.path)
    clone = redcap.with_token(clone_token)
    assert sandbox.records(clone_token) == sandbox.records(token)
    for thing in (
        "metadata",
        "arms",
        "user_roles",
        "instrument_event_mappings",
        "repeating_instruments_events",
    ):
        assert (
            await getattr(clone, f"export_{thing}")() == await getattr(redcap, f"export_{thing}")()
        )
    assert column(await clone.export_dags(), "unique_group_name") == ["north", "south"]
    assert await clone.export_report(1) == await redcap.export_report(1) != []
    assert len(await clone.export_survey_return_code("1", "enrolment", event="baseline_arm_1")) == 8
    assert (await clone.export_file("1", "consent_form", event="baseline_arm_1")).content == b"\0\1"
    assert "SubjectData" not in await redcap.export_project_xml(records=[])
    assert (await redcap.export_project_xml(filter_logic="[sex] = 2")).count("<SubjectData") == 1


@pytest.mark.parametrize(
    "content",
    [
        b'{"error":"You do not have permissions to use the API"}',
        b"<html>",
        b"ERROR: x",
        b"",
        b"x" * 3_000_000,
    ],
    ids=len,
)
async def test_attachments_are_attachments_whatever_they_hold(
    redcap, sandbox, token, tmp_path, content
):
    place = {"record": "1", "field": "consent_form", "event": "baseline_arm_1"}
    (tmp_path / "sign é.txt").write_bytes(content)
    await redcap.import_file(file_name=tmp_path / "sign é.txt", **place)
    file = await redcap.export_file(**place)
    assert (file.name, file.content_type, file.content) == ("sign é.txt", "text/plain", content)
    saved = await redcap.download_file(path=tmp_path, **place)
    assert (saved.path.name, saved.size, saved.path.read_bytes()) == (
        "sign é (2).txt",
        len(content),
        content,
    )
    assert sandbox.records(token)[0]["consent_form"] == "sign é.txt"
    await redcap.delete_file(**place)
    with pytest.raises(ra.ApiError, match="no file"):
        await redcap.export_file(**place)


@pytest.mark.parametrize(
    ("header", "name"),
    [
        ('name="../../up.txt"', "up.txt"),
        ("name='C:\\x\\win.txt'", "win.txt"),
        ('name="..";charset=UTF-8', "file"),
        ('name=".bashrc"', "bashrc"),
        ('name="a; b.txt"', "a; b.txt"),
        ("name=CON.txt", "_CON.txt"),
    ],
)
async def test_a_servers_name_stays_in_the_folder(mocked, respx_mock, tmp_path, header, name):
    respx_mock.post(URL).respond(content=b"x", content_type=f"text/plain; {header}")
    assert (await mocked.download_file("1", "scan", tmp_path)).path == tmp_path / name
    assert list(tmp_path.iterdir()) == [tmp_path / name]


async def test_a_login_page_is_not_an_attachment(mocked, respx_mock, tmp_path):
    respx_mock.post(URL).respond(html="<html><title>Sign in</title>")
    with pytest.raises(ra.BadReplyError, match="Sign in"):
        await mocked.download_file("1", "scan", tmp_path / "a")
    assert list(tmp_path.iterdir()) == []


async def test_retried_transfers_start_from_the_first_byte(redcap, sandbox, tmp_path):
    content, place = (
        bytes(range(256)) * 9000,
        {"record": "1", "field": "consent_form", "event": "baseline_arm_1"},
    )
    with sandbox.serve() as url:
        async with ra.AsyncRedcap(url, redcap._api.token, retry=ra.RetryPolicy(30, 0, 0)) as live:
            sandbox.faults = Faults(lost_reply=0.3, cut_body=0.5)
            await live.import_file(file_name="a.bin", file_object=io.BytesIO(content), **place)
            uploads = sandbox.traffic.requests
            await live.download_file(path=tmp_path / "b", **place)
    assert (tmp_path / "b").read_bytes() == content
    assert sandbox.traffic.requests > uploads + 1


async def test_repository(redcap, tmp_path):
    folder = await redcap.create_folder_in_repository("Scans")
    await redcap.import_file_into_repository("a.txt", b"text", folder_id=folder)
    assert await redcap.export_file_repository() == [{"folder_id": folder, "name": "Scans"}]
    (entry,) = await redcap.export_file_repository(folder_id=folder)
    assert (await redcap.export_file_from_repository(entry["doc_id"])).content == b"text"
    saved = await redcap.download_file_from_repository(entry["doc_id"], tmp_path / "b")
    await redcap.delete_file_from_repository(entry["doc_id"])
    assert await redcap.export_file_repository(folder_id=folder) == []
    await redcap.import_file_into_repository(saved)
    assert (await redcap.export_file_repository())[-1]["name"] == "a.txt"


async def test_pdf(redcap, tmp_path):
    assert b"Sample" not in (await redcap.export_pdf(instrument="enrolment")).content
    one = (await redcap.export_pdf(record="1", compact_display=True)).content
    assert (b"Sample One" in one, b"Sample Two" in one) == (True, False)
    assert (
        b"Sample Two" in (await redcap.download_pdf(tmp_path, all_records=True)).path.read_bytes()
    )


async def test_surveys(redcap):
    place = {"instrument": "enrolment", "event": "baseline_arm_1"}
    first, second = await redcap.export_survey_participant_list(**place)
    assert (
        await redcap.export_survey_link("1", **place)
        == first["survey_link"]
        != second["survey_link"]
    )
    assert await redcap.export_survey_access_code("1", **place) == first["survey_access_code"]
    assert len(first["survey_access_code"]) == 9
    assert "?sq=" in await redcap.export_survey_queue_link("1")
    with pytest.raises(ra.ApiError, match="not been enabled as a survey"):
        await redcap.export_survey_link("1", "vitals", event="baseline_arm_1")


async def test_reports_stream(redcap):
    async with redcap.stream_report(1, raw_or_label="label", raw_or_label_headers="label") as rows:
        assert (await anext(rows))["Smoker"] == "Yes"


async def test_rename_delete_and_the_log(redcap, sandbox, token):
    await redcap.rename_record("1", "10")
    assert await redcap.generate_next_record_name() == "11"
    await redcap.delete_records(
        "10", instrument="medication", event="baseline_arm_1", repeat_instance=1
    )
    await redcap.delete_records("10", event="month_6_arm_1")
    assert column(sandbox.records(token), "study_id") == ["2", "10"]
    assert await redcap.delete_records(["10"]) == 1
    assert column(sandbox.records(token), "study_id") == ["2"]
    log = await redcap.export_logging(record="10", user="sandbox")
    assert column(log, "action") == ["Delete record (API) 10", *["Update record (API) 10"] * 3]


@pytest.mark.parametrize(
    "options",
    [
        {"repeat_instance": 1},
        {"instrument": ""},
        {"event": " "},
        {"event": "e", "repeat_instance": 0},
    ],
)
async def test_deletes_that_would_take_too_much_are_refused(redcap, sandbox, options):
    with pytest.raises(ra.InputError):
        await redcap.delete_records(["1"], **options)
    assert await redcap.delete_records([]) == await redcap.delete_users(iter(())) == 0
    assert sandbox.traffic.requests == 0


async def test_an_id_in_the_wrong_case_is_refused_for_a_form_delete(redcap):
    await redcap.rename_record("1", "Ab")
    with pytest.raises(ra.InputError, match="case"):
        await redcap.delete_records("ab", instrument="vitals", event="baseline_arm_1")
    assert await redcap.delete_records("Ab", instrument="vitals", event="baseline_arm_1") == 1


async def test_long_deletes_are_split_and_say_how_far_they_came(redcap, sandbox, token):
    await redcap.import_records(people(2000))
    ids = [str(n) for n in range(1, 2001)]
    assert await redcap.delete_records(ids, instrument="vitals", event="baseline_arm_1") == 2000
    assert column(filled(sandbox.records(token))[-1:], "name") == ["Person 2000"]

    async def lose(form, send):
        if form["records[0]"] == "900":
            await send()
            raise httpx.ReadError("reset")

    with pytest.raises(ra.DeleteIncompleteError) as raised:
        await tapped(sandbox, token, lose)[0].delete_records(ids)
    error = raised.value
    assert (error.deleted, error.unknown, error.remaining) == (ids[:899], ids[899:1798], ids[1798:])
    assert column(sandbox.records(token), "study_id") == error.remaining


async def test_randomization_and_its_failures_with_status_200(redcap, sandbox, token):
    number = sandbox.add_randomization(token, "smoker", ["0"])
    await redcap.import_records(people(2, start=3))
    assert (await redcap.randomize_record("3", number, return_alt=True))["target_field"] == "0"
    assert sandbox.records(token)[4]["smoker"] == "0"
    for record, text in [("3", "already"), ("4", "Cannot randomize"), ("99", "Invalid data")]:
        with pytest.raises(ra.ApiError, match=text):
            await redcap.randomize_record(record, number)


@pytest.mark.parametrize("inclusive", [True, False])
@pytest.mark.parametrize("bounded", [True, False])
async def test_log_windows_lose_and_double_nothing(mocked, respx_mock, inclusive, bounded):
    begin, end = datetime(2024, 1, 1), datetime(2024, 5, 1)
    edges = [end - timedelta(days=d / 4) for d in range(1, 480)]
    times = [edge + timedelta(seconds=s) for edge in edges for s in (60, 59, 0, 0, -1, -60)]

    def log(request):
        form = form_of(request)
        if form["content"] == "project":
            return httpx.Response(200, json={"creation_time": "2024-01-01 00:00:00"})
        low = datetime.fromisoformat(form.get("beginTime", "2000-01-01"))
        high = datetime.fromisoformat(form.get("endTime", "2100-01-01"))
        chosen = [t for t in times if (low <= t <= high if inclusive else low < t < high)]
        rows = [{"timestamp": f"{t:%Y-%m-%d %H:%M}"} for t in chosen]
        return httpx.Response(200, json=rows) if len(rows) < 500 else httpx.Response(504)

    respx_mock.post(URL).mock(side_effect=log)
    entries = await mocked.export_logging(
        **{"begin_time": begin, "end_time": end} if bounded else {}
    )
    assert column(entries, "timestamp") == [f"{t:%Y-%m-%d %H:%M}" for t in times]


async def test_form_locks_are_enforced(redcap):
    await redcap.rename_record("1", "A+1%2")
    place = {"event": "baseline_arm_1", "instrument": "vitals"}
    (lock,) = await redcap.lock("A+1%2", **place)
    assert (lock.locked, lock.username) == (True, "sandbox")
    states = await redcap.lock_status("A+1%2", instrument="vitals")
    assert [state.locked for state in states] == [True, False, None]
    row = {"study_id": "A+1%2", **BASELINE, "pulse": "99"}
    with pytest.raises(ra.ImportIncompleteError, match="locked"):
        await redcap.import_records([row])
    assert [state.locked for state in await redcap.unlock("A+1%2", **place)] == [False]
    assert (await redcap.import_records([row])).count == 1
    assert len(await redcap.export_logging(log_type="lock_record")) == 2


async def test_an_empty_instance_never_locks_instance_1(redcap):
    place = {"event": "baseline_arm_1", "instrument": "medication"}
    with pytest.raises(ra.InputError, match="instance 1"):
        await redcap.lock("1", **place, instance=2)
    assert [state.locked for state in await redcap.lock_status("1", **place)] == [False]
    # The hazard is real on the sandbox, so the guard is what kept it off.
    await redcap._forms("lock", "1", "baseline_arm_1", "medication", 2)
    assert [state.locked for state in await redcap.lock_status("1", **place)] == [True]


async def test_in_a_repeating_event_only_saved_forms_are_locked(redcap):
    extra = {"arm_num": 1, "unique_event_name": "extra_visit_arm_1", "form": "medication"}
    await redcap.import_instrument_event_mappings(
        [*await redcap.export_instrument_event_mappings(), extra]
    )
    keys = {
        "study_id": "1",
        "redcap_event_name": "extra_visit_arm_1",
        "redcap_repeat_instance": "new",
    }
    await redcap.import_records([keys | {"pulse": "70", "drug": "a"}, keys | {"pulse": "71"}])
    await redcap.lock("1", event="extra_visit_arm_1", instance=2)
    states = await redcap.lock_status("1", event="extra_visit_arm_1")
    assert [(s.instrument, s.instance) for s in states if s.locked] == [("vitals", 2)]


async def test_record_locks_are_enforced(redcap, sandbox, token):
    await redcap.lock_records("2")
    assert [lock.locked for lock in await redcap.record_lock_status(["1", "2"])] == [False, True]
    with pytest.raises(ra.ApiError, match="locked"):
        await redcap.delete_records("2")
    with pytest.raises(ra.PermissionDeniedError, match="Entire Records"):
        await redcap.with_token(sandbox.add_user(token, "nurse")).unlock_records("2")
    assert [lock.locked for lock in await redcap.unlock_records(["1", "2"], arm=1)] == [
        False,
        False,
    ]


async def test_modules(redcap, sandbox, tmp_path):
    def echo(request):
        """Says what it got."""
        return {"user": request.username, **request.payload}

    sandbox.add_module_action("todo", "echo", echo, needs_token=False)
    sandbox.add_module_action("todo", "file", lambda request: request.files["up"])
    sandbox.add_module_action("todo", "page", lambda request: '<html>{"error":"x"}')
    sandbox.add_module_action("todo", "fail", lambda request: Response("Broke", 500))
    assert (await redcap.call_module("todo", "echo", {"a": [1]})).json() == {
        "user": "sandbox",
        "a": ["1"],
    }
    async with sandbox.connect(None) as anonymous:
        assert (await anonymous.call_module("todo", "echo")).json() == {"user": None}
        with pytest.raises(ra.InputError, match="no token"):
            await anonymous.module_info("todo")
    reply = await redcap.call_module("todo", "file", files={"up": ("a.csv", b"a;b\n1;2\n")})
    assert reply.rows() == [{"a": "1", "b": "2"}]
    assert await reply.save(tmp_path) == tmp_path / "a.csv"
    assert (await redcap.call_module("todo", "page")).text.startswith("<html>")
    with pytest.raises(ra.OutcomeUnknownError, match="Broke"):
        await redcap.call_module("todo", "fail")
    with pytest.raises(ra.ServerError):
        await redcap.call_module("todo", "fail", idempotent=True)
    assert (await redcap.module_actions("todo"))["no-auth-actions"] == {"echo": "Says what it got."}
    assert (await redcap.module_version("todo")).items() <= (
        await redcap.module_info("todo")
    ).items()


@pytest.mark.parametrize("name", ["token", "action", "csvDelim", "prefix[0]"])
async def test_reserved_names_are_refused(redcap, name):
    with pytest.raises(ra.InputError, match="reserved"):
        await redcap.call_module("todo", "echo", {name: "x"})

"""The sandbox gives the replies that other clients' live tests have recorded."""

import typing
from pathlib import Path

import httpx
import pytest

import redcap_async as ra
import redcap_async.testing
from redcap_async import types
from redcap_async.testing import Faults
from tests.support import BASELINE, URL, Tap, classic_project, field

STUDY = Path(redcap_async.testing.__file__).with_name("study.xml").read_text("utf-8")
MEDICATION = {"study_id": "1", **BASELINE, "redcap_repeat_instrument": "medication"}


@pytest.fixture
def token(sandbox):
    return sandbox.add_project()


@pytest.fixture
def post(sandbox, token):
    """Past the client and its guards."""
    client = httpx.AsyncClient(transport=Tap(sandbox))
    return lambda content, **form: client.post(
        URL, data={"token": token, "content": content, "format": "json"} | form
    )


@pytest.fixture
def edited(sandbox, tmp_path):
    def edited(*pairs):
        xml = STUDY
        for old, new in pairs:
            assert old in xml
            xml = xml.replace(old, new)
        (tmp_path / "study.xml").write_text(xml)
        return sandbox.connect(sandbox.add_project(tmp_path / "study.xml"))

    return edited


async def test_eav_has_a_files_document_id(redcap):
    seen = []
    for _ in range(2):
        await redcap.import_file("1", "consent_form", "a.txt", b"a", event="baseline_arm_1")
        rows = await redcap.export_records(records=1, fields="consent_form", record_type="eav")
        seen += [int(row["value"]) for row in rows if row["field_name"] == "consent_form"]
    assert len(set(seen)) == 2
    assert (await redcap.export_records(records=1))[0]["consent_form"] == "a.txt"


async def test_a_report_has_its_own_order_and_may_lose_line_breaks(edited):
    fields = '"study_id,notes,smoker,sex" remove_line_breaks_in_values="1"'
    redcap = edited(('"study_id,sex,smoker"', fields))
    await redcap.import_records([{"study_id": 1, **BASELINE, "smoker": 1, "notes": "a\r\nb\nc"}])
    row = (await redcap.export_report(1))[0]
    assert (list(row)[-3:], row["notes"]) == (["notes", "smoker", "sex"], "a  b  c")


async def test_imports(post):
    reply = await post("record", data='[{"study_id": "7"}]', returnFormat="xml")
    assert reply.text.endswith("?><count>1</count>")
    row = '[{"study_id": "7", "redcap_event_name": "month_6_arm_1", "%s": "0"}]'
    assert (await post("record", data=row % "symptoms___1")).status_code == 400
    assert (await post("record", data=row % "enrolment_complete")).status_code == 200


async def test_deletes(redcap, sandbox, token, post):
    with pytest.raises(ra.PermissionDeniedError, match="not have Delete Record privileges") as no:
        await redcap.with_token(sandbox.add_user(token, "plain")).delete_records("1")
    assert no.value.status == 403
    with pytest.raises(ra.ApiError, match=r"One or more of .* records do not exist: 9$"):
        await redcap.delete_records("9")
    await redcap.import_records([MEDICATION | {"redcap_repeat_instance": 2, "dose": 1}])
    await redcap.delete_records("1", instrument="medication", event="baseline_arm_1")
    assert {row["redcap_repeat_instance"] for row in sandbox.records(token)} == {"", "2"}
    form = {"records[0]": "1", "instrument": "medication", "repeat_instance": "2"}
    await post("record", action="delete", **form)
    assert {row["study_id"] for row in sandbox.records(token)} == {"2"}


async def test_events(redcap, sandbox, token):
    first = (await redcap.export_events())[0]
    assert not first.keys() & {"day_offset", "offset_min", "offset_max"}
    await redcap.import_arms([{"arm_num": 2, "name": "Empty"}])
    assert (await redcap.export_records(raw_or_label="label"))[0]["redcap_event_name"] == "Baseline"
    await redcap.import_events([first | {"event_name": "Day 1"}])
    assert sandbox.records(token)[0]["redcap_event_name"] == "day_1_arm_1"
    await redcap.import_project_info({"scheduling_enabled": 1})
    assert "day_offset" in (await redcap.export_events())[0]


async def test_groups(redcap, post):
    await redcap.import_dags([{"unique_group_name": "north", "data_access_group_name": "Far"}])
    assert [dag["unique_group_name"] for dag in await redcap.export_dags()] == ["far", "south"]
    await redcap.import_records(
        [{"study_id": n, **BASELINE, "redcap_data_access_group": ""} for n in "12"], overwrite=True
    )
    await redcap.delete_dags(["far", "south"])
    assert (await post("dag", format="csv")).text.startswith("data_access_group_name,unique_")


async def test_users_and_roles(redcap, sandbox, token):
    sandbox.add_user(token, "nurse", data_access_group="north")
    await redcap.import_user_roles([{"role_label": "Entry"}])
    user, (role,) = (await redcap.export_users())[0], await redcap.export_user_roles()
    assert (user["data_access_group_label"], user["design"], role["design"]) == ("North", 0, "0")
    assert "random_perform" not in user
    sandbox.add_randomization(token, "sex", ["1"])
    assert "random_perform" in (await redcap.export_users())[0]


async def test_the_project_keeps_its_spacing_and_its_html(edited, sandbox, tmp_path):
    html = "<redcap:FormattedTranslatedText>&lt;b&gt;kg&lt;/b&gt;</redcap:FormattedTranslatedText>"
    label = "<TranslatedText>Weight (kg)</TranslatedText>"
    redcap = edited(("1, Cough | 2,", "1, Cough|2,"), (label, label + html))
    saved = await redcap.download_project_xml(tmp_path)
    for project in (redcap, sandbox.connect(sandbox.add_project(saved.path))):
        fields = {row["field_name"]: row for row in await project.export_metadata()}
        assert fields["weight"]["field_label"] == "<b>kg</b>"
        assert fields["symptoms"]["select_choices_or_calculations"].startswith("1, Cough|2,")
    assert (await redcap.export_project_info())["project_pi_email"] == ""


async def test_choices(sandbox):
    tea, pipe = field("tea", "radio", "", "Green | Black"), field("p", "radio", "", "1, a|b | 2, c")
    redcap = sandbox.connect(await classic_project(sandbox, tea, pipe))
    await redcap.import_records([{"record_id": 1, "tea": "Black", "p": 1}])
    (row,) = await redcap.export_records(raw_or_label="label")
    assert (row["tea"], row["p"]) == ("Black", "a|b")


async def test_a_participant_list_is_of_one_arm(redcap):
    await redcap.import_arms([{"arm_num": 2, "name": "B"}])
    await redcap.import_events([{"event_name": "Only", "arm_num": 2}])
    await redcap.import_records([{"study_id": "9", "redcap_event_name": "only_arm_2"}])
    listed = await redcap.export_survey_participant_list("enrolment", event="baseline_arm_1")
    assert [row["record"] for row in listed] == ["1", "2"]


async def test_files(redcap, post):
    await redcap.import_file("1", "consent_form", "a.txt", b"a", event="baseline_arm_1")
    form = {"action": "export", "record": "1", "field": "consent_form", "event": "baseline_arm_1"}
    assert (await post("file", **form)).headers["content-type"].endswith("charset=UTF-8")
    listing = await post("fileRepository", action="list", format="csv")
    assert listing.text.split() == ["folder_id,doc_id,name,role,dag"]
    with pytest.raises(ra.ApiError, match=r"folder_id=99 does not exist or else .*Role-restricted"):
        await redcap.export_file_repository(folder_id=99)


async def test_reads_are_logged(redcap):
    for thing in ("project_info", "dags", "instruments", "logging"):
        await getattr(redcap, f"export_{thing}")()
    assert [(entry["action"], entry["details"]) for entry in await redcap.export_logging()] == [
        ("Manage/Design ", f"Export {what} (API)")
        for what in ("Logging", "instruments", "DAGs", "project information")
    ]


async def test_under_load_a_reply_has_no_bytes(redcap, sandbox, token, post):
    sandbox.faults = Faults(empty_reply=1)
    for reply in (await post("record"), await post("report", report_id="1")):
        assert (reply.status_code, reply.content) == (200, b"")
    with pytest.raises(ra.TooLargeError):
        await redcap.export_report(1)


def fits(value, kind):
    if typing.get_origin(kind) is dict:
        return all(fits(item, typing.get_args(kind)[1]) for item in value.values())
    return isinstance(value, kind)


@pytest.mark.parametrize(
    "thing",
    [
        *("arms", "events", "dags", "user_dag_assignment", "instrument_event_mappings", "metadata"),
        *("project_info", "repeating_instruments_events", "users", "user_roles", "instruments"),
        *("user_role_assignment", "field_names", "logging", "file_repository"),
    ],
)
async def test_reply_types_have_every_key_with_its_true_type(redcap, sandbox, token, thing):
    sandbox.add_user(token, "nurse", data_access_group="north")
    sandbox.add_randomization(token, "sex", ["1"])
    await redcap.import_project_info({"scheduling_enabled": 1})
    await redcap.import_user_roles([{"role_label": "Entry"}])
    await redcap.create_folder_in_repository("Scans")
    await redcap.import_file_into_repository("a.txt", b"a")
    method = getattr(redcap, f"export_{thing}")
    returned, reply = typing.get_type_hints(method)["return"], await method()
    kind = (*typing.get_args(returned), returned)[0]
    assert reply
    assert kind.__name__ in types.__all__
    keys = typing.get_type_hints(kind)
    for row in reply if isinstance(reply, list) else [reply]:
        assert [key for key, value in row.items() if not fits(value, keys[key])] == []

"""Each method's exact request and result, written from REDCap's documentation."""

import io
import json
from datetime import datetime

import httpx
import pytest

import redcap_async as ra
from tests.support import TOKEN, URL, field, form_of

JSON = {"format": "json"}
ARM = [{"arm_num": 1, "name": "Drug A"}]
EVENT = [{"event_name": "Visit", "arm_num": 1, "unique_event_name": "visit_arm_1"}]
DAG = [{"data_access_group_name": "CA Site", "unique_group_name": "ca_site"}]
IN_DAG = [{"username": "ann", "redcap_data_access_group": "ca_site"}]
MAPPING = [{"arm_num": 1, "unique_event_name": "visit_arm_1", "form": "labs"}]
REPEATS = [{"event_name": "visit_arm_1", "form_name": "labs", "custom_form_label": ""}]
USER = [{"username": "ann", "design": 1, "forms": {"labs": 130}, "some_new_right": 1}]
ROLE = [{"unique_role_name": "U-1", "role_label": "Entry"}]
IN_ROLE = [{"username": "ann", "unique_role_name": "U-1"}]
FIELD = [dict.fromkeys(ra.types.Field.__annotations__, "") | field("record_id")]
PLACE = {"record": "7", "field": "scan", "event": "visit_arm_1", "repeat_instance": "2"}
SURVEY = {"record": "7", "instrument": "labs", "event": "visit_arm_1", "repeat_instance": "2"}
LINK = "https://redcap.invalid/surveys/?s=ABC"
FILE = httpx.Response(200, content=b"%PDF-1", headers={"content-type": 'a/b; name="x.pdf"'})
CONTENT = ra.types.FileContent(name="x.pdf", content_type="a/b", content=b"%PDF-1")
SAME, RETRIED, ONCE = object(), True, False


def export(method, content, rows, arguments=None, **sent):
    return method, arguments or {}, {"content": content, **JSON, **sent}, rows, SAME, RETRIED


def load(method, content, rows, arguments=None, retried=RETRIED, **sent):
    form = {"content": content, **JSON, **sent, "data": rows}
    return method, {"to_import": rows, **(arguments or {})}, form, "1", 1, retried


def delete(method, content, name):
    form = {"content": content, "action": "delete", f"{name}[0]": "1", f"{name}[1]": "b"}
    return method, {name: [1, "b"]}, form, "2", 2, ONCE


# fmt: off
CASES = [
    export("export_arms", "arm", ARM, {"arms": [1]}, **{"arms[0]": "1"}),
    load("import_arms", "arm", ARM, {"override": True}, action="import", override="1"),
    delete("delete_arms", "arm", "arms"),
    export("export_events", "event", EVENT, {"arms": 2}, **{"arms[0]": "2"}),
    load("import_events", "event", EVENT, retried=ONCE, action="import", override="0"),
    delete("delete_events", "event", "events"),
    export("export_dags", "dag", DAG),
    load("import_dags", "dag", DAG, retried=ONCE, action="import"),
    delete("delete_dags", "dag", "dags"),
    ("switch_dag", {"dag": "ca_site"}, {"content": "dag", "action": "switch", "dag": "ca_site"},
     "1", None, RETRIED),
    export("export_user_dag_assignment", "userDagMapping", IN_DAG),
    load("import_user_dag_assignment", "userDagMapping", IN_DAG, action="import"),
    export("export_field_names", "exportFieldNames", [{"export_field_name": "a"}], {"field": "a"},
           field="a"),
    ("export_file", PLACE, {"content": "file", "action": "export", **PLACE}, FILE, CONTENT,
     RETRIED),
    ("import_file", {**PLACE, "file_name": "x.pdf", "file_object": b"\0\r\n"},
     {"content": "file", "action": "import", **PLACE, "file": ("x.pdf", b"\0\r\n")}, "", None,
     RETRIED),
    ("delete_file", PLACE, {"content": "file", "action": "delete", **PLACE}, "", None, ONCE),
    ("create_folder_in_repository", {"name": "Scans", "folder_id": 1, "dag_id": 2, "role_id": 3},
     {"content": "fileRepository", "action": "createFolder", **JSON, "name": "Scans",
      "folder_id": "1", "dag_id": "2", "role_id": "3"}, [{"folder_id": 45}], 45, ONCE),
    export("export_file_repository", "fileRepository", [{"doc_id": 1, "name": "a"}],
           {"folder_id": 4}, action="list", folder_id="4"),
    ("export_file_from_repository", {"doc_id": 9},
     {"content": "fileRepository", "action": "export", "doc_id": "9"}, FILE, CONTENT, RETRIED),
    ("import_file_into_repository", {"file_name": CONTENT, "folder_id": 4},
     {"content": "fileRepository", "action": "import", "folder_id": "4",
      "file": ("x.pdf", b"%PDF-1")}, "", None, ONCE),
    ("delete_file_from_repository", {"doc_id": 9},
     {"content": "fileRepository", "action": "delete", "doc_id": "9"}, "", None, ONCE),
    export("export_instruments", "instrument", [{"instrument_name": "labs"}]),
    ("export_pdf", {**SURVEY, "compact_display": True},
     {"content": "pdf", **SURVEY, "compactDisplay": "true"}, FILE, CONTENT, RETRIED),
    ("export_pdf", {"all_records": True}, {"content": "pdf", "allRecords": "true"}, FILE, CONTENT,
     RETRIED),
    ("export_pdf", {"all_records": False}, {"content": "pdf"}, FILE, CONTENT, RETRIED),
    export("export_instrument_event_mappings", "formEventMapping", MAPPING, {"arms": "1"},
           **{"arms[0]": "1"}),
    load("import_instrument_event_mappings", "formEventMapping", MAPPING),
    export("export_logging", "log", [{"timestamp": "2017-01-01 17:00", "action": "x"}],
           {"log_type": "record", "user": "ann", "record": 7, "dag": 3,
            "begin_time": datetime(2017, 1, 1, 17), "end_time": "2017-01-02 08:30"},
           logtype="record", user="ann", record="7", dag="3", beginTime="2017-01-01 17:00",
           endTime="2017-01-02 08:30"),
    export("export_metadata", "metadata", FIELD, {"fields": "a", "forms": ["labs"]},
           **{"fields[0]": "a", "forms[0]": "labs"}),
    load("import_metadata", "metadata", FIELD),
    ("create_project",
     {"project_title": "T", "purpose": 1, "purpose_other": "o", "project_notes": "n",
      "is_longitudinal": True, "surveys_enabled": False, "record_autonumbering_enabled": False,
      "odm": "<ODM/>"},
     {"content": "project", **JSON, "odm": "<ODM/>",
      "data": [{"project_title": "T", "purpose": 1, "purpose_other": "o", "project_notes": "n",
                "is_longitudinal": 1, "surveys_enabled": 0, "record_autonumbering_enabled": 0}]},
     "A" * 32, SAME, ONCE),
    export("export_project_info", "project", {"project_id": 1}),
    load("import_project_info", "project_settings", {"project_title": "T"}),
    ("export_project_xml",
     {"return_metadata_only": True, "records": 7, "fields": "a", "events": "e",
      "export_survey_fields": True, "export_data_access_groups": True, "export_files": True},
     {"content": "project_xml", "returnMetadataOnly": "true", "exportSurveyFields": "true",
      "exportDataAccessGroups": "true", "exportFiles": "true", "records[0]": "7",
      "fields[0]": "a", "events[0]": "e"}, "<ODM></ODM>", SAME, RETRIED),
    ("delete_records",
     {"records": "17", "arm": 1, "instrument": "labs", "event": "e", "repeat_instance": 2,
      "delete_logging": False},
     {"content": "record", "action": "delete", "arm": "1", "instrument": "labs", "event": "e",
      "repeat_instance": "2", "delete_logging": "0", "records[0]": "17"}, "1", 1, ONCE),
    ("rename_record", {"record": 1, "new_record_name": "A+1", "arm": 2},
     {"content": "record", "action": "rename", "record": "1", "new_record_name": "A+1",
      "arm": "2"}, "1", None, ONCE),
    ("generate_next_record_name", {}, {"content": "generateNextRecordName"}, "223-3", SAME,
     RETRIED),
    ("randomize_record", {"record": 21, "randomization_id": 123, "return_alt": True},
     {"content": "record", "action": "randomize", **JSON, "record": "21",
      "randomization_id": "123", "returnAlt": "true"},
     {"record": "21", "target_field": "1", "target_field_alt": "R-1005"}, SAME, ONCE),
    export("export_repeating_instruments_events", "repeatingFormsEvents", REPEATS),
    load("import_repeating_instruments_events", "repeatingFormsEvents", REPEATS),
    export("export_report", "report", [{"a": "1"}],
           {"report_id": 5, "raw_or_label": "label", "export_checkbox_labels": True,
            "decimal_character": ","},
           report_id="5", rawOrLabel="label", exportCheckboxLabel="true", decimalCharacter=","),
    ("export_report", {"report_id": 5, "raw_or_label_headers": "label", "csv_delimiter": "tab"},
     {"content": "report", "report_id": "5", "format": "csv", "rawOrLabelHeaders": "label",
      "csvDelimiter": "\t"}, '"A, a"\tB\n1\t2\n', [{"A, a": "1", "B": "2"}], RETRIED),
    ("export_version", {}, {"content": "version"}, "6.0.0", SAME, RETRIED),
    ("export_survey_link", SURVEY, {"content": "surveyLink", **SURVEY}, LINK, SAME, RETRIED),
    ("export_survey_access_code", SURVEY, {"content": "surveyAccessCode", **SURVEY}, "ABCDEF123",
     SAME, RETRIED),
    ("export_survey_return_code", SURVEY, {"content": "surveyReturnCode", **SURVEY}, "ABCDEF12",
     SAME, RETRIED),
    ("export_survey_queue_link", {"record": 7}, {"content": "surveyQueueLink", "record": "7"},
     LINK, SAME, RETRIED),
    export("export_survey_participant_list", "participantList", [{"email": ""}],
           {"instrument": "labs", "event": "e"}, instrument="labs", event="e"),
    export("export_users", "user", USER),
    load("import_users", "user", USER),
    delete("delete_users", "user", "users"),
    export("export_user_roles", "userRole", ROLE),
    load("import_user_roles", "userRole", ROLE),
    delete("delete_user_roles", "userRole", "roles"),
    export("export_user_role_assignment", "userRoleMapping", IN_ROLE),
    load("import_user_role_assignment", "userRoleMapping", IN_ROLE, action="import"),
    *(
        (method, {"prefix": "todo"},
         {"content": "externalModule", "prefix": "todo", "action": action, **JSON},
         {"module-version": "1.0.2"}, SAME, RETRIED)
        for method, action in [("module_info", "__info"), ("module_version", "__version"),
                               ("module_actions", "__actions")]
    ),
]
# fmt: on
cases = pytest.mark.parametrize(
    ("method", "arguments", "form", "reply", "result", "retried"), CASES, ids=[c[0] for c in CASES]
)


def response(reply):
    if isinstance(reply, httpx.Response):
        return reply
    return httpx.Response(200, text=reply if isinstance(reply, str) else json.dumps(reply))


def sent(call):
    form = form_of(call.request)
    assert (form.pop("token"), form.pop("returnFormat")) == (TOKEN, "json")
    arrays = ["[" in name for name in form]
    assert arrays == sorted(arrays), "arrays go last"
    return form | ({"data": json.loads(form["data"])} if "data" in form else {})


@cases
async def test_request(mocked, respx_mock, method, arguments, form, reply, result, retried):
    route = respx_mock.post(URL).mock(response(reply))
    assert await getattr(mocked, method)(**arguments) == (reply if result is SAME else result)
    assert [sent(call) for call in route.calls] == [form]


@cases
async def test_lost_reply(mocked, respx_mock, method, arguments, form, reply, result, retried):
    route = respx_mock.post(URL).mock(side_effect=[httpx.ReadError("reset"), response(reply)])
    if retried:
        await getattr(mocked, method)(**arguments)
    else:
        with pytest.raises(ra.OutcomeUnknownError):
            await getattr(mocked, method)(**arguments)
    assert [sent(call) for call in route.calls] == [form] * (1 + retried)


def test_all_55_methods_are_here():
    names = {case[0] for case in CASES if not case[0].startswith("module_")}
    assert len(names | {"export_records", "import_records"}) == 55


async def test_export_records(mocked, respx_mock):
    replies = [
        [field("id"), field("a", form="labs")],
        [{"id": "7"}, {"id": "8"}],
        "id;a\n7;x\n8;y\n",
    ]
    route = respx_mock.post(URL).mock(side_effect=[response(reply) for reply in replies])
    flags = ("export_checkbox_labels", "combine_checkbox_options", "export_survey_fields")
    flags += ("export_data_access_groups", "export_blank_for_gray_form_status")
    rows = await mocked.export_records(
        records=[7, 8],
        fields="a",
        forms="labs",
        events="e",
        filter_logic="[a] = 1 + 1",
        date_begin=datetime(2017, 1, 1),
        date_end="2017-01-02",
        raw_or_label="label",
        decimal_character=".",
        csv_delimiter=";",
        wire="csv",
        **dict.fromkeys(flags, True),
    )
    assert rows == [{"id": "7", "a": "x"}, {"id": "8", "a": "y"}]
    both = {"content": "record", "type": "flat", "filterLogic": "[a] = 1 + 1", "events[0]": "e"}
    both |= {"fields[0]": "id"}
    dates = {"dateRangeBegin": "2017-01-01 00:00:00", "dateRangeEnd": "2017-01-02 23:59:59"}
    names = ("exportCheckboxLabel", "combineCheckboxOptions", "exportSurveyFields")
    names += ("exportDataAccessGroups", "exportBlankForGrayFormStatus")
    data = {"format": "csv", "csvDelimiter": ";", "rawOrLabel": "label", "decimalCharacter": "."}
    data |= {"fields[1]": "a", "forms[0]": "labs"} | dict.fromkeys(names, "true")
    assert [sent(call) for call in route.calls[1:]] == [
        both | dates | JSON,
        both | data | {"records[0]": "7", "records[1]": "8"},
    ]


async def test_import_records(mocked, respx_mock):
    replies = {
        "metadata": [field("id"), field("a")],
        "project": {"record_autonumbering_enabled": 1},
        "repeatingFormsEvents": [],
    }
    replies |= {"generateNextRecordName": "323", "record": ["323,10"]}
    route = respx_mock.post(URL).mock(
        side_effect=lambda r: response(replies[form_of(r)["content"]])
    )
    report = await mocked.import_records(
        [{"id": 10, "a": ""}],
        overwrite=True,
        force_auto_number=True,
        date_format="MDY",
        validate=False,
    )
    assert report.auto_ids == {"10": "323"}
    assert route.calls.last.request.headers["content-type"].startswith("multipart/form-data")
    assert sent(route.calls.last) == {
        "content": "record",
        "format": "json",
        "type": "flat",
        "overwriteBehavior": "overwrite",
        "forceAutoNumber": "true",
        "dateFormat": "MDY",
        "returnContent": "auto_ids",
        "data": [{"id": "10", "a": ""}],
    }


@pytest.mark.parametrize(
    ("method", "rows"),
    [
        ("import_events", [{"event_name": "New"}]),
        ("import_dags", [*DAG, {"data_access_group_name": "New", "unique_group_name": ""}]),
        ("import_user_roles", [{"role_label": "New"}]),
    ],
)
async def test_what_has_no_unique_name_yet_is_sent_once(mocked, respx_mock, method, rows):
    route = respx_mock.post(URL).respond(500)
    with pytest.raises(ra.OutcomeUnknownError):
        await getattr(mocked, method)(rows)
    assert route.call_count == 1


@pytest.mark.parametrize("page", ["status", "lock", "unlock"])
async def test_form_locks(mocked, respx_mock, page):
    row = {
        "record": "A+1%",
        "redcap_event_name": "e",
        "instrument": "labs",
        "username": "",
        "timestamp": "",
    }
    rows = [row | {"instance": 1, "locked": "0", "new": "x"}, row | {"instance": "", "locked": ""}]
    route = respx_mock.post(url__startswith=URL).mock(response(rows))
    method = getattr(mocked, page.replace("status", "lock_status"))
    first, second = await method("A+1%", event="e", instrument="labs", instance=1)
    assert (first.locked, first.instance, first.extra) == (False, 1, {"new": "x"})
    assert (second.locked, second.instance, second.timestamp) == (None, None, None)
    assert (
        route.calls.last.request.url.query.decode()
        == f"NOAUTH&type=module&prefix=locking_api&page={page}"
    )
    assert sent(route.calls.last) == {
        "record": "A%2B1%25",
        "event": "e",
        "instrument": "labs",
        "instance": "1",
    }
    await method("1")
    assert sent(route.calls.last) == {"record": "1"}


@pytest.mark.parametrize("method", ["record_lock_status", "lock_records", "unlock_records"])
@pytest.mark.parametrize("version", ["2.0", "2.1"])
async def test_record_locks_in_both_reply_versions(mocked, respx_mock, method, version):
    rows = [
        {"record": 1001, "arm_num": 2, "username": "ann", "timestamp": "2018-12-31 23:59:59"},
        {"record": "A-2", "arm_num": "2", "username": None, "timestamp": None},
    ]
    if version == "2.1":
        rows = [row | {"locked": locked} for row, locked in zip(rows, "10", strict=True)]
    route = respx_mock.post(url__startswith=URL).mock(response(rows))
    locks = await getattr(mocked, method)(["A-2", 1001, "1001"], arm=2)
    assert [(lock.record, lock.arm, lock.locked) for lock in locks] == [
        ("A-2", 2, False),
        ("1001", 2, True),
    ]
    assert locks[1].timestamp == datetime(2018, 12, 31, 23, 59, 59)
    assert sent(route.calls.last) == {
        "lock_record_level": "true",
        **JSON,
        "record": '["A-2","1001"]',
        "arm": "2",
    }


async def test_an_old_modules_stale_unlock_reply_is_not_passed_on(mocked, respx_mock):
    row = {"record": "1", "instrument": "labs", "instance": 1}
    respx_mock.post(url__startswith=URL).mock(
        side_effect=[response([row | {"locked": s}]) for s in "10"]
    )
    assert [lock.locked for lock in await mocked.unlock("1")] == [False]


async def test_call_module(mocked, respx_mock):
    route = respx_mock.post(URL).respond(text="\ufeffa b\n1 2\n")
    reply = await mocked.call_module(
        "todo",
        "add-item",
        {"item-name": "é", "done": False, "tags": ["a", 2], "skip": None},
        files={"my-file": ('a"\r\n.txt', io.StringIO("hi"))},
        authenticated=False,
        format="odm",
        return_format="csv",
        csv_delimiter=" ",
    )
    assert reply.rows() == [{"a": "1", "b": "2"}]
    assert form_of(route.calls.last.request) == {
        "content": "externalModule",
        "prefix": "todo",
        "action": "add-item",
        "format": "odm",
        "returnFormat": "csv",
        "csvDelim": "space",
        "item-name": "é",
        "done": "false",
        "my-file": ("a%22%0D%0A.txt", b"hi"),
        "tags[0]": "a",
        "tags[1]": "2",
    }

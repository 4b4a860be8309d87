"""The sandbox as a server for a client that we did not write."""

import inspect
import io
import json
from datetime import datetime

import pytest
from redcap import Project, RedcapError

from tests.support import BASELINE, PROJECTS, filled, needs_corpus, people, session


@pytest.fixture
def token(sandbox):
    return sandbox.add_project()


@pytest.fixture
def url(sandbox):
    with sandbox.serve() as served:
        yield served


@pytest.fixture
def pycap(url, token):
    return Project(url, token)


def as_text(rows):
    return [{name: str(value) for name, value in row.items()} for row in rows]


@needs_corpus
async def test_all_50_methods_work_and_agree_with_ours(sandbox, url):
    token = sandbox.add_project(PROJECTS / "file-upload" / "project.xml")
    pycap, ours, called = Project(url, token), session(url, token), set()

    def call(name, *args, **kwargs):
        called.add(name)
        return getattr(pycap, name)(*args, **kwargs)

    async def agree(name, *args, **kwargs):
        theirs = call(name, *args, **kwargs)
        assert theirs, name
        mine = await getattr(ours, name)(*args, **kwargs)
        if name in ("export_records", "export_report"):
            theirs = as_text(theirs)
        assert mine == (str(theirs) if name == "export_version" else theirs), name
        return theirs

    for thing in [
        *("arms", "events", "dags", "user_dag_assignment", "instrument_event_mappings", "metadata"),
        *("repeating_instruments_events", "users", "user_roles", "user_role_assignment"),
    ]:
        rows = await agree(f"export_{thing}")
        assert call(f"import_{thing}", rows) == len(rows)
    for name in ("field_names", "instruments", "project_info", "version"):
        await agree(f"export_{name}")
    assert call("export_logging") == (await ours.export_logging())[1:]  # it logs itself
    assert call("import_records", await agree("export_records")) == {"count": 3}
    assert await agree("generate_next_record_name") == "4"
    assert [row["record_id"] for row in await agree("export_report", "1")] == ["1", "3"]
    event = {"event": "event_1_arm_1"}
    for name in ("link", "access_code", "return_code"):
        await agree(f"export_survey_{name}", "1", "form_1", **event)
    await agree("export_survey_queue_link", "1")
    await agree("export_survey_participant_list", "form_1", **event)
    assert call("export_pdf", record="1")[0] == (await ours.export_pdf(record="1")).content

    content, about = call("export_file", "1", "upload_field", **event)
    assert (content, about["name"]) == (b"test upload\n", "test_upload.txt")
    call("import_file", "2", "upload_field", "b.txt", io.BytesIO(b"new"), **event)
    assert (await ours.export_file("2", "upload_field", **event)).content == b"new"
    call("delete_file", "2", "upload_field", **event)
    (folder,) = call("create_folder_in_repository", "Scans")
    call("import_file_into_repository", "c.txt", io.BytesIO(b"doc"), **folder)
    (entry,) = await agree("export_file_repository", **folder)
    assert call("export_file_from_repository", entry["doc_id"])[0] == b"doc"
    call("delete_file_from_repository", entry["doc_id"])
    assert await ours.export_file_repository(**folder) == []

    sandbox.add_user(token, "other")
    (role,) = await ours.export_user_roles()
    assert call("delete_records", ["3"]) == call("delete_users", ["other"]) == 1
    assert call("switch_dag", "test_dag") == "1"
    assert call("delete_user_roles", [role["unique_role_name"]]) == 1
    assert call("delete_dags", ["test_dag"]) == call("delete_events", ["event_2_arm_1"]) == 1
    assert call("delete_arms", ["1"]) == 1
    await ours.aclose()

    public = {n for n, _ in inspect.getmembers(Project, inspect.isfunction) if n[0] != "_"}
    assert called == public
    assert len(public) == 50


@pytest.mark.parametrize("kind", ["json", "csv", "xml", "df"])
async def test_records_go_round_in_every_format(sandbox, token, url, pycap, redcap, kind):
    await redcap.import_records([{"study_id": "2", **BASELINE, "notes": 'a "b",\n]]> é'}])
    empty = sandbox.add_project(records=False)
    options = {"df_kwargs": {"dtype": str, "index_col": "study_id"}} if kind == "df" else {}
    Project(url, empty).import_records(pycap.export_records(kind, **options), import_format=kind)
    assert (
        sandbox.records(empty) == await redcap.export_records() == as_text(pycap.export_records())
    )


@pytest.mark.parametrize("kind", ["csv", "xml"])
@pytest.mark.parametrize("thing", ["arms", "events", "dags", "metadata", "users", "user_roles"])
def test_other_things_go_round_in_csv_and_xml(pycap, kind, thing):
    pycap.import_user_roles([{"role_label": "Entry", "forms": {"vitals": 2}}])
    export, load = getattr(pycap, f"export_{thing}"), getattr(pycap, f"import_{thing}")
    before = export()
    assert load(export(kind), import_format=kind, return_format_type=kind) == str(len(before))
    assert export() == before


def test_import_replies(pycap, sandbox, token):
    assert pycap.import_records(people(2), return_content="ids") == ["1", "2"]
    assert pycap.import_records(people(1), return_content="auto_ids", force_auto_number=True) == [
        "3,1"
    ]
    assert pycap.import_records(people(2), "csv") == "2"
    assert pycap.import_records(people(2), "xml").endswith("<count>2</count>")
    before = sandbox.records(token)
    with pytest.raises(RedcapError, match='"5","pulse","fast","The value you provided'):
        pycap.import_records([*people(1, start=4), people(1, start=5)[0] | {"pulse": "fast"}])
    assert sandbox.records(token) == before
    assert filled(before)[-1] == people(1)[0] | {"study_id": "3"}


def test_filters_as_real_servers_treat_them(pycap):
    assert len(pycap.export_records(filter_logic="[sex] = 2", date_begin=datetime(2020, 1, 1))) == 1
    assert len(pycap.export_records(filter_logic="([sex] = 2")) == 4
    assert pycap.export_records(filter_logic="[nope] = 2") == []
    with pytest.raises(RedcapError, match="does not model"):
        pycap.export_records(filter_logic='datediff([born], "today", "y") > 1')
    assert json.dumps(pycap.export_records(records=["nobody"])) == "[]"

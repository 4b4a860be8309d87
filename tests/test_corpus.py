"""Client and sandbox against what real REDCap servers produced."""

import json

import httpx
import pytest

import redcap_async as ra
from tests.support import (
    PROJECTS,
    RESPONSES,
    URL,
    VALID,
    WITH_EXPORTS,
    array,
    field,
    form_of,
    needs_corpus,
    read_csv,
    real_export,
    session,
)

pytestmark = needs_corpus

# The cells in which, by the corpus's README, a project's XML and its export hold different data.
DIFFERENT_DATA = {
    "checkboxes": {"desired_result": 3},
    "survey": {"prescreening_survey_timestamp": 2},
    "validation-types": {"f_calculated": 1},
    "repeating-events": {"enrollment_complete": 100},
}


def options_for(rows):
    columns = rows[0] if rows else ()
    return {
        "export_survey_fields": "redcap_survey_identifier" in columns,
        "export_data_access_groups": "redcap_data_access_group" in columns,
    }


def in_record_order(name, rows):
    """multi-arm's CSV is sorted by arm. The API's order is by record, as in repeating-events."""
    return sorted(rows, key=lambda row: row["record_id"]) if name == "multi-arm" else rows


def differences(ours, theirs):
    counts = {}
    for mine, real in zip(ours, theirs, strict=True):
        assert list(mine) == list(real)
        for column in real:
            if mine[column] != real[column]:
                counts[column] = counts.get(column, 0) + 1
    return counts


@pytest.mark.parametrize("name", WITH_EXPORTS)
async def test_export_equals_the_real_servers(sandbox, name):
    real = in_record_order(name, real_export(name))
    token = sandbox.add_project(PROJECTS / name / "project.xml")
    with sandbox.serve() as url:
        async with session(url, token) as redcap:
            rows = await redcap.export_records(batch_size=2, **options_for(real))
            assert rows == await redcap.export_records(
                batch_size=2, wire="csv", **options_for(real)
            )
    if name == "multi-arm":
        absent = [row for row in real if row not in rows]
        assert [row["redcap_event_name"] for row in absent] == ["event_1_arm_2"] * 4
        real = [row for row in real if row not in absent]
    assert differences(rows, real) == DIFFERENT_DATA.get(name, {})


@pytest.mark.parametrize("name", VALID)
@pytest.mark.filterwarnings("ignore:Some values are outside", "ignore:data.csv is empty")
async def test_a_real_export_imports_into_an_empty_copy(sandbox, name):
    real, path = real_export(name), PROJECTS / name / "data.csv"
    token = sandbox.add_project(PROJECTS / name / "project.xml", records=False)
    async with sandbox.connect(token) as redcap:
        source = path if path.exists() else real
        assert await redcap.validate_records(source) == []
        report = await redcap.import_records(source, batch_size=7)
        rows = await redcap.export_records(**options_for(real))
        kinds = {f["field_name"]: f["field_type"] for f in await redcap.export_metadata()}
    assert report.count == len({next(iter(row.values())) for row in real})
    assert set(differences(rows, in_record_order(name, real))) <= set(report.ignored_columns)
    for column in report.ignored_columns:
        assert kinds.get(column) in ("calc", "file") or column.endswith(
            ("_timestamp", "_identifier")
        )


@pytest.mark.parametrize("name", [*VALID, "file-upload"])
@pytest.mark.parametrize("ours", [True, False], ids=["our download", "the real XML"])
@pytest.mark.filterwarnings("ignore:Some values are outside")
async def test_odm_imports_into_an_empty_copy(sandbox, tmp_path, name, ours):
    path = PROJECTS / name / "project.xml"
    full, empty = sandbox.add_project(path), sandbox.add_project(path, records=False)
    if ours:
        path = (await sandbox.connect(full).download_records(tmp_path / "a.xml")).path
    report = await sandbox.connect(sandbox.add_user(empty, "nurse")).import_records(path)
    found = differences(sandbox.records(empty), sandbox.records(full))
    assert set(found) <= set(report.ignored_columns)


@pytest.mark.parametrize("validate", [True, False])
async def test_invalid_values_gives_exactly_its_bad_cells(sandbox, validate):
    token = sandbox.add_project(PROJECTS / "invalid-values" / "project.xml", records=False)
    async with sandbox.connect(token) as redcap:
        with pytest.raises(ra.ImportIncompleteError, match="date_before_validation") as raised:
            await redcap.import_records(PROJECTS / "invalid-values" / "data.csv", validate=validate)
    assert [(r.row, r.record, r.field, r.value) for r in raised.value.report.rejected] == [
        (2, "1", "date_before_validation", "before validation 1"),
        (2, "1", "integer_before_validation", "before validation 1"),
        (3, "2", "date_before_validation", "before validation 2"),
        (3, "2", "integer_before_validation", "before validation 1"),
    ]
    assert sandbox.records(token) == []


@pytest.mark.parametrize("name", WITH_EXPORTS)
def test_project_xml_reads_as_the_real_exports_rows(name):
    rows = list(ra.read_records(PROJECTS / name / "project.xml"))
    real = in_record_order(name, real_export(name))
    if name == "multi-arm":
        assert len(rows) == 56
        real = [row for row in real if row in rows]
    # ODM leaves out the status of a form that was never opened.
    found = {c: n for c, n in differences(rows, real).items() if not c.endswith("_complete")}
    assert found == {c: n for c, n in DIFFERENT_DATA.get(name, {}).items() if "_complete" not in c}


async def test_the_sandbox_describes_a_project_as_its_real_server_did(sandbox):
    folder = PROJECTS / "repeating-events"
    real = json.loads((folder / "api-exports.json").read_bytes())
    async with sandbox.connect(sandbox.add_project(folder / "project.xml")) as redcap:
        assert await redcap.export_field_names() == real["fieldNames"]
        assert await redcap.export_instrument_event_mappings() == real["instrumentEventMappings"]
        fields = await redcap.export_metadata()
    # The XML has the choices, and not the spaces that were typed between them.
    assert json.dumps(fields).replace(" | ", "|") == json.dumps(real["metadata"]).replace(
        " | ", "|"
    )


@pytest.mark.parametrize("name", [n for n in WITH_EXPORTS if n != "repeating-events"])
async def test_the_web_pages_dictionary_imports(redcap, name):
    web = read_csv(PROJECTS / name / "dictionary.csv")
    assert await redcap.import_metadata(PROJECTS / name / "dictionary.csv") == len(web)
    assert [list(f.values()) for f in await redcap.export_metadata()] == [
        list(f.values()) for f in web
    ]


def replay(respx_mock, path, rows, metadata=None):
    """The recorded body answers every request for data, byte for byte."""
    id_field = next(iter(rows[0]))

    def answer(request):
        form = form_of(request)
        if form["content"] == "metadata":
            return httpx.Response(200, json=metadata or [field(id_field)])
        if array(form, "fields") == [id_field]:
            keys = [key for key in rows[0] if key == id_field or key.startswith("redcap_")]
            return httpx.Response(200, json=[{key: row[key] for key in keys} for row in rows])
        if form["content"] == "record":
            return httpx.Response(200, content=path.read_bytes())
        return httpx.Response(400, json={"error": "Insufficient user privileges"})

    respx_mock.post(URL).mock(side_effect=answer)


@pytest.mark.parametrize(
    ("data", "metadata"),
    [
        ("responses/records-classic-dag.csv", None),
        ("responses/records-longitudinal-dag.csv", None),
        ("responses/records-export-rights.csv", "responses/metadata-export-rights.json"),
        ("responses/records-flat.json", None),
        ("projects/field-types/data.csv", "projects/field-types/metadata.json"),
        ("projects/repeating-mixed/data.csv", "projects/repeating-mixed/metadata.json"),
    ],
)
async def test_recorded_records(mocked, respx_mock, data, metadata):
    path = RESPONSES.parent / data
    rows = read_csv(path) if path.suffix == ".csv" else json.loads(path.read_bytes())
    replay(
        respx_mock, path, rows, metadata and json.loads((RESPONSES.parent / metadata).read_bytes())
    )
    assert await mocked.export_records(wire=path.suffix[1:]) == rows
    if metadata:
        assert await mocked.validate_records(path) == []


async def test_recorded_rows_with_no_id_column(mocked, respx_mock):
    path = RESPONSES / "records-without-record-id.csv"
    respx_mock.post(URL).respond(content=path.read_bytes())
    assert await mocked.export_report(1, raw_or_label_headers="label") == read_csv(path)
    # A batch is never accepted like that: nothing would show whose rows they are.
    replay(respx_mock, path, [{"record_id": "1"}])
    with pytest.raises(ra.BadReplyError, match="no record id column"):
        await mocked.export_records(wire="csv")


@pytest.mark.parametrize("name", ["arms.csv", "form-event-mapping.csv", "project-info.csv"])
async def test_other_recorded_csv(mocked, respx_mock, name):
    respx_mock.post(URL).respond(content=(RESPONSES / name).read_bytes())
    assert (await mocked.call_module("any", "csv")).rows() == read_csv(RESPONSES / name)


def test_recorded_records_xml():
    (row,) = ra.read_records(RESPONSES / "records-flat.xml")
    assert (row["study_id"], row["comments"], row["sex"]) == (
        "0GUQDBCDE0EAWN9Q:8LAG76CHO",
        "Test Data",
        "",
    )


@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("project-info.json", "export_project_info"),
        ("users.json", "export_users"),
        ("metadata-export-rights.json", "export_metadata"),
        ("project-xml-metadata-only.xml", "export_project_xml"),
    ],
)
async def test_recorded_replies(mocked, respx_mock, name, method):
    content = (RESPONSES / name).read_bytes()
    respx_mock.post(URL).respond(content=content)
    expected = json.loads(content) if name.endswith(".json") else content.decode()
    assert await getattr(mocked, method)() == expected


@pytest.mark.parametrize("path", sorted(RESPONSES.glob("error-*")), ids=lambda path: path.name)
@pytest.mark.parametrize("real_status", [True, False])
async def test_recorded_errors(mocked, respx_mock, path, real_status):
    text, status = path.read_text("utf-8"), int(path.name[6:9]) if real_status else 200
    route = respx_mock.post(URL).respond(status, text=text)
    with pytest.raises(ra.ApiError) as raised:
        await mocked.export_records()
    kinds = {"bad-token": ra.AuthenticationError, "no-import-right": ra.PermissionDeniedError}
    assert type(raised.value) is kinds.get(path.stem[10:], ra.ApiError)
    assert (json.loads(text)["error"] if path.suffix == ".json" else text[7:]) in str(raised.value)
    assert (raised.value.status, route.call_count) == (status, 1)

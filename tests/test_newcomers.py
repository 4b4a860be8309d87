"""What someone meets first: frames, codebooks, printed results, types, hints and help."""

import dataclasses
import inspect
import json
import types

import httpx
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from fastapi import FastAPI
from pydantic import TypeAdapter

import redcap_async as ra
from redcap_async.testing import OpenClinicaSandbox, Sandbox
from redcap_async.transport.pool import transfer_verdict
from redcap_async.types import Event, Field, ProjectInfo, User
from tests.processes import command
from tests.support import (
    BASELINE,
    PROJECTS,
    RESPONSES,
    TOKEN,
    URL,
    USUAL,
    classic_project,
    field,
    needs_corpus,
    session,
)

CHOICES = {"plain": "1, 10 | -9, 20", "padded": "01, A | 2, B", "lettered": "1, A | x, B"}
CHOICES |= {"worded": "y, A | x, B"}


@pytest.fixture
async def coded(sandbox):
    fields = (field(name, "radio", choices=choices) for name, choices in CHOICES.items())
    redcap = sandbox.connect(await classic_project(sandbox, *fields))
    await redcap.import_records([{"record_id": 1, "plain": "-9", "padded": "2", "lettered": "1"}])
    await redcap.import_records([{"record_id": 2}])
    return redcap


async def test_codes_become_numbers_only_where_all_are_plain_integers(coded):
    with pytest.warns(ra.RedcapWarning, match="of padded, lettered stay text") as caught:
        frame = await coded.export_dataframe(codes="number", export_blank_for_gray_form_status=True)
    assert [warning.filename for warning in caught] == [__file__]
    assert frame.loc[0, ["plain", "padded", "lettered"]].tolist() == [-9, "2", "1"]
    assert (frame.plain == -9).tolist() == [True, False]
    assert (await coded.preview_import(frame)).unchanged == ["1", "2"]
    assert (await coded.export_dataframe()).plain[0] == "-9"
    assert (await coded.export_dataframe(codes="number", raw_or_label="label")).plain[0] == "20"
    with pytest.raises(ra.InputError, match="codes"):
        await coded.export_dataframe(codes="int")


async def test_a_retired_code_is_a_number_too(coded):
    await coded.import_metadata([field("record_id"), field("plain", "radio", choices="1, A")])
    with pytest.warns(ra.RedcapWarning, match="do not fit"):
        frame = ra.to_dataframe(await coded.export_table(), codes="number")
    assert (frame.plain == -9).tolist() == [True, False]
    assert frame.plain.cat.categories.tolist() == [1, -9]  # A choice that nobody made is kept.


async def test_an_empty_parquet_file_keeps_its_choices(coded, tmp_path):
    path = tmp_path / "none.parquet"
    await coded.download_records(path, records=[], fields=["plain"])
    frame = ra.to_dataframe(pq.read_table(path), codes="number")
    assert -9 in frame.plain.cat.categories


async def test_codes_in_a_table_that_the_user_has_changed(coded):
    table = (await coded.export_table()).select(["plain"])
    more = pa.DictionaryArray.from_arrays(pa.array([0], pa.int32()), ["1", "77"])
    joined = pa.concat_tables([table, pa.table({"plain": more})])
    assert 77 in ra.to_dataframe(joined, codes="number").plain.cat.categories
    cast = table.cast(pa.schema([table.field(0).with_type(pa.int64())]))
    assert ra.to_dataframe(cast, codes="number").plain.dtype == "Int64"


async def test_the_codebook(sandbox):
    label = "<p>Dose <b>&gt;</b>5,<br>if a<b or c>d</p>"
    dose = field("dose", validation="integer", field_label=label, identifier="y")
    token = await classic_project(
        sandbox, dose, field("signs", "checkbox", choices="1, <i>Cough</i>")
    )
    sandbox._project(token).info["missing_data_codes"] = "UNK, Unknown"
    _, dose, cough, unknown, status = await sandbox.connect(token).export_codebook()
    assert dose == {
        "column": "dose",
        "field": "dose",
        "form": "form_1",
        "type": "integer",
        "label": "Dose >5, if a<b or c>d",
        "identifier": True,
        "choices": {"UNK": "Unknown"},
    }
    assert (cough["field"], cough["choices"], unknown["choices"]) == (
        "signs",
        {"1": "Cough"},
        {"UNK": "Unknown"},
    )
    assert (status["type"], status["choices"]["2"]) == ("choice", "Complete")


@needs_corpus
@pytest.mark.parametrize("name", [name for name in USUAL if name != "non-ascii-dictionary"])
async def test_a_codebook_has_an_exports_columns_and_event_labels(sandbox, name):
    redcap = sandbox.connect(sandbox.add_project(PROJECTS / name / "project.xml"))
    book = {entry["column"]: entry for entry in await redcap.export_codebook()}
    rows = await redcap.export_records(raw_or_label="label")
    assert list(book) == list(rows[0])
    if event := book.get("redcap_event_name"):
        assert {row["redcap_event_name"] for row in rows} <= set(event["choices"].values())


async def test_printed_results_name_fields_and_units_and_no_value(sandbox):
    redcap = sandbox.connect(sandbox.add_project())
    rows = [
        {"study_id": "2", **BASELINE, "pulse": 75},
        {"study_id": "x9", **BASELINE, "born": "no"},
    ]
    preview = await redcap.preview_import(rows)
    assert str([*preview.changed, *preview.rejected]) == (
        "[<Change field='pulse' row=1>, <Rejection field='born' row=2>]"
    )
    assert "new=0 records, changed=1 cell," in str(preview)
    assert str(await redcap.import_records(rows[:1])).endswith("partial=0 records>")
    again = await redcap.import_records(rows[:1], only_changed=True)
    assert str(again).endswith("unchanged=1 record>")


@pytest.mark.parametrize("is_annotated", [True, False])
async def test_fastapi_can_return_reports(sandbox, tmp_path, is_annotated):
    redcap, app = sandbox.connect(sandbox.add_project()), FastAPI()
    rows = [{"study_id": "2", **BASELINE, "pulse": 75}, {"study_id": "3", **BASELINE, "born": "no"}]
    with pytest.raises(ra.ExportIncompleteError) as raised:
        await ra.export_projects({"a": redcap, "b": redcap.with_token(TOKEN)}, tmp_path)
    oc = OpenClinicaSandbox()
    oc.add_study("S", sites=["N"], events=[], forms={})
    results = [
        await redcap.preview_import(rows),
        await redcap.import_records(rows, on_invalid="skip"),
        await redcap.sync_records(tmp_path / "a.sqlite"),
        await redcap.download_attachments(tmp_path / "files"),
        raised.value.report,
        ra.RestoreReport(not_restored=[ra.NotRestored(record="1", field="a", reason="b")]),
        await (await oc.connect().add_participants("S", "N", [{"ParticipantID": "1"}])).wait(),
    ]

    def handler(result):
        return lambda: result

    for number, result in enumerate(results):
        app.get(f"/{number}", response_model=type(result) if is_annotated else None)(
            handler(result)
        )
    async with httpx.AsyncClient(
        transport=httpx.ASGITransport(app), base_url="http://a"
    ) as visitor:
        for number, result in enumerate(results):
            body = (await visitor.get(f"/{number}")).json()
            assert list(body) == [own.name for own in dataclasses.fields(result)]
            assert not [name for name in body if name.startswith("_")]
        assert (await visitor.get("/openapi.json")).is_success


async def test_replies_fit_their_types(sandbox):
    redcap, tried = sandbox.connect(sandbox.add_project()), 0
    await redcap.import_user_roles([{"role_label": "Reader"}])
    await redcap.create_folder_in_repository("Plans")
    for name, method in inspect.getmembers(redcap, inspect.iscoroutinefunction):
        signature = inspect.signature(method)
        needs_nothing = all(p.default is not p.empty for p in signature.parameters.values())
        kind = signature.return_annotation
        if needs_nothing and name.startswith("export") and "redcap_async.types" in repr(kind):
            assert TypeAdapter(kind).validate_python(await method()), name
            tried += 1
    assert tried > 12
    always = (Field, "field_name"), (Event, "unique_event_name"), (User, "username")
    assert all(key in kind.__required_keys__ for kind, key in always)


@needs_corpus
@pytest.mark.parametrize(
    ("file", "kind"),
    [("users", list[User]), ("project-info", ProjectInfo), ("metadata-export-rights", list[Field])],
)
def test_real_replies_fit_their_types(file, kind):
    assert TypeAdapter(kind).validate_python(json.loads((RESPONSES / f"{file}.json").read_bytes()))


@pytest.mark.parametrize(
    "function",
    [
        *(ra.AsyncRedcap.from_env, ra.AsyncOpenClinica.from_env, ra.open_projects),
        *(Sandbox.connect, OpenClinicaSandbox.connect),
    ],
)
def test_what_makes_a_session_shows_its_keywords(function):
    assert inspect.signature(function).parameters["concurrency"].default == 4


@pytest.mark.parametrize("id_field", ["study_id", "record_id"])
async def test_many_unknown_columns_bring_one_question(redcap, id_field):
    known = ["name", "born", "sex", "weight", "pulse"]
    with pytest.raises(ra.ImportIncompleteError) as raised:
        await redcap.import_records(
            [{id_field: "1", **BASELINE} | dict.fromkeys([*known, *"abcd"], "")]
        )
    said = str(raised.value)
    assert (said.count("right project?"), "'Demo study'" in said, "ignore_columns" in said) == (
        1,
        True,
        False,
    )
    (problem,) = await redcap.validate_records([{"study_id": "1", **BASELINE, "puls": 70}])
    assert "ignore_columns" in problem.message


async def test_events_that_a_classic_project_would_merge_bring_a_warning(sandbox):
    redcap = sandbox.connect(await classic_project(sandbox, field("a"), field("b")))
    first = {"record_id": 1, "redcap_event_name": "baseline_arm_1", "a": "x"}
    second = {"record_id": 1, "redcap_event_name": "visit_arm_1", "b": "y"}
    await redcap.import_records([first])  # One event is how some servers export such a project.
    for call in (redcap.preview_import, redcap.import_records):
        with pytest.warns(ra.RedcapWarning, match="several events"):
            await call([first, second])


async def test_a_stream_that_fails_still_warns_of_what_it_saved(redcap):
    def rows():
        yield from ({"study_id": n, **BASELINE, "pulse": 999} for n in range(30))
        yield {"study_id": 30, **BASELINE, "pulse": "fast"}

    with pytest.warns(ra.RedcapWarning, match="maximum"), pytest.raises(ra.ImportIncompleteError):
        await redcap.import_records(rows(), batch_size=1)
    with pytest.raises(ra.ImportIncompleteError):  # In these tests, our warnings are errors.
        await redcap.import_records(rows(), batch_size=1)


async def test_a_hint_fits_its_method(redcap):
    for call, cure in [
        (lambda: redcap.export_records(format_type="df"), 'codes="number"'),
        (lambda: redcap.export_records("df"), 'only keywords.*codes="number"'),
        (lambda: redcap.export_dataframe(event_name="label"), "export_codebook"),
        (lambda: redcap.export_table(codes="number"), "Only export_dataframe"),
        (lambda: ra.AsyncRedcap(URL, TOKEN, request_kwargs={}), "Use timeout="),
        (lambda: redcap.export_users(format_type="df"), r"DataFrame\(rows"),
        (lambda: redcap.export_report(1, df_kwargs={}), "export_report_table"),
        (lambda: ra.AsyncRedcap(URL, TOKEN, verify_ssl=False), "^AsyncRedcap: .*Use verify="),
    ]:
        with pytest.raises(TypeError, match=cure):
            await call()


async def test_a_token_of_none_and_ids_that_match_nothing_get_a_word(redcap, tmp_path):
    with pytest.raises(ra.InputError, match="environment variable"):
        await session(token=None).export_records()
    with pytest.raises(ra.InputError, match="environment variable"):
        redcap.with_token(None)
    with pytest.warns(ra.RedcapWarning, match="none of the records"):
        await redcap.download_records(tmp_path / "a.csv", records=["nobody"])


def test_another_librarys_client_and_a_stricter_python_are_named():
    other = types.new_class("AsyncClient", exec_body=lambda body: body.update(__module__="httpx2"))
    with pytest.raises(ra.InputError, match=r"this is a httpx2\.AsyncClient"):
        session(http_client=other())
    error = httpx.ConnectError("CERTIFICATE_VERIFY_FAILED: CA cert does not include key usage")
    assert "3.13" in str(transfer_verdict(error, "a.invalid").error)


@pytest.mark.parametrize("words", [[], ["export"], ["files", "upload"]])
def test_the_help_shows_no_value_after_a_flag(words):
    out = command(*words, "-h").out
    assert ("--help" in out, "bool" in out.lower()) == (True, False)


def test_an_import_names_its_project_and_survives_a_legacy_code_page(sandbox, token, tmp_path):
    rows = "study_id,redcap_event_name,born\n1,baseline_arm_1,2000-01-01\n2,baseline_arm_1,≥1990\n"
    (tmp_path / "a.csv").write_text(rows, "utf-8")
    with sandbox.serve() as url:
        env = {"REDCAP_URL": url, "REDCAP_TOKEN": token, "PYTHONIOENCODING": "cp1252"}
        for flag in ("--dry-run", "--skip-invalid"):
            ended = command("import", "a.csv", flag, cwd=tmp_path, env=env)
            assert (ended.code, ended.out.splitlines()[0]) == (3, "Project 1: Demo study")
            assert "\\u22651990" in ended.out


async def test_a_warning_points_to_the_callers_line(redcap, tmp_path):
    with pytest.warns(ra.RedcapWarning) as caught:
        await redcap.download_records(tmp_path / "a.csv", records="nobody")
    assert [warning.filename for warning in caught] == [__file__]

"""What a project already holds need not fit its design, nor be all in its dictionary."""

import json

import httpx
import pandas as pd
import pytest

import redcap_async as ra
from redcap_async.dictionary.fields import Dictionary
from redcap_async.testing import Faults
from tests.imports.test_import import report_of
from tests.support import BASELINE, classic_project, field, tapped

MISFITS = [
    *(("arm", "3"), ("age", "forty"), ("age", " 40"), ("exact", "1.5"), ("born", "03/04/2020")),
    *(("dose", "1,000"), ("dose", "1.23457E+11"), ("dose", "1.761E+02"), ("woke", "2:05 PM")),
]


@pytest.mark.parametrize("kind", ["list", "stream", "file", "labels"])
@pytest.mark.parametrize(("name", "old"), MISFITS)
async def test_a_cell_that_is_as_stored_is_neither_rejected_nor_sent(study, kind, name, old):
    await study.holding("1", **{name: old})
    rows = [{"record_id": "1", name: old, "note": "edited"}]
    path = study.file(pd.DataFrame(rows).to_csv(index=False))
    options = {"raw_or_label": "label" if kind == "labels" else "raw", "overwrite": True}

    def source():
        return {"list": rows, "stream": iter(rows)}.get(kind, path)

    preview = await study.redcap.preview_import(source(), **options)
    assert ([change.field for change in preview.changed], preview.rejected) == (["note"], [])
    await study.redcap.import_records(source(), only_changed=True, **options)
    assert study.tap.imports == [[{"record_id": "1", "note": "edited"}]]


async def test_the_same_value_is_still_rejected_where_it_is_new(study):
    await study.holding("1", arm="3")
    await study.holding("2", arm="1")
    rows = [{"record_id": record, "arm": "3"} for record in "123"]
    report = await study.redcap.import_records(rows, only_changed=True, on_invalid="skip")
    assert ([r.record for r in report.rejected], report.unchanged) == (["2", "3"], ["1"])


async def test_a_plain_import_names_the_cure(study):
    with pytest.raises(ra.ImportIncompleteError, match="only_changed=True"):
        await study.redcap.import_records([{"record_id": "1", "age": "forty"}])


@pytest.mark.parametrize(
    ("name", "old", "given", "outcome"),
    [
        *(("dose", "1.50", "1.5", "kept"), ("dose", "70", "70.0", "kept")),
        *(("arm", "3", "3.0", "kept"), ("dose", "1.5", "1.50", "sent")),
        *(
            ("note", "007", "7", "told"),
            ("note", "7", "007", "sent"),
            ("note", "true", "TRUE", "told"),
        ),
        ("note", "12345678901234567890", "1.2345678901234567e+19", "told"),
        ("age", "12345678901234567890", "12345678901234567891", "sent"),
    ],
)
async def test_a_programs_respelling_is_no_edit(study, recwarn, name, old, given, outcome):
    await study.holding("1", **{name: old})
    path = study.file(f"record_id,{name}\n1,{given}\n")
    await study.redcap.import_records(path, only_changed=True)
    assert study.stored(name)["1"] == (given if outcome == "sent" else old)
    assert any("respells" in str(warning.message) for warning in recwarn) == (outcome == "told")


async def test_text_in_a_list_is_spelt_on_purpose(study):
    await study.holding("1", note="007")
    await study.redcap.import_records([{"record_id": "1", "note": "7"}], only_changed=True)
    assert study.stored("note") == {"1": "7"}


@pytest.mark.parametrize("name", ["dose", "race"])
async def test_a_blank_eav_value_is_a_blank(study, name):
    await study.holding("1", dose="5")
    rows = [{"record": "1", "field_name": name, "value": ""}]
    assert not (await study.redcap.preview_import(rows, record_type="eav")).changed
    await study.redcap.import_records(rows, record_type="eav", read_back=True)
    assert study.stored("dose") == {"1": "5"}


async def test_a_label_is_never_sent_over_a_code_that_we_do_not_know(study):
    await study.holding("1", dx="I10")
    rows = [{"record_id": "1", "dx": "Hypertension", "arm": "B"}]
    with pytest.warns(ra.RedcapWarning, match="Labels in dx"):
        report = await study.redcap.import_records(rows, raw_or_label="label", overwrite=True)
    assert (study.stored("dx"), study.stored("arm")) == ({"1": "I10"}, {"1": "2"})
    assert report.ignored_columns == ["dx"]


@pytest.mark.parametrize(
    ("name", "given", "stored"),
    [
        *(("arm", "Unknown", "UNK"), ("age", "Unknown", "UNK"), ("note", "Unknown", "Unknown")),
        *(("arm", "Unknown (UNK)", "UNK"), ("note", "Unknown (UNK)", "UNK")),
    ],
)
async def test_the_label_of_a_missing_data_code(study, name, given, stored):
    study.project.info["missing_data_codes"] = "UNK, Unknown"
    await study.redcap.import_records([{"record_id": "1", name: given}], raw_or_label="label")
    assert study.stored(name) == {"1": stored}


@pytest.mark.parametrize("boxes", [False, True])
async def test_a_labels_export_imports_again(sandbox, tmp_path, boxes):
    choices = "1, | 2, Two"
    fields = field("pick", "radio", choices=choices), field("box", "checkbox", choices=choices)
    token = await classic_project(sandbox, *fields)
    sandbox._project(token).info["missing_data_codes"] = "UNK, Unknown"
    redcap, path = sandbox.connect(token), tmp_path / "a.csv"
    await redcap.import_metadata(await redcap.export_metadata())  # This adds the code's box.
    rows = [{"record_id": "1", "pick": "1", "box___1": "1"}, {"record_id": "2", "box___unk": "1"}]
    await redcap.import_records(rows)
    before, labels = sandbox.records(token), {"raw_or_label": "label"}
    await redcap.download_records(
        path, **labels, raw_or_label_headers="label", export_checkbox_labels=boxes
    )
    await redcap.import_records(path, **labels, overwrite=True)
    assert sandbox.records(token) == before


def test_what_the_dictionary_makes_of_a_field():
    tagged = {"field_annotation": "@CALCTEXT('x')"}
    fields = [field("id"), field("a", **tagged), field("b", "notes", **tagged), field("c", "sql")]
    columns = Dictionary([*fields, field("d", "radio", choices="1, Yes | 0")]).columns
    assert (columns["a"].importable, columns["b"].importable) == (False, True)
    assert columns["c"].has_unknown_choices
    assert columns["d"].choices == {"1": "Yes", "0": "0"}


async def test_an_instrument_with_no_fields(sandbox):
    token = await classic_project(
        sandbox, field("name"), field("hidden", "descriptive", form="bare")
    )

    async def without_its_field(form, send):
        if form["content"] == "metadata":
            return httpx.Response(200, json=json.loads((await send()).content)[:-1])

    redcap, _ = tapped(sandbox, token, without_its_field)
    await redcap.import_records([{"record_id": "1", "bare_complete": "2"}])
    rows = await redcap.export_records(forms="bare")
    assert rows == await redcap.export_records(forms="bare", records="1")
    assert rows == [{"record_id": "1", "bare_complete": "2"}]
    assert (await redcap.import_records(rows, only_changed=True)).unchanged == ["1"]
    assert (await redcap.export_tables(wire="json"))["bare"].column_names == list(rows[0])
    assert await redcap.validate_records([{"record_id": "1", "bear_complete": "2"}])


async def test_a_zero_stays_in_a_table_after_its_form_has_left_the_event(sandbox, token):
    async def without_vitals(form, send):
        if form["content"] == "formEventMapping":
            rows = json.loads((await send()).content)
            left = {"form": "vitals", "unique_event_name": "baseline_arm_1"}.items()
            return httpx.Response(200, json=[row for row in rows if not left <= row.items()])

    await sandbox.connect(token).import_records(
        [{"study_id": "1", **BASELINE, "pulse": "0"}], validate=False
    )
    redcap, _ = tapped(sandbox, token, without_vitals)
    assert (await redcap.export_tables())["vitals"]["pulse"].to_pylist() == [0]
    rows = [{"study_id": "1", **BASELINE, "pulse": "0", "name": "Ann"}]
    assert (await redcap.import_records(rows, only_changed=True)).ids == ["1"]


async def test_form_by_form_keeps_two_events_with_one_label(sandbox, redcap):
    await redcap.import_events([{"event_name": "Baseline", "arm_num": 1, "day_offset": 999}])
    last = (await redcap.export_events())[-1]["unique_event_name"]
    mapping = await redcap.export_instrument_event_mappings()
    added = {"arm_num": 1, "unique_event_name": last, "form": "vitals"}
    await redcap.import_instrument_event_mappings([*mapping, added])
    events = {"baseline_arm_1": "60", last: "61"}
    await redcap.import_records(
        [{"study_id": "1", "redcap_event_name": e, "pulse": pulse} for e, pulse in events.items()]
    )
    whole = await redcap.export_records(raw_or_label="label")
    sandbox.faults = Faults(max_cells=30)
    assert await redcap.export_records(raw_or_label="label") == whole


async def test_new_and_numbered_instances_together(redcap):
    keys = {"study_id": "1", **BASELINE, "redcap_repeat_instrument": "medication"}
    await redcap.import_records([{"study_id": "1", **BASELINE}])
    rows = [keys | {"redcap_repeat_instance": n, "dose": "5"} for n in ("new", "1")]
    with pytest.warns(ra.RedcapWarning, match="cannot compare"):
        await redcap.preview_import(rows)
    report = await report_of(redcap.import_records(rows, read_back=True, batch_size=1))
    assert {change.row for change in report.mismatched} == {1}


@pytest.mark.parametrize(
    ("first", "second", "resumes"),
    [
        ({"ignore_columns": "age"}, {}, False),
        ({}, {"na_values": [40]}, False),
        ({}, {"na_values": [41]}, True),
        ({}, {"ignore_columns": "dose"}, True),
        ({}, {"raw_or_label": "label"}, True),
    ],
)
async def test_resuming_needs_the_saved_rows_to_read_the_same(
    study, tmp_path, first, second, resumes
):
    path, checkpoint = study.file("record_id,age,dose\n1,40,\n"), tmp_path / "checkpoint"
    await study.redcap.import_records(path, checkpoint=checkpoint, **first)
    if resumes:
        for options in (second, first):
            assert (await study.redcap.import_records(path, checkpoint=checkpoint, **options)).ids
    else:
        with pytest.raises(ra.InputError, match="would now be sent differently"):
            await study.redcap.import_records(path, checkpoint=checkpoint, **second)
    assert len(study.tap.imports) == 1


@pytest.mark.parametrize(
    ("name", "old", "respelt"),
    [
        *(("note", "1,000", "1000"), ("note", "1,234.50", "1234.5"), ("note", "F", "FALSE")),
        *(("note", "123456789012", "1.23457E+11"), ("note", "10:30", "10:30:00 AM")),
        *(("note", "12345678901234567890", "12345678901234567168"), ("note", "None", "")),
        *(("dose", "1,5", "1.5"), ("age", "12.0", "12")),
    ],
)
async def test_what_a_program_may_have_respelt_is_kept_with_a_warning(study, name, old, respelt):
    await study.holding("1", **{name: old})
    path = study.file(f"record_id,{name},arm\n1,{respelt},2\n")
    with pytest.warns(ra.RedcapWarning, match=f"cells in {name} differ"):
        await study.redcap.import_records(path, only_changed=True, overwrite=True)
    assert study.tap.imports == [[{"record_id": "1", "arm": "2"}]]


@pytest.mark.parametrize(("stored", "is_taken"), [("1,5", True), ("1.5", False)])
async def test_a_stored_misfit_does_not_show_the_files_decimal_mark(study, stored, is_taken):
    await study.holding("1", dose=stored)
    path = study.file('record_id,dose\n1,"1,5"\n2,1.125\n')
    preview = await study.redcap.preview_import(path)
    assert [rejection.value for rejection in preview.rejected] == ["1.125"] * (not is_taken)

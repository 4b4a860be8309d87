"""Choice lists as real dictionaries have them, and the tables that are labelled from them."""

import pytest

import redcap_async as ra
from redcap_async.dictionary.fields import Dictionary, parse_choices
from tests.support import BASELINE, classic_project, field, tapped


@pytest.mark.parametrize(
    ("text", "choices"),
    [
        ("Green | Black | Mint", {"Green": "Green", "Black": "Black", "Mint": "Mint"}),
        ("1, Either | or | 2, Neither", {"1": "Either | or", "2": "Neither"}),
        ("1, A | c d, CD", {"1": "A", "c d": "CD"}),
        ("1, | 2, Two, or more", {"1": "1", "2": "Two, or more"}),
        ("1, One\\nOther", {"1": "One", "Other": "Other"}),
    ],
)
def test_every_code_gets_a_label(text, choices):
    assert parse_choices(text) == choices


def test_the_servers_field_names_win():
    names = [{"original_field_name": "box", "choice_value": "a+", "export_field_name": "box___a_"}]
    dictionary = Dictionary([field("id"), field("box", "checkbox", "", "a+, A")], field_names=names)
    assert [(c.name, c.choice_label) for c in dictionary.ticks_of("box")] == [("box___a_", "A")]


async def test_a_labelled_table_loses_no_value(sandbox):
    token = await classic_project(
        sandbox,
        field("tea", "radio", choices="Green | Black | Mint"),
        field("same", "dropdown", choices="1, X | 2, X"),
    )
    redcap = sandbox.connect(token)
    await redcap.import_records([{"record_id": "1", "tea": "Black"}])
    assert (await redcap.export_table(raw_or_label="label"))["tea"].to_pylist() == ["Black"]
    await redcap.import_records([{"record_id": "1", "same": "2"}])
    with pytest.warns(ra.RedcapWarning, match="same label in same"):
        await redcap.export_table(raw_or_label="label")


@pytest.mark.parametrize("wrap", [list, iter])
async def test_an_unticked_box_is_left_out_where_its_form_is_not(sandbox, token, wrap):
    redcap, tap = tapped(sandbox, token)
    row = {"study_id": "1", "redcap_event_name": "month_6_arm_1", "pulse": "60"}
    await redcap.import_records(wrap([row | {"symptoms___1": "0"}]))
    assert tap.imports == [[row]]


async def test_a_row_with_no_event_is_taken_only_unchecked(redcap, sandbox, token):
    with pytest.raises(ra.ImportIncompleteError, match="validate=False"):
        await redcap.import_records([{"study_id": "1"}])
    await redcap.import_records([{"study_id": "1"}], validate=False)
    assert sandbox.records(token)[0]["redcap_event_name"] == "baseline_arm_1"


async def test_combined_checkboxes_are_as_the_rows_have_them(redcap):
    options = {"fields": "symptoms", "combine_checkbox_options": True, "raw_or_label": "label"}
    empty = await redcap.export_table(**options)
    await redcap.import_records([{"study_id": 1, **BASELINE, "symptoms___1": 1, "symptoms___2": 1}])
    table, (row,) = await redcap.export_table(**options), await redcap.export_records(**options)
    assert table["symptoms"].to_pylist() == [row["symptoms"]] == ["Cough,Fever"]
    assert empty.column_names == list(row)


async def test_an_unopened_form_has_no_row_and_every_column_has_a_table(redcap):
    await redcap.import_records([{"study_id": "1", **BASELINE, "pulse": "60"}])
    options = {
        "export_blank_for_gray_form_status": True,
        "export_survey_fields": True,
        "export_data_access_groups": True,
    }
    tables = await redcap.export_tables(**options)
    assert (len(tables["enrolment"]), len(tables["vitals"])) == (0, 1)
    names = {name for table in tables.values() for name in table.column_names}
    assert names == set((await redcap.export_table(**options)).column_names)

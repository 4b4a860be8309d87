"""A labels export is named as one, and can be taken back."""

import pandas as pd
import pytest

import redcap_async as ra
from tests.support import PROJECTS, USUAL, classic_project, field, needs_corpus

LABELS = {"raw_or_label": "label", "raw_or_label_headers": "label"}


@pytest.fixture
def full(sandbox):
    return sandbox.add_project()


@pytest.mark.parametrize("way", ["csv", "xlsx", "json", "rows", "frame"])
@pytest.mark.parametrize(
    "options",
    [
        LABELS,
        LABELS | {"export_checkbox_labels": True, "export_survey_fields": True},
        LABELS | {"export_data_access_groups": True},
        {"raw_or_label": "label"},
    ],
)
async def test_it_imports_as_the_raw_export_would(
    redcap, sandbox, token, full, tmp_path, way, options
):
    origin, source = redcap.with_token(full), tmp_path / f"a.{way.replace('frame', 'csv')}"
    if way == "rows":
        source = await origin.export_records(**options)
    else:
        await origin.download_records(source, **options)
    source = pd.read_csv(source) if way == "frame" else source
    await redcap.import_records(source, raw_or_label="label")
    asked = {"export_data_access_groups": "export_data_access_groups" in options}
    assert await redcap.export_records(**asked) == await origin.export_records(**asked)


@pytest.mark.parametrize("options", [{"record_type": "eav"}, {"forms": "medication"}])
async def test_eav_and_one_whole_form(redcap, full, options):
    origin = redcap.with_token(full)
    rows = await origin.export_records(**LABELS, **options)
    kind = options.get("record_type", "flat")
    await redcap.import_records(rows, raw_or_label="label", record_type=kind)
    assert await redcap.export_records(**options) == await origin.export_records(**options)


@needs_corpus
@pytest.mark.parametrize("name", [name for name in USUAL if name != "non-ascii-dictionary"])
@pytest.mark.filterwarnings("ignore:Some values are outside", "ignore:The CSV holds text")
async def test_real_projects(sandbox, tmp_path, name):
    full, empty = (sandbox.add_project(PROJECTS / name / "project.xml", r) for r in (True, False))
    await sandbox.connect(full).download_records(tmp_path / "a.csv", **LABELS)
    report = await sandbox.connect(empty).import_records(tmp_path / "a.csv", raw_or_label="label")
    blank = dict.fromkeys(report.ignored_columns, "")
    assert sandbox.records(empty) == [row | blank for row in sandbox.records(full)]


@pytest.mark.parametrize("way", ["csv", "json"])
async def test_without_the_option_it_is_named_once(redcap, full, tmp_path, way):
    await redcap.with_token(full).download_records(tmp_path / f"a.{way}", **LABELS)
    (found,) = await redcap.validate_records(tmp_path / f"a.{way}")
    assert "labels export" in found.message and 'raw_or_label="label"' in found.message


async def test_repeated_labels_need_the_whole_header_in_order(redcap, full):
    rows = await redcap.with_token(full).export_records(**LABELS)
    for change in (lambda pairs: pairs[:5] + pairs[6:], lambda pairs: pairs[:1] + pairs[:0:-1]):
        changed = [dict(change(list(row.items()))) for row in rows]
        with pytest.raises(ra.InputError, match="fits several columns"):
            await redcap.import_records(changed, raw_or_label="label")


@pytest.mark.parametrize(
    ("choices", "given", "expected"),
    [
        ("1, Other | 2, Other", "Other", "fits the codes '1' and '2'"),
        ("1, a | 2, A", "A", "2"),
        ("1, <b>Very</b> good | 2, <5", "very good", "1"),
        ("0, 1 | 1, 2", "1", "0"),
        ("0, 1 | 1, 2", "0", "not one of the labels"),
        ("1, Yes | 2, No", "2", "2"),
        ("1, Female | 2, Male", "Femal", "Did you mean 'female'"),
    ],
)
async def test_choices(sandbox, choices, given, expected):
    token = await classic_project(sandbox, field("q", "radio", choices=choices))
    rows, options = (
        [{"record_id": "1", "q": given}],
        {"raw_or_label": "label", "on_invalid": "skip"},
    )
    report = await sandbox.connect(token).import_records(rows, **options)
    if len(expected) == 1:
        assert sandbox.records(token)[0]["q"] == expected
    else:
        (found,) = report.rejected
        assert expected in found.message


async def test_what_the_token_cannot_look_up_is_not_guessed(sandbox, token):
    row = {"study_id": "1", "redcap_event_name": "Baseline", "redcap_data_access_group": "North"}
    nurse = sandbox.connect(sandbox.add_user(token, "nurse"))
    (found,) = await nurse.validate_records([row], raw_or_label="label")
    assert "ignore_columns" in found.message
    blind = sandbox.connect(sandbox.add_user(token, "blind", api_export=0))
    with pytest.raises(ra.InputError, match="API Export"):
        await blind.import_records([row], raw_or_label="label")


@pytest.mark.parametrize(
    ("choices", "cells", "codes"),
    [
        ("1, 0.5 | 2, 1.0 | 3, 2.0", [0.5, 1.0, 2.0], ["1", "2", "3"]),
        ("0, True | 1, False", [True, False], ["0", "1"]),
    ],
)
async def test_a_label_held_as_a_number_is_not_a_code(sandbox, choices, cells, codes):
    token = await classic_project(sandbox, field("dose", "radio", choices=choices))
    frame = pd.DataFrame({"record_id": range(len(cells)), "dose": cells})
    await sandbox.connect(token).import_records(frame, raw_or_label="label")
    assert [row["dose"] for row in sandbox.records(token)] == codes


async def test_a_fields_exact_name_wins_over_anothers_label(sandbox):
    fields = field("age", field_label="Age at entry"), field("mother", field_label="Age")
    token = await classic_project(sandbox, *fields)
    await sandbox.connect(token).import_records(
        [{"Record_Id": 1, "age": 5, "Age": 30}], raw_or_label="label"
    )
    assert [(row["age"], row["mother"]) for row in sandbox.records(token)] == [("5", "30")]


async def test_a_label_that_is_also_a_missing_data_code_is_rejected(sandbox):
    token = await classic_project(sandbox, field("pick", "radio", choices="3, NA"))
    sandbox._project(token).info["missing_data_codes"] = "NA, Not asked"
    rows = [{"record_id": 1, "pick": "NA"}]
    (problem,) = await sandbox.connect(token).validate_records(rows, raw_or_label="label")
    assert "fits the codes '3' and 'NA'" in problem.message

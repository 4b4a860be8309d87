"""Files and frames stay in columns, and end exactly as their rows would."""

import csv
import json
import warnings
from datetime import date, datetime, time
from decimal import Decimal
from unittest.mock import patch

import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import HealthCheck, given, seed, settings
from hypothesis import strategies as st

import redcap_async as ra
from redcap_async.formats.columns import json_objects, table_of
from redcap_async.testing import Sandbox
from tests.support import (
    AWKWARD_TEXT,
    BASELINE,
    PROJECTS,
    WITH_EXPORTS,
    is_import,
    needs_corpus,
    people,
    real_export,
    tapped,
)

pytestmark = pytest.mark.filterwarnings("ignore::redcap_async.RedcapWarning")
QUICK = settings(
    max_examples=80, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)


def write(path, rows, **dialect):
    with path.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file, **dialect).writerows([rows[0], *(row.values() for row in rows)])
    return path


def writes(tap):
    return [form for form in tap.forms if is_import(form)]


async def outcome(source, *, in_columns, xml=None, **options):
    sandbox = Sandbox()
    token = sandbox.add_project(xml, records=xml is None)
    if xml is None:
        sandbox._project(token).info["missing_data_codes"] = "-99, Unknown"
    with (
        patch("redcap_async.imports.reading.intake.has_arrow", lambda: in_columns),
        warnings.catch_warnings(record=True, action="always") as caught,
    ):
        try:
            report = await sandbox.connect(token).import_records(source, **options)
        except ra.ImportIncompleteError as error:
            report = error.report
        except ra.InputError as error:
            return str(error)
    said = [str(w.message) for w in caught if w.category is ra.RedcapWarning]
    return report, sandbox.records(token), said


async def assert_both_paths_agree(source, **options):
    columnar = await outcome(source, in_columns=True, **options)
    assert columnar == await outcome(source, in_columns=False, **options)


def cells(*values):
    return st.sampled_from([*values[:2] * 4, *values])


OPTIONS = st.fixed_dictionaries(
    {
        "overwrite": st.booleans(),
        "on_invalid": cells("skip", "raise"),
        "validate": cells(True, True, False),
        "na_values": cells(None, None, ["NA", -99]),
    }
)
KEYS = {
    "study_id": st.integers(1, 30).map(str),
    "redcap_event_name": cells("baseline_arm_1", "baseline_arm_1", "month_6_arm_1", "nope"),
}
TEXTS = {
    "born": cells("", "2020-02-29", "2021-02-29", "0000-01-01", "31/01/2020", " 2020-01-01", "-99"),
    "seen_at": cells("", "2020-01-01 10:30", "2020-02-30 10:30", "2020-01-01T10:30:00"),
    "weight": cells("", "70.5", "70", "-99.0", "1,5", "7.", "x"),
    "pulse": cells("", "60", "60.0", "+7", "0x1F", "1-2", "9" * 25, "-", "500"),
    "sex": cells("", "1", "Female", "1.0", "3"),
    "symptoms___1": cells("", "0", "1", "TRUE"),
    "notes": AWKWARD_TEXT,
}


@seed(1)
@QUICK
@given(
    st.lists(st.fixed_dictionaries(KEYS | TEXTS), min_size=1, max_size=6),
    OPTIONS,
    st.fixed_dictionaries(
        {"delimiter": cells(",", ",", ";"), "lineterminator": cells("\n", "\r\n")}
    ),
)
async def test_a_csv_ends_the_same_on_both_paths(tmp_path, rows, options, dialect):
    await assert_both_paths_agree(write(tmp_path / "a.csv", rows, **dialect), **options)


VALUES = {
    "born": [date(2020, 2, 29), date(1, 1, 1)],
    "seen_at": [datetime(2020, 1, 1), datetime(2020, 1, 1, 10, 30), datetime(2020, 1, 1, 1, 1, 1)],
    "weight": [70.0, 70.25, -99.0, float("nan")],
    "pulse": [60.0, 1e-7, 1e12, 1e16, -0.0, 0.1 + 0.2, 123456789.125],
    "smoker": [True, False],
    "sex": [1, 2, 3],
    "name": [Decimal("1.50"), Decimal("2.25")],
    "notes": [time(10, 30)],
}
SHAPES = [
    pd.DataFrame,
    lambda rows: pd.DataFrame(rows).convert_dtypes().astype({"sex": "category"}),
    lambda rows: pd.DataFrame(rows).astype({"weight": "float32"}).set_index("study_id"),
    lambda rows: pd.DataFrame(rows, dtype=object),
    lambda rows: pd.DataFrame(rows).assign(born=[row["seen_at"] for row in rows]),
    pl.DataFrame,
    pa.Table.from_pylist,
]
TYPED = {name: st.sampled_from([None, *values]) for name, values in VALUES.items()}


@seed(1)
@QUICK
@given(
    st.lists(st.fixed_dictionaries(KEYS | TYPED), min_size=1, max_size=5),
    OPTIONS,
    st.sampled_from(SHAPES),
)
async def test_a_frame_ends_the_same_on_both_paths(tmp_path, rows, options, shape):
    await assert_both_paths_agree(frame := shape(rows), **options)
    if isinstance(frame, pa.Table):
        pq.write_table(frame, tmp_path / "a.parquet")
        await assert_both_paths_agree(tmp_path / "a.parquet", **options)


@needs_corpus
@pytest.mark.parametrize("name", WITH_EXPORTS)
async def test_a_real_export_ends_the_same_on_both_paths(tmp_path, name):
    path = write(tmp_path / "a.csv", real_export(name) or [{"record_id": "1"}])
    await assert_both_paths_agree(path, xml=PROJECTS / name / "project.xml", on_invalid="skip")


@pytest.mark.parametrize("overwrite", [False, True])
@pytest.mark.parametrize("way", ["csv", "numbered csv", "frame", "parquet"])
async def test_it_goes_as_csv_without_blank_columns(sandbox, token, tmp_path, overwrite, way):
    frame = pd.DataFrame(people(3)).assign(notes=None).iloc[:, ::-1]
    frame.to_csv(tmp_path / "a.csv", index=way == "numbered csv")
    frame.to_parquet(tmp_path / "a.parquet")
    redcap, tap = tapped(sandbox, token)
    source = frame if way == "frame" else tmp_path / f"a.{way.split()[-1]}"
    await redcap.import_records(source, overwrite=overwrite)
    (form,) = writes(tap)
    assert (form["format"], form["csvDelimiter"]) == ("csv", ",")
    assert form["data"].startswith("study_id," + "notes," * overwrite + "pulse,")


@pytest.mark.parametrize("text", ["a\\b", "a\nb", "a\rb", "'=1", " -1"])
async def test_only_a_batch_with_a_risky_cell_goes_as_json(sandbox, token, text):
    frame = pd.DataFrame(people(4)).assign(notes=["", "", text, ""])
    redcap, tap = tapped(sandbox, token, concurrency=1)
    await redcap.import_records(frame, batch_size=2)
    assert [form["format"] for form in writes(tap)] == ["csv", "json"]
    assert sandbox.records(token)[2]["notes"] == text


async def test_an_absent_cell_never_becomes_a_blank(sandbox, token):
    row = {"study_id": "1", "redcap_event_name": "month_6_arm_1", "pulse": "60"}
    redcap, tap = tapped(sandbox, token)
    await redcap.import_records(pd.DataFrame([row | {"symptoms___1": 0}]), overwrite=True)
    assert tap.imports == [[row]]


async def test_rows_have_their_line_numbers_across_pieces(redcap, tmp_path, monkeypatch):
    monkeypatch.setattr("redcap_async.files.readers.csv_columns._PIECE_BYTES", 1)
    rows = [{"study_id": n, **BASELINE, "notes": "a\r\n" * 30, "pulse": 60} for n in range(2000)]
    rows[-1]["pulse"] = "x"
    (problem,) = await redcap.validate_records(write(tmp_path / "a.csv", rows))
    assert problem.row == 2 + 31 * 1999


@pytest.mark.parametrize("first", [False, True])
async def test_a_checkpoint_resumes_on_the_other_path(sandbox, token, tmp_path, first):
    redcap, tap = tapped(sandbox, token)
    for in_columns, count in ((first, 2), (not first, 3)):
        with patch("redcap_async.imports.reading.intake.has_arrow", return_value=in_columns):
            frame = pd.DataFrame(people(count)).astype({"pulse": float})
            await redcap.import_records(frame, checkpoint=tmp_path / "checkpoint")
    assert tap.imports == [people(2), people(1, 3)]


async def test_an_index_that_arrow_keeps_only_in_its_metadata_is_named(redcap, sandbox, token):
    frame = pd.DataFrame(people(60)).drop(columns="pulse").rename_axis("pulse")
    with pytest.warns(ra.RedcapWarning, match="left out: pulse in row 1"):
        await redcap.import_records(pa.Table.from_pandas(frame))
    assert sandbox.records(token)[-1]["pulse"] == ""


async def test_odd_sources_fail_the_same_on_both_paths():
    await assert_both_paths_agree(pd.DataFrame(people(3)), ignore_columns="study_id")
    table = pa.Table.from_pylist(people(2))
    for odd in (
        pa.array([b"a", b"caf\xe9"]).view(pa.string()),
        pa.array([0, -720000], pa.date32()),
    ):
        assert "cannot be read" in await outcome(table.append_column("notes", odd), in_columns=True)


@seed(1)
@settings(max_examples=50, deadline=None, database=None)
@given(st.lists(st.lists(AWKWARD_TEXT | st.just("\0\x1f"), min_size=3, max_size=3), min_size=1))
def test_columns_become_the_same_json_as_rows(cells):
    rows = [dict(zip(("a", 'b"', "c"), row, strict=True)) for row in cells]
    objects = json_objects(table_of(rows, list(rows[0])), with_blanks=["c"])
    expected = [{name: text for name, text in row.items() if text or name == "c"} for row in rows]
    assert list(map(json.loads, objects)) == expected

import json
import zipfile
from datetime import date, datetime, time, timedelta
from decimal import Decimal, InvalidOperation

import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import redcap_async as ra
from redcap_async.files.writers import xlsx
from tests.support import (
    BASELINE,
    PROJECTS,
    VALID,
    classic_project,
    field,
    needs_corpus,
    real_export,
)

CHOICE = pa.dictionary(pa.int32(), pa.string())
TYPED = [
    (field("count", validation="integer"), "12", pa.int64(), 12),
    (field("size", validation="number_2dp_comma_decimal"), "1,50", pa.float64(), 1.5),
    (field("day", validation="date_dmy"), "0999-01-31", pa.date32(), date(999, 1, 31)),
    (
        field("at", validation="datetime_ymd"),
        "2024-01-31 00:00",
        pa.timestamp("ms"),
        datetime(2024, 1, 31),
    ),
    (field("clock", validation="time"), "07:05", pa.time32("ms"), time(7, 5)),
    (field("lap", validation="time_mm_ss"), "55:02", pa.duration("ms"), timedelta(0, 3302)),
    (field("yes", "yesno"), "0", pa.bool_(), False),
    (field("pick", "radio", choices="a, Same | b, Same | 3, Other"), "b", CHOICE, "b"),
    (field("slide", "slider"), "73", pa.int64(), 73),
    (field("zip", validation="zipcode"), "08001", pa.string(), "08001"),
    (field("digits"), "123", pa.string(), "123"),
]
FRAMES = {
    "arrow": lambda table: table,
    "pandas": lambda table: table.to_pandas(),
    "pandas index": lambda table: table.to_pandas().set_index(table.column_names[0]),
    "pandas on arrow": lambda table: table.to_pandas(types_mapper=pd.ArrowDtype),
    "polars": pl.from_arrow,
}


@pytest.fixture
async def token(sandbox):
    token = await classic_project(sandbox, *(case[0] for case in TYPED))
    row = {spec["field_name"]: text for spec, text, _, _ in TYPED}
    await sandbox.connect(token).import_records([{"record_id": "01", **row}, {"record_id": "2"}])
    return token


async def test_types_come_from_the_dictionary(redcap, tmp_path):
    table = await redcap.export_table(batch_size=1)
    for spec, _, kind, value in TYPED:
        column = table.schema.field(spec["field_name"])
        assert (column.type, column.metadata[b"label"].decode()) == (kind, spec["field_label"])
        assert table[column.name].to_pylist() == [value, None]
    assert table["record_id"].to_pylist() == ["01", "2"]
    assert (await redcap.export_table(records=[])).schema == table.schema
    with pytest.warns(ra.RedcapWarning, match="same label in pick"):
        labelled = await redcap.export_table(raw_or_label="label")
    assert labelled["pick"].to_pylist() == ["Same", None]
    await redcap.download_records(tmp_path / "a.parquet", batch_size=1)
    stored = pq.read_table(tmp_path / "a.parquet")
    assert (stored.schema, stored.to_pylist()) == (table.schema, table.to_pylist())


@pytest.mark.parametrize("frame", FRAMES)
async def test_every_type_comes_back_through_a_frame(redcap, sandbox, token, frame):
    before, table = sandbox.records(token), await redcap.export_table()
    await redcap.delete_records(["01", "2"])
    await redcap.import_records(FRAMES[frame](table))
    assert sandbox.records(token) == before


@pytest.mark.parametrize(
    "frame",
    [
        pd.DataFrame(
            {
                "record_id": [5.0, 6.0],
                "digits": pd.array([0.1, None], "Float32"),
                "count": [pd.NA, pd.NaT],
            }
        ),
        pl.DataFrame(
            {"record_id": [5, 6], "digits": pl.Series([0.1, float("nan")], dtype=pl.Float32)}
        ),
        pa.table({"record_id": [5, 6], "digits": pa.array([0.1, None], pa.float32())}),
    ],
    ids=["pandas", "polars", "arrow"],
)
async def test_nulls_and_narrow_floats(redcap, sandbox, token, frame):
    await redcap.import_records(frame)
    assert [(r["record_id"], r["digits"], r["count"]) for r in sandbox.records(token)[2:]] == [
        ("5", "0.1", ""),
        ("6", "", ""),
    ]


async def test_a_value_that_does_not_fit_is_never_dropped_in_silence(redcap, tmp_path):
    await redcap.import_records([{"record_id": "3", "digits": "many"}])
    fields = await redcap.export_metadata()
    await redcap.import_metadata([*fields[:-1], field("digits", validation="integer")])
    with pytest.warns(ra.RedcapWarning, match="in digits. Those columns keep them"):
        table = await redcap.export_table()
        await redcap.download_records(tmp_path / "a.parquet", batch_size=1)
    for result in (table, pq.read_table(tmp_path / "a.parquet")):
        assert result["digits"].to_pylist() == ["123", None, "many"]
    with pytest.warns(ra.RedcapWarning, match="in digits. Such cells are null"):
        table = await redcap.export_table(on_misfit="null")
        await redcap.download_records(tmp_path / "a.parquet", batch_size=1, on_misfit="null")
    for result in (table, pq.read_table(tmp_path / "a.parquet")):
        assert result["digits"].to_pylist() == [123, None, None]
        misfits = json.loads(result.schema.field("digits").metadata[b"misfits"])
        assert misfits == [{"row": 2, "record": "3", "value": "many"}]


async def test_one_tidy_table_for_each_instrument(sandbox):
    tables = await sandbox.connect(sandbox.add_project()).export_tables()
    assert {name: len(table) for name, table in tables.items()} == {
        "enrolment": 2,
        "vitals": 3,
        "medication": 1,
    }
    assert tables["medication"].to_pylist() == [
        {"study_id": "1", **BASELINE, "redcap_repeat_instrument": "medication"}
        | {"redcap_repeat_instance": 1, "drug": "Aspirin", "dose": 75.0, "medication_complete": "2"}
    ]


@needs_corpus
async def test_stray_default_zeros_do_not_make_a_row(sandbox):
    token = sandbox.add_project(PROJECTS / "repeating-events" / "project.xml", records=False)
    await sandbox.connect(token).import_records(real_export("repeating-events"))
    tables = await sandbox.connect(token).export_tables()
    assert (len(tables["enrollment"]), len(tables["weight"])) == (100, 500)


def same_value(ours, theirs):
    """A number keeps its value through a float, and not its trailing zeros."""
    try:
        return ours == theirs or ("." in theirs and Decimal(ours) == Decimal(theirs))
    except InvalidOperation:
        return False


@needs_corpus
@pytest.mark.parametrize("name", VALID)
@pytest.mark.filterwarnings("ignore:Some values are outside")
async def test_real_projects_survive_pandas_and_polars(sandbox, name):
    full = sandbox.add_project(PROJECTS / name / "project.xml")
    table = await sandbox.connect(full).export_table()
    for frame in ("pandas index", "polars"):
        empty = sandbox.add_project(PROJECTS / name / "project.xml", records=False)
        report = await sandbox.connect(empty).import_records(FRAMES[frame](table))
        for ours, theirs in zip(sandbox.records(empty), sandbox.records(full), strict=True):
            assert {c for c in theirs if not same_value(ours[c], theirs[c])} <= set(
                report.ignored_columns
            )


@pytest.mark.parametrize(
    "text", ["=1+1", "007", "https://a.invalid", "<r><b/>&</r>", "_x0041_\x01"]
)
async def test_text_stays_text_in_a_workbook(redcap, tmp_path, text):
    await redcap.import_records([{"record_id": "2", "digits": text}])
    await redcap.download_records(tmp_path / "a.xlsx")
    assert list(ra.read_records(tmp_path / "a.xlsx"))[1]["digits"] == text
    assert b"<f>" not in zipfile.ZipFile(tmp_path / "a.xlsx").read("xl/worksheets/sheet1.xml")


@pytest.mark.parametrize("limit", ["MAX_ROWS", "MAX_COLUMNS", "MAX_TEXT"])
async def test_past_excels_limits_is_an_error(redcap, tmp_path, monkeypatch, limit):
    monkeypatch.setattr(xlsx, limit, 2)
    with pytest.raises(ra.LimitError, match=r"\.parquet instead"):
        await redcap.download_records(tmp_path / "a.xlsx")
    assert list(tmp_path.iterdir()) == []


async def test_what_xml_cannot_carry_is_an_error_not_a_change(redcap, tmp_path):
    await redcap.import_records([{"record_id": "2", "digits": "a\x0bb"}])
    with pytest.raises(ra.InputError, match="U\\+000B"):
        await redcap.download_records(tmp_path / "a.xml")

"""Only records become records, and an ordinary file is never refused."""

import csv
import json
from datetime import date

import httpx
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import redcap_async as ra
from tests.files.test_saved_files import text_of, write_xlsx
from tests.imports.test_import import report_of
from tests.support import CORPUS, classic_project, field, filled, needs_corpus, read_csv, tapped

HEAD = "record_id,name,age\n"
R_FILE = '"","record_id","name","age"\n"1",1,NA,NA\n"2",2,"NA",40\n'


@pytest.fixture
async def token(sandbox):
    fields = [field("name"), field("age", validation="number")]
    fields += [field("region", "radio", choices="NA, North America | EU, Europe")]
    return await classic_project(sandbox, *fields)


@pytest.fixture
def stored(sandbox, token):
    return lambda: [",".join(row.values()) for row in filled(sandbox.records(token))]


@pytest.fixture
def file(tmp_path):
    def write(text):
        (tmp_path / "a.csv").write_text(text, "utf-8", newline="")
        return tmp_path / "a.csv"

    return write


@pytest.fixture(params=["csv", "xlsx", "pandas", "polars", "parquet"])
def table(request, tmp_path, file):
    """The same lines, in each kind of source."""

    def make(text):
        if request.param == "csv":
            return file(text)
        grid = list(csv.reader(text.splitlines()))
        if request.param == "xlsx":
            write_xlsx(tmp_path / "a.xlsx", data=grid)
            return tmp_path / "a.xlsx"
        frame = pd.read_csv(file(text), dtype=str, keep_default_na=False, na_values=[""])
        frame.to_parquet(tmp_path / "a.parquet")
        kinds = {"pandas": frame, "polars": pl.from_pandas(frame)}
        return kinds.get(request.param, tmp_path / "a.parquet")

    return make


@pytest.mark.parametrize(
    "junk",
    [
        "#N/A,Cy,3",
        "#REF!,,",
        "Checked on 3 March",
        "* approximate,,\nSource: clinic",
        "Confidential",
    ],
)
async def test_errors_and_footnotes_are_rejected_and_can_be_skipped(redcap, table, stored, junk):
    source = table(f"{HEAD}1,Ann,30\n2,Bo,40\n{junk}\n")
    assert (await report_of(redcap.import_records(source))).count == 0
    report = await redcap.import_records(source, on_invalid="skip")
    assert [r.value for r in report.rejected] == [line.split(",")[0] for line in junk.split("\n")]
    assert stored() == ["1,Ann,30", "2,Bo,40"]


@pytest.mark.parametrize(
    "lines",
    [
        ["Site A 1,Ann,30", "Site A 2,,"],
        ["1,Ann,30", "AB 12,,"],
        ["1,Ann,30", "New patient 2,Bo,"],
        ["1,Ann,30", "New patient 2,,", "3,Cy,"],
        ["Ann Lee,,30", "Mary Jo Smith,,"],
    ],
)
async def test_real_ids_with_spaces_import(redcap, table, lines):
    report = await redcap.import_records(table(HEAD + "\n".join(lines) + "\n"))
    assert report.ids == [line.split(",")[0] for line in lines]


async def test_repeated_headers_and_labels_are_skipped(redcap, table, stored):
    source = table(f"{HEAD}Record_Id,Name,Age\n1,Ann,30\n{HEAD.upper()}2,name,40\n")
    assert (await redcap.import_records(source)).ids == ["1", "2"]
    assert stored() == ["1,Ann,30", "2,name,40"]


async def test_a_row_of_labels_that_differ_from_the_names(sandbox, table):
    token = sandbox.add_project(records=False)
    source = table(
        "study_id,redcap_event_name,pulse\nStudy ID,Event Name,Pulse\n1,baseline_arm_1,60\n"
    )
    assert (await sandbox.connect(token).import_records(source)).ids == ["1"]


async def test_files_that_were_joined(redcap, file):
    part = f"\ufeffMy study\n{HEAD}%d,Ann,30\n"
    assert (await redcap.import_records(file(part % 1 + part % 2))).ids == ["1", "2"]
    assert len(list(ra.read_records(file(part % 1 + part % 2)))) == 2
    with pytest.raises(ra.InputError, match="Line 3 is a second header"):
        await redcap.import_records(file(f"{HEAD}1,Ann,30\nrecord_id,age,name\n2,40,Bo\n"))


async def test_rs_bare_na_is_blank(redcap, file, stored):
    await redcap.import_records([{"record_id": 1, "name": "Ann", "age": 30}])
    assert (await redcap.import_records(file(R_FILE))).ignored_columns == ["(row numbers)"]
    assert stored() == ["1,Ann,30", "2,NA,40"]
    report = await report_of(redcap.import_records(file(R_FILE), overwrite=True))
    assert [(r.field, "na_values" in r.message) for r in report.rejected] == [
        ("name", True),
        ("age", True),
    ]
    await redcap.import_records(file(R_FILE), overwrite=True, na_values=["NA"])
    assert stored() == ["1", "2,NA,40"]


async def test_na_that_may_be_a_code_needs_a_decision(redcap, sandbox, token, file, stored):
    path = file('"record_id","region"\n1,NA\n2,"NA"\n')
    (found,) = await redcap.validate_records(path)
    assert (found.row, "na_values" in found.message) == (2, True)
    await redcap.import_records(path, na_values=[])
    assert stored() == ["1,NA", "2,NA"]
    sandbox._project(token).info["missing_data_codes"] = "NA, Not asked"
    assert len(await redcap.validate_records(file(R_FILE))) == 2


async def test_na_in_any_other_file_is_text(redcap, file, stored):
    await redcap.import_records(file('record_id,"name"\n1,NA\n'))
    assert stored() == ["1,NA"]


async def test_na_values_and_ignore_columns(redcap, table, stored):
    source = table("record_id,Checked By,name,age,name2\n1,me, n/a ,-99,x\n")
    options = {"na_values": ["n/a", -99], "ignore_columns": ["checked by", "name2"]}
    assert (await redcap.import_records(source, **options)).ignored_columns == [
        "checked by",
        "name2",
    ]
    assert stored() == ["1"]


async def test_escaped_formulas_warn(redcap, tmp_path):
    await redcap.import_records([{"record_id": 1, "name": "-ve result"}])
    await redcap.download_records(tmp_path / "a.csv", escape_formulas=True)
    with pytest.warns(ra.RedcapWarning, match="apostrophe.* in name,"):
        await redcap.validate_records(tmp_path / "a.csv")


@pytest.mark.parametrize(("name", "content"), [("a.csv", ""), ("a.csv", HEAD), ("a.json", "[]")])
async def test_an_empty_file(redcap, tmp_path, name, content):
    (path := tmp_path / name).write_text(content, "utf-8")
    for call in (redcap.validate_records, redcap.import_records):
        with pytest.warns(ra.RedcapWarning, match="is empty"):
            await call(path)
    with pytest.raises(ra.InputError, match="has no fields"):
        await redcap.import_metadata(path)


async def test_an_exponent_is_sent_as_it_was_exported(redcap, file, stored):
    await redcap.import_records(file("record_id,age\n1,1.50e3\n2,1.761E+02\n3,2e-05\n"))
    assert stored() == ["1,1.50e3", "2,176.1", "3,2e-05"]


@pytest.mark.parametrize(
    "text",
    [
        "record_id,symptoms\n1,fever;cough;rash;nausea\n",
        "record_id,symptoms\n1,a|b|c|d\n2,e|f|g|h\n",
        "My title\nrecord_id,symptoms\n1,a\tb\tc\n",
        "Notes, March\nrecord_id;symptoms\n1;a,b,c\n2;d,e,f\n",
        "symptoms\nfever;cough;rash\n",
    ],
)
def test_the_header_decides_the_delimiter(file, text):
    assert list(next(ra.read_records(file(text))))[-1] == "symptoms"


async def sent_dictionary(sandbox, token, path):
    async def accept(form, send):
        return httpx.Response(200, text="1")

    redcap, tap = tapped(sandbox, token, accept)
    await redcap.import_metadata(path)
    return [list(row.values()) for row in json.loads(tap.forms[0]["data"])]


@needs_corpus
@pytest.mark.parametrize("delimiter", ",;\t|^")
async def test_every_real_dictionary_loads_with_each_delimiter(sandbox, token, file, delimiter):
    paths = sorted((CORPUS / "redcap").rglob("dictionary.csv"))
    tables = [read_csv(path) for path in paths]
    tables += [list(ra.read_records(path)) for path in (CORPUS / "redcap").rglob("metadata*.json")]
    assert len(tables) >= 15
    for rows in tables:
        grid = [list(rows[0]), *(list(row.values()) for row in rows)]
        assert await sent_dictionary(sandbox, token, file(text_of(grid, delimiter))) == grid[1:]


@pytest.mark.parametrize("label", ['<a href=\\"x\\">y</a>', 'Say \\"no\\"', 'a \\", b'])
async def test_dictionaries_with_long_lists_and_phps_quotes(sandbox, token, file, label):
    choices = " | ".join(f"{n}, Choice {n}" for n in range(19))
    head = "field_name,form_name,field_type,field_label,select_choices_or_calculations\n"
    for written in (label, label.replace('"', '""')):
        path = file(f'{head}record_id,a,text,Id,\nq,a,radio,"{written}","{choices}"\n')
        assert (await sent_dictionary(sandbox, token, path))[1][4:6] == [label, choices]


@pytest.mark.parametrize("way", ["to_csv", "to_excel", "twice"])
async def test_row_numbers_are_left_out(redcap, tmp_path, stored, way):
    frame = pd.DataFrame({"record_id": [7, 8, 9], "name": ["a", "b", "c"]}).iloc[::2]
    source = tmp_path / ("a.xlsx" if way == "to_excel" else "a.csv")
    getattr(frame, way.replace("twice", "to_csv"))(source)
    report = await redcap.import_records(pd.read_csv(source) if way == "twice" else source)
    assert (report.ignored_columns, stored()) == (["(row numbers)"], ["7,a", "9,c"])


async def test_dropped_trailing_cells_are_absent(redcap, file, stored):
    await redcap.import_records([{"record_id": n, "name": "Old", "age": 1} for n in (2, 4, 6)])
    await redcap.import_records(file(f"{HEAD}1,a,5\n2,b\n3,c,5\n4\n5,e,5\n6,f\n"), overwrite=True)
    assert stored()[1::2] == ["2,b,1", "4,Old,1", "6,f,1"]


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("1,a,5\n2,b", "Line 3 .* cut short"),
        ("1,a\n2,b,5\n3,c", "Line 4 .* cut short"),
        ("1,two\nlines,5\n2,b,5\n", "Line 2 .* line break"),
        ("1,three\n\nshort\nlines,5\n2,b,5\n", "Line 2 .* line break"),
        ("1,a,5\nand so on\n2,b,5\n", "Line 3 .* line break"),
    ],
)
async def test_short_lines_that_could_be_damage_are_refused(redcap, file, lines, message):
    with pytest.raises(ra.InputError, match=message):
        await redcap.import_records(file(HEAD + lines), on_invalid="skip")


async def test_an_unnamed_first_column_of_text_is_still_refused(redcap, file):
    with pytest.raises(ra.InputError, match="no name"):
        await redcap.import_records(file(f",{HEAD}x,1,a,5\n"))


@pytest.mark.parametrize("top", ["Variable / Field Name,Record,Record\n", ""])
async def test_the_template_with_records_in_columns_is_named(redcap, table, top):
    with pytest.raises(ra.InputError, match="records in columns"):
        await redcap.import_records(table(f"{top}record_id,5,6\nname,Ann,Bo\nage,30,40\n"))


async def test_a_missing_id_column_is_named_once(redcap, table):
    (found,) = await redcap.validate_records(table("recordid,name\n1,Ann\n2,Bo\n"))
    assert "no column 'record_id'" in found.message and "'recordid'" in found.message


NARROW = {
    "category": lambda s: s.astype("float32").astype("category"),
    "arrow": lambda s: s.astype("float32[pyarrow]"),
    "sparse": lambda s: s.astype(pd.SparseDtype("float32")),
    "half": lambda s: s.astype("float16"),
    "nullable": lambda s: s.astype("Float32"),
}


@pytest.mark.parametrize("wrap", NARROW)
async def test_wrapped_floats_keep_their_digits(redcap, stored, wrap):
    ages = NARROW[wrap](pd.Series([0.1, None]))
    await redcap.import_records(pd.DataFrame({"record_id": [1, 2], "age": ages}))
    encoded = pa.array([0.1], pa.float32()).dictionary_encode()
    await redcap.import_records(pa.table({"record_id": [3], "age": encoded}))
    assert stored() == ["1,0.1", "2", "3,0.1"]


async def test_an_id_that_pandas_keeps_only_in_metadata_is_not_believed(redcap, stored, tmp_path):
    frame = pd.DataFrame({"name": ["b", "a"]}, pd.RangeIndex(5, 7, name="record_id"))
    frame.to_parquet(tmp_path / "a.parquet")
    for source in (tmp_path / "a.parquet", pa.Table.from_pandas(frame).sort_by("name")):
        with pytest.raises(ra.ImportIncompleteError, match="reset_index"):
            await redcap.import_records(source)
    assert not stored()
    assert (await redcap.import_records(frame)).ids == ["5", "6"]


async def test_ids_that_became_dates_outside_a_workbook(redcap, file):
    dated = pd.DataFrame({"record_id": [date(2024, 3, 1)], "name": ["a"]})
    for source in (dated, file("record_id,name\n01-Mar,a\n")):
        (found,) = await redcap.validate_records(source)
        assert "into a date" in found.message


@pytest.mark.parametrize("rest", ["3, then stop", "20", "COPD", "BP 120/80", "10mg"])
async def test_a_line_break_in_the_last_column_is_refused(redcap, file, stored, rest):
    with pytest.raises(ra.InputError, match=r"Line 3 .* line break"):
        await redcap.import_records(file(f"record_id,age,name\n1,5,first line\n{rest}\n2,5,x\n"))
    assert not stored()


async def test_records_above_the_header_are_not_taken_for_titles(redcap, file):
    with pytest.raises(ra.InputError, match=r"Line 1 looks like a record"):
        await redcap.import_records(file(f"AB01,Ann,5\n{HEAD}ST03,Cy,6\n"))


@pytest.mark.parametrize(
    "note", ["N=25,,", "END,,", "---,,", "Checked on 3 March,,\nAB,,", "Checked by:,AB,", "Mean,,5"]
)
async def test_short_notes_and_summaries_are_not_records(redcap, table, stored, note):
    report = await redcap.import_records(table(f"{HEAD}1,a,5\n{note}\n"), on_invalid="skip")
    assert (stored(), bool(report.rejected)) == (["1,a,5"], True)


async def test_blank_rows_and_columns_of_a_frame_are_passed_over(redcap, tmp_path, file, stored):
    frame = pd.read_csv(file("record_id,,name\n1,,a\n,,\n2,,b\n"), dtype=str)
    frame[["record_id", "name"]].to_csv(tmp_path / "b.csv")
    for source in (frame, tmp_path / "b.csv"):
        assert (await redcap.import_records(source)).ids == ["1", "2"]


async def test_na_values_has_a_number_in_both_spellings(redcap, file, stored):
    await redcap.import_records(file(f"{HEAD}1,a,-99.0\n"), na_values=[-99])
    assert stored() == ["1,a"]

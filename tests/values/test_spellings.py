"""A respelling never changes a value or invents its digits, and a refusal gives the cure."""

from datetime import date, time
from decimal import Decimal

import pandas as pd
import pytest
import xlsxwriter

import redcap_async as ra
from tests.imports.test_import import report_of


@pytest.mark.parametrize(
    ("name", "given", "stored"),
    [
        *(("dose", "1.761E+02", "176.1"), ("age", "1.23E+02", "123"), ("exact", "5e-1", "0.50")),
        *(("dose", text, text) for text in ("1.50e3", "5e-8", "2.5E-300", "6.02e23", "1e+05")),
        *(("dose", "1.23457E+11", None), ("age", "1.23457E+11", None), ("age", "1e+05", None)),
        *(("exact", "1.5e3", None), ("height", "1,23457E+11", None), ("height", "1.5e3", "1,5e3")),
        *(("dose", 6.02e23, "6.02e+23"), ("age", 1.2345678901234568e18, None)),
        *(
            ("age", Decimal("40.000"), "40"),
            ("arm", Decimal("1.000"), "1"),
            ("age", "40.000", None),
        ),
        *(("dose", "61,5", "61.5"), ("dose", "1,250", None), ("dose", "1.234,5", "1234.5")),
        *(("born", "31JAN2024", "2024-01-31"), ("born", "3jan2024", "2024-01-03")),
        *(("seen", "31JAN2024:14:30:00", "2024-01-31 14:30"), ("born", "31JAN2024:14:30:00", None)),
    ],
)
async def test_one_value(study, name, given, stored):
    await study.redcap.import_records([{"record_id": "1", name: given}], on_invalid="skip")
    assert study.stored(name).get("1") == stored


@pytest.mark.parametrize("delimiter", [",", ";", "\t"])
@pytest.mark.parametrize("rows_between", [0, 600])
@pytest.mark.parametrize(
    ("dose", "other", "shows", "stored"),
    [
        *(("1.250", "temp", "36,6", None), ("1,250", "temp", "36.6", None)),
        *(("1,250", "temp", "36,6", "1.250"), ("1.250", "temp", "36.6", "1.250")),
        *(("1.250", "temp", "36", "1.250"), ("1,250", "temp", "36", None)),
        *(("1.250", "height", "1,8", None), ("1,250", "age", "40,0", "1.250")),
        *(("1.250", "note", "36,6", "1.250"), ("1.250", "temp", "1.036,6", None)),
    ],
)
async def test_all_number_columns_decide_the_mark(
    study, delimiter, rows_between, dose, other, shows, stored
):
    lines = [["record_id", "dose", other], ["a", dose, ""]]
    lines += [*([f"b{n}", "7", ""] for n in range(rows_between)), ["c", "7", shows]]
    text = "".join(delimiter.join(f'"{cell}"' for cell in line) + "\n" for line in lines)
    # A title keeps a long file on the row reader, whose chunks are small.
    found = await study.redcap.validate_records(
        path := study.file("A b\n" * (rows_between > 0) + text)
    )
    assert [(r.record, "thousands" in r.message) for r in found] == (
        [] if stored else [("a", True)]
    )
    if stored and not rows_between:
        await study.redcap.import_records(path)
        assert study.stored("dose")["a"] == stored


async def test_an_export_with_both_marks_imports_again(study):
    await study.redcap.import_records(study.file('record_id,dose,height\n1,1.250,"1,8"\n2,0.5,\n'))
    assert study.stored("dose") == {"1": "1.250", "2": "0.5"}


@pytest.mark.parametrize("number", [Decimal("1.254"), 1.254])
@pytest.mark.parametrize("wrap", [list, pd.DataFrame])
async def test_a_python_number_has_one_reading_and_shows_no_mark(study, wrap, number):
    await study.redcap.import_records(wrap([{"record_id": "1", "dose": number, "temp": "36,6"}]))
    assert study.stored("dose") == {"1": "1.254"}
    rows = [{"record_id": "1", "dose": "1,250", "height": 1.8}]
    assert len(await study.redcap.validate_records(wrap(rows))) == 1


async def test_a_stream_stops_when_a_later_row_overturns_the_mark(study):
    rows = [{"record_id": "a", "dose": "1.250"}, {"record_id": "b", "dose": "0,5"}]
    call = study.redcap.import_records(iter(rows), batch_size=1, on_invalid="skip")
    assert [r.record for r in (await report_of(call)).rejected] == ["a"]


@pytest.mark.parametrize(
    ("name", "given", "neighbour"), [("woke", "9:05", "2:05 PM"), ("dose", "-99.0", " 5")]
)
@pytest.mark.filterwarnings("ignore:Some numbers are a missing-data code")
async def test_a_neighbour_changes_nothing(study, name, given, neighbour):
    study.project.info["missing_data_codes"] = "-99, Unknown"
    rows = [{"record_id": "1", name: given}, {"record_id": "2", name: neighbour}]
    await study.redcap.import_records(rows)
    assert study.tap.imports[0][0][name] == given


@pytest.mark.filterwarnings("ignore:Some values do not fit")
async def test_a_number_with_another_mark_is_a_misfit(study):
    await study.holding("1", dose="1,000", height="1.000", temp="1.5")
    (row,) = (await study.redcap.export_table()).to_pylist()
    assert (row["dose"], row["height"], row["temp"]) == ("1,000", "1.000", 1.5)
    assert (await study.redcap.export_table(decimal_character=","))["temp"].to_pylist() == [1.5]


@pytest.mark.parametrize("marker", ["NA", ".", "NaN", "NULL"])
@pytest.mark.parametrize("name", ["age", "born", "arm", "woke"])
async def test_another_programs_blank_names_na_values(study, name, marker):
    (found,) = await study.redcap.validate_records(study.file(f"record_id,{name}\n1,{marker}\n"))
    assert f'na_values=["{marker}"]' in found.message


@pytest.mark.parametrize("given", ["2/25/43", "25.02.43", "25FEB43", "25-Feb-43"])
async def test_a_year_of_two_digits_has_no_century(study, given):
    (found,) = await study.redcap.validate_records([{"record_id": "1", "born": given}])
    assert "century" in found.message and "validate=False" in found.message


def sheet_of(path, name, *cells):
    with xlsxwriter.Workbook(path) as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, ["record_id", name])
        for number, (value, code) in enumerate(cells, 1):
            sheet.write(number, 0, number)
            sheet.write(number, 1, value, book.add_format({"num_format": code}))
    return path


@pytest.mark.parametrize(
    ("name", "value", "code", "stored"),
    [
        *(("lap", time(0, 45), "hh:mm", "00:45"), ("lap", time(12, 30), "h:mm", "12:30")),
        *(("lap", time(0, 4, 30), "mm:ss", "04:30"), ("lap", time(0, 4, 30), "hh:mm:ss", "04:30")),
        *(("lap", time(0, 45), "hh:mm:ss", None), ("woke", time(14, 5), "h:mm AM/PM", "14:05")),
        *(("woke", time(0, 12), "mm:ss", "12:00"), ("note", time(14, 5), "h:mm AM/PM", "2:05 PM")),
        *(("note", time(9, 5, 7), "h:mm", "09:05:07"), ("note", 1.5, "[h]:mm", "36:00")),
        *(("note", True, "General", "TRUE"), ("race___1", True, "General", "1")),
        ("age", True, "General", None),
    ],
)
async def test_a_cell_is_what_its_sheet_shows(study, tmp_path, name, value, code, stored):
    path = sheet_of(tmp_path / "a.xlsx", name, (value, code))
    await study.redcap.import_records(path, on_invalid="skip")
    assert study.stored(name).get("1") == stored


async def test_a_frames_truth_value_in_free_text_gets_a_warning(study):
    with pytest.warns(ra.RedcapWarning, match="1 and 0 in note"):
        await study.redcap.import_records(pd.DataFrame({"record_id": ["a"], "note": [True]}))


@pytest.mark.parametrize("date_format", ["YMD", "DMY"])
@pytest.mark.parametrize(
    ("code", "is_refused"),
    [("mm/dd/yyyy", True), (14, True), ("dd.mm.yyyy", False), ("yyyy-mm-dd", True)],
)
async def test_date_cells_beside_text_in_the_other_order(
    study, tmp_path, date_format, code, is_refused
):
    path = sheet_of(tmp_path / "a.xlsx", "born", (date(1980, 3, 2), code), ("22/11/1975", "@"))
    found = await study.redcap.validate_records(path, date_format=date_format)
    assert ["mixes date cells" in r.message for r in found] == [True] * is_refused
    frame = pd.read_excel(path, engine="openpyxl")
    assert await study.redcap.validate_records(frame, date_format=date_format)
    assert not await study.redcap.validate_records(
        frame.to_dict("records"), date_format=date_format
    )


@pytest.mark.parametrize("others", [["36,6", 2.5], ["1.250.000"], ["2.5", "1.250.000"]])
async def test_any_text_that_shows_the_other_mark_counts(study, others):
    rows = [{"record_id": str(n), "dose": dose} for n, dose in enumerate(["1.250", *others])]
    found = await study.redcap.validate_records(rows)
    assert [rejection.value for rejection in found] == ["1.250"]


@pytest.mark.parametrize(
    ("more", "is_refused"), [([], True), ([date(2024, 3, 13)], False), (["05/04/2024"], False)]
)
async def test_half_converted_dates_are_seen_when_the_year_is_shown_first(
    study, tmp_path, more, is_refused
):
    with xlsxwriter.Workbook(tmp_path / "a.xlsx", {"default_date_format": "yyyy-mm-dd"}) as book:
        sheet = book.add_worksheet()
        sheet.write_column(0, 0, ["record_id", *"abc"[: 2 + len(more)]])
        sheet.write_column(0, 1, ["born", date(2024, 3, 4), "25/04/2024", *more])
    found = await study.redcap.validate_records(tmp_path / "a.xlsx", date_format="DMY")
    assert bool(found) == is_refused

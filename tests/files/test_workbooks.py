"""What a workbook shows is what the user means, and what cannot be known is never a blank."""

import zipfile
from datetime import date, datetime, time
from decimal import Decimal

import openpyxl
import pandas as pd
import pytest
import xlsxwriter
import xlwt

import redcap_async as ra
from redcap_async.formats.number_formats import number_cell
from tests.imports.test_import import report_of
from tests.support import KEYS, classic_project, field, filled

HEADER = ["record_id", "name", "score"]


@pytest.fixture
async def token(sandbox):
    fields = [field("name"), field("score", validation="number"), field("twice", "calc")]
    fields += [field("weight", validation="number_1dp"), field("phone", validation="phone")]
    token = await classic_project(sandbox, *fields, field("arm", "radio", choices="01, A | 2, B"))
    sandbox._project(token).info["missing_data_codes"] = "-999, Unknown"
    return token


@pytest.fixture
def stored(sandbox, token):
    return lambda: [list(row.values()) for row in filled(sandbox.records(token))]


@pytest.fixture(params=["xlsx", "xls"])
def book(request, tmp_path):
    """Writes rows. A cell may be a pair of a value and its format; #... is an error."""

    def pairs(rows):
        for y, row in enumerate(rows):
            for x, cell in enumerate(row):
                yield y, x, *(cell if isinstance(cell, tuple) else (cell, "General"))

    def xlsx(*rows, merges=(), hidden=()):
        sheet = openpyxl.Workbook().active
        for y, x, value, code in pairs(rows):
            sheet.cell(y + 1, x + 1, value).number_format = code
        for top, bottom, left, right in merges:
            sheet.merge_cells(None, top + 1, left + 1, bottom + 1, right + 1)
        for y in hidden:
            sheet.row_dimensions[y + 1].hidden = True
        sheet.parent.save(tmp_path / "a.xlsx")
        return tmp_path / "a.xlsx"

    def xls(*rows, merges=(), hidden=()):
        sheet = (workbook := xlwt.Workbook()).add_sheet("data", cell_overwrite_ok=True)
        for y, x, value, code in pairs(rows):
            if value in ("#N/A", "#DIV/0!", "#REF!"):
                sheet.row(y).set_cell_error(x, value.replace("#N/A", "#N/A!"))
            else:
                sheet.write(y, x, value, xlwt.easyxf(num_format_str=code))
        for merge in merges:
            sheet.merge(*merge)
        for y in hidden:
            sheet.row(y).hidden = True
        workbook.save(tmp_path / "a.xls")
        return tmp_path / "a.xls"

    return {"xlsx": xlsx, "xls": xls}[request.param]


@pytest.mark.parametrize("validate", [True, False])
async def test_errors_erase_nothing(redcap, book, stored, validate):
    await redcap.import_records([{"record_id": 1, "name": "Ann", "score": 5}])
    path = book([*HEADER, "twice"], [1, "#N/A", "#DIV/0!", "#REF!"], [2, "Bo", 6, 12])
    report = await report_of(redcap.import_records(path, overwrite=True, validate=validate))
    assert [(r.row, r.field, r.value) for r in report.rejected] == [
        (2, "name", "#N/A"),
        (2, "score", "#DIV/0!"),
    ]
    with pytest.warns(ra.RedcapWarning, match="name in row 2, score in row 2\\."):
        await redcap.import_records(path, validate=validate)
    assert stored() == [["1", "Ann", "5"], ["2", "Bo", "6"]]
    with pytest.warns(ra.RedcapWarning, match="name, score, twice in row 2"):
        assert next(ra.read_records(path)) == {"record_id": "1"}
    await redcap.import_records(path, overwrite=True, na_values=["#N/A", "#DIV/0!"])
    assert stored()[0] == ["1"]


async def test_formulas_count_only_if_they_were_calculated(redcap, tmp_path):
    with xlsxwriter.Workbook(path := tmp_path / "a.xlsx") as workbook:
        sheet = workbook.add_worksheet()
        for y, row in enumerate([HEADER, [1, "=B9", "=2+3"], [2], [3], [4]]):
            sheet.write_row(y, 0, row)
        sheet.write_formula("C3", "=2+3", value=5)
        sheet.write_array_formula("C4:C5", "{=A4:A5}")
    found = await redcap.validate_records(path, overwrite=True)
    assert [(r.row, r.field) for r in found] == [
        (2, "name"),
        (2, "score"),
        (4, "score"),
        (5, "score"),
    ]
    assert "never calculated" in found[0].message
    pd.DataFrame({"record_id": [1], "name": ["=1+1"]}).to_excel(path, engine="openpyxl")
    assert len(await redcap.validate_records(path, overwrite=True)) == 1


def rewritten(path, *pairs):
    with zipfile.ZipFile(path) as old:
        parts = {name: old.read(name).decode() for name in old.namelist()}
    with zipfile.ZipFile(path, "w") as new:
        for name, text in parts.items():
            for pair in pairs:
                text = text.replace(*pair)
            new.writestr(name, text)


async def test_a_calculated_zero_or_empty_text_is_a_value(redcap, stored, tmp_path):
    await redcap.import_records([{"record_id": 1, "name": "Ann", "score": 5}])
    with xlsxwriter.Workbook(path := tmp_path / "a.xlsx") as workbook:
        sheet = workbook.add_worksheet()
        sheet.write_row(0, 0, HEADER)
        sheet.write_row(1, 0, [1, None, "=1-1"])
        sheet.write_formula("B2", '=""', value="x")
    rewritten(path, (' fullCalcOnLoad="1"', ""), ("<v>x</v>", "<v></v>"))
    await redcap.import_records(path, overwrite=True)
    assert stored() == [["1", "0"]]


async def test_a_strict_workbook_is_read_and_erases_nothing(redcap, stored, tmp_path):
    await redcap.import_records([{"record_id": 1, "name": "Ann"}])
    pd.DataFrame([[1, None, 2.5]], columns=HEADER).to_excel(
        path := tmp_path / "a.xlsx", index=False
    )
    strict = "purl.oclc.org/ooxml/spreadsheetml/main"
    rewritten(path, ("schemas.openxmlformats.org/spreadsheetml/2006/main", strict))
    with pytest.warns(ra.RedcapWarning, match="no blank erases"):
        await redcap.import_records(path, overwrite=True)
    assert stored() == [["1", "Ann", "2.5"]]


@pytest.mark.parametrize(
    ("number", "code", "shown"),
    [
        (1, "0000", "0001"),
        (12345, "0000", "12345"),
        (0, "000", "000"),
        (7, '"P-"000', "P-007"),
        (7, "\\S\\-0;\\-0", "S-7"),
        (21234567, "000-00-0000", "021-23-4567"),
        (6152554000, "[<=9999999]###\\-####;\\(###\\)\\ ###\\-####", "(615) 255-4000"),
        (2554000, "[<=9999999]###\\-####;\\(###\\)\\ ###\\-####", "255-4000"),
        (612345678, '0#" "##" "##" "##" "##', "06 12 34 56 78"),
        (8.5, "000.00", "008.50"),
        (2.5, 'General" mg"', "2.5 mg"),
        (2.5, '0.0" days"', "2.5 days"),
        (0.45, "0%", "45%"),
        (5, "[Red]0_)", "5"),
        # These round, or only lay out an amount.
        (0.456, "0%", "0.456"),
        (1.5, "0000", "1.5"),
        (1.25, "0.0", "1.25"),
        (2.55, '0.0" kg"', "2.55"),
        (1, "0.00", "1"),
        (1234, "#,##0", "1234"),
        (1234, "0.00E+00", "1234"),
        (0.5, "# ?/?", "0.5"),
        (-5, "0000;(0000)", "-5"),
        (0, '0;-0;"-"', "0"),
        (5, ";;;", "5"),
    ],
)
def test_formats_that_pad_or_add_text_apply_and_no_others(number, code, shown):
    assert str(number_cell(number, code, from_1904=False)) == shown


def test_dates_that_exist_and_dates_that_do_not():
    def cell(serial, code="yyyy-mm-dd", from_1904=False):
        found = number_cell(serial, code, from_1904=from_1904)
        return getattr(found, "value", found)

    assert (cell(1), cell(59), cell(61)) == (date(1900, 1, 1), date(1900, 2, 28), date(1900, 3, 1))
    assert cell(45322.999999999) == date(2024, 2, 1)
    assert cell(43860.5, from_1904=True) == datetime(2024, 1, 31, 12)
    assert (cell(0.25, "h:mm AM/PM"), cell(1.5, "[h]:mm").total_seconds()) == (time(6), 129_600)
    assert {str(cell(serial)) for serial in (-1, 60, 1e9)} == {"########"}


async def test_formats_apply_to_names_and_not_to_amounts(redcap, book, stored):
    await redcap.import_records([{"record_id": "1", "name": "Other"}, {"record_id": "0001"}])
    row = [(1, "0000"), ("x", '"No. "@'), (7, "000"), (6152554000, "000-000-0000"), (1, "00")]
    await redcap.import_records(book([*HEADER, "phone", "arm"], row, [3, *[None] * 3, (2, "00")]))
    assert sorted(stored()) == [
        ["0001", "No. x", "7", "615-255-4000", "01"],
        ["1", "Other"],
        ["3", "2"],
    ]


@pytest.mark.parametrize("validate", [True, False])
async def test_a_padded_id_is_rejected_if_only_the_bare_one_exists(redcap, book, stored, validate):
    await redcap.import_records([{"record_id": "1"}])
    path = book(HEADER, [(1, "0000"), "Ann"], [(2, "0000"), "Bo"])
    report = await redcap.import_records(path, on_invalid="skip", validate=validate)
    assert ([(r.row, r.record) for r in report.rejected], report.ids) == ([(2, "0001")], ["0002"])
    assert stored() == [["1"], ["0002", "Bo"]]


async def test_merges_fill_downward_only(redcap, book, stored):
    await redcap.import_records([{"record_id": n, "name": "Old", "score": 5} for n in (1, 2, 3)])
    path = book(
        HEADER, [1, "North", 1], [2, None, 2], [3, "Wide"], merges=[(1, 2, 1, 1), (3, 3, 1, 2)]
    )
    await redcap.import_records(path, overwrite=True)
    assert stored() == [["1", "North", "1"], ["2", "North", "2"], ["3", "Wide", "5"]]


@pytest.mark.parametrize(
    "cell", [(date(2024, 3, 1), "d-mmm"), (time(1, 2), "h:mm"), True, 1e16, "#N/A"], ids=str
)
async def test_an_id_that_a_spreadsheet_changed_is_rejected(redcap, book, stored, cell):
    report = await redcap.import_records(book(HEADER, [cell, "Ann"], [2, "Bo"]), on_invalid="skip")
    assert [(r.row, r.field) for r in report.rejected] == [(2, "record_id")]
    assert stored() == [["2", "Bo"]]


async def test_a_long_number_in_free_text_is_not_stored_with_other_digits(redcap, book):
    (found,) = await redcap.validate_records(book(HEADER, [1, 12345678901234567]), overwrite=True)
    assert "lost digits" in found.message


async def test_percentages_and_hidden_rows_warn(redcap, book, stored):
    with pytest.warns(ra.RedcapWarning) as caught:
        await redcap.import_records(book(HEADER, [1, (0.45, "0%"), (0.45, "0%")], [2], hidden=[2]))
    assert stored() == [["1", "45%", "0.45"], ["2"]]
    hidden, percent = (str(warning.message) for warning in caught)
    assert ("hidden rows" in hidden, ": 3." in hidden, "in score." in percent) == (True,) * 3


async def test_a_missing_data_code_as_a_number_is_the_code(redcap, book, stored):
    sources = [
        book(["record_id", "weight"], [1, (-999, "0.0")]),
        [{"record_id": 2, "weight": -999}, {"record_id": 3, "weight": Decimal("-999.00")}],
        pd.DataFrame({"record_id": [4], "weight": [-999.0]}),
        pd.DataFrame({"record_id": [5], "weight": [-999.0]}).astype({"weight": "float32"}),
        [{"record_id": 6, "arm": "-999.0"}],
    ]
    for source in sources:
        await redcap.import_records(source)
    assert [row[1] for row in stored()] == ["-999"] * 6
    with pytest.warns(ra.RedcapWarning, match="missing-data code with a decimal place, in weight"):
        await redcap.import_records([{"record_id": 7, "weight": "-999.0"}])


@pytest.mark.parametrize("options", [{}, {"constant_memory": True}])
def test_text_keeps_every_character(tmp_path, options):
    texts = ["a\r\nb", "_x000D_", "x005F_", " 😀 ", "\x01"]
    with xlsxwriter.Workbook(tmp_path / "a.xlsx", options) as workbook:
        sheet = workbook.add_worksheet()
        sheet.write_row(0, 0, list("abcde"))
        sheet.write_row(1, 0, texts)
    assert list(next(ra.read_records(tmp_path / "a.xlsx")).values()) == texts


@pytest.mark.parametrize(
    ("number", "code"), [(0, "#"), (0, '0;-0;"-"??'), (612345678, "00.00.00.00.00")]
)
def test_a_format_that_would_hide_or_add_digits_is_not_applied(number, code):
    assert number_cell(number, code, from_1904=False) == number


async def test_an_id_of_16_digits_is_rejected(redcap, book):
    (problem,) = await redcap.validate_records(book(HEADER, [1234567890123450, "a", 1]))
    assert "lost digits" in problem.message


@pytest.mark.parametrize("validate", [True, False])
@pytest.mark.parametrize("key", KEYS)
async def test_an_error_in_a_key_rejects_its_row(sandbox, book, key, validate):
    """Without that key, the row could land in another event or instance."""
    token = sandbox.add_project(records=False)
    row = {"study_id": 1, KEYS[0]: "extra_visit_arm_1", KEYS[2]: 2, "pulse": 70} | {key: "#REF!"}
    call = sandbox.connect(token).import_records(book(row, row.values()), validate=validate)
    rejected = (await report_of(call)).rejected
    assert (2, key, "#REF!") in [(r.row, r.field, r.value) for r in rejected]
    assert sandbox.records(token) == []

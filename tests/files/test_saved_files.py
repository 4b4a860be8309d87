"""Files as people save them give the records of the clean file, or a refusal."""

import csv
import io
import json
import re
from datetime import date, datetime, time

import pytest
import xlsxwriter
import xlwt

import redcap_async as ra
from tests.support import PROJECTS, USUAL, classic_project, field, needs_corpus, real_export

OWN = [
    ["record_id", "name", "height", "born", "note"],
    ["1", 'Zoë, "Z"', "1.75", "2001-02-03", "two\nlines; and | more ^"],
    ["007", "NA", "", "", " padded "],
]


def text_of(table, delimiter=",", end="\n", **options):
    out = io.StringIO()
    for row in table:
        csv.writer(out, delimiter=delimiter, lineterminator="\r\n", **options).writerow(row)
        out.truncate(out.seek(out.tell() - 2))
        out.write(end)
    return out.getvalue()


def spaced(table, before_quote=", "):
    def cell(text):
        return '"' + text.replace('"', '""') + '"' if re.search(r'^ |[",\n]', text) else text

    def line(first, *rest):
        return first + "".join((before_quote if c[:1] == '"' else ", ") + c for c in rest) + "\n"

    return "".join(line(*map(cell, row)) for row in table)


GRIDS = {
    "plain": lambda t: t,
    "blank rows": lambda t: [[], t[0], [], *t[1:], [" "], [""] * len(t[0])],
    "titles": lambda t: [["Study export"], ["Printed", "3 May 2024"], [], *t],
    "padded title": lambda t: [["Study; export"] + [""] * (len(t[0]) - 1), *t],
    "empty last column": lambda t: [[*row, ""] for row in t],
    "empty first column": lambda t: [["", *row] for row in t],
    "odd headers": lambda t: [[f" {name.upper()} " for name in t[0]], *t[1:]],
    "other order": lambda t: [row[::-1] for row in t],
}
TEXTS = {
    "bom": lambda t: text_of(t).encode("utf-8-sig"),
    "utf-16": lambda t: text_of(t, "\t", "\r\n").encode("utf-16"),
    "utf-16 with no mark": lambda t: text_of(t).encode("utf-16-be"),
    **{f"delimiter {d!r}": lambda t, d=d: text_of(t, d).encode() for d in ";\t|^"},
    "sep line": lambda t: ("sep=;\r\n" + text_of(t, ";")).encode("utf-8-sig"),
    "cr": lambda t: text_of(t, end="\r").encode(),
    "no last newline": lambda t: text_of(t)[:-1].encode(),
    "all quoted": lambda t: text_of(t, quoting=csv.QUOTE_ALL).encode(),
    "spaces after separators": lambda t: spaced(t).encode(),
    "spaces, but not before quotes": lambda t: spaced(t, ",").encode(),
}


def as_dicts(table):
    return [dict(zip(table[0], row, strict=True)) for row in table[1:]]


def numeric(cell):
    """As a spreadsheet or a script would hold it."""
    if re.fullmatch(r"-?(0|[1-9]\d{0,9})(\.\d*[1-9])?", cell):
        return float(cell)
    return date.fromisoformat(cell) if re.fullmatch(r"(19[1-9]|20\d)\d-\d\d-\d\d", cell) else cell


def write_xlsx(path, **sheets):
    formats = {date: "yyyy-mm-dd", datetime: "yyyy-mm-dd hh:mm", time: "hh:mm"}
    with xlsxwriter.Workbook(path, {"strings_to_urls": False}) as book:
        styles = {kind: book.add_format({"num_format": text}) for kind, text in formats.items()}
        for name, table in sheets.items():
            sheet = book.add_worksheet(name)
            for y, row in enumerate(table):
                for x, cell in enumerate(row):
                    sheet.write(y, x, cell, styles.get(type(cell)))


def saved_again(table, folder):
    """Each way of saving it, by name."""
    for name, change in GRIDS.items():
        (folder / "a.CSV").write_text(text_of(change(table)), "utf-8", newline="")
        yield name, folder / "a.CSV"
        write_xlsx(folder / "a.xlsx", data=[list(map(numeric, row)) for row in change(table)])
        yield f"xlsx, {name}", folder / "a.xlsx"
    for name, write in TEXTS.items():
        (folder / "a.csv").write_bytes(write(table))
        yield name, folder / "a.csv"
    numbers = [{k: numeric(v) if v else None for k, v in row.items()} for row in as_dicts(table)]
    for name, data in {
        "json with bom": json.dumps(as_dicts(table), indent=1).encode("utf-8-sig"),
        "json in utf-16": json.dumps(as_dicts(table), ensure_ascii=False).encode("utf-16"),
        "json with odd keys": json.dumps(as_dicts(GRIDS["odd headers"](table))).encode(),
        "json with numbers": re.sub(
            r"(?<=\d)\.0(?=[,}])", "", json.dumps(numbers, default=str)
        ).encode(),
    }.items():
        (folder / "a.JSON").write_bytes(data)
        yield name, folder / "a.JSON"
    lines = "\r\n\r\n".join(json.dumps(row, ensure_ascii=False) for row in as_dicts(table))
    (folder / "a.jsonl").write_bytes(lines.encode("utf-8-sig"))
    yield "jsonl", folder / "a.jsonl"


async def check_all_ways(sandbox, token, table, folder):
    redcap, project = sandbox.connect(token), sandbox._project(token)
    await redcap.import_records(as_dicts(table))
    clean = sandbox.records(token)
    for name, path in saved_again(table, folder):
        project.records.clear()
        await redcap.import_records(path)
        assert sandbox.records(token) == clean, name


@pytest.fixture
async def token(sandbox):
    fields = [
        field("name"),
        field("height", validation="number"),
        field("born", validation="date_ymd"),
    ]
    return await classic_project(sandbox, *fields, field("note", "notes"))


async def test_our_own_file_saved_in_every_way(sandbox, token, tmp_path):
    await check_all_ways(sandbox, token, OWN, tmp_path)


@needs_corpus
@pytest.mark.parametrize("name", [name for name in USUAL if name != "non-ascii-dictionary"])
@pytest.mark.filterwarnings("ignore:Some values are outside")
async def test_real_exports_saved_in_every_way(sandbox, tmp_path, name):
    rows = real_export(name)[:20]
    token = sandbox.add_project(PROJECTS / name / "project.xml", records=False)
    await check_all_ways(
        sandbox, token, [list(rows[0]), *(list(r.values()) for r in rows)], tmp_path
    )


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.csv", "record_id,name\n1,a\n2,Zoë\n".encode("cp1252"), 'Line 3 .*encoding="cp1252"'),
        ("a.json", '[{"record_id":"1","name":"Иван"}]'.encode("cp1251"), 'encoding="cp1251"'),
        ("a.csv", b"record_id,born\n1,01/02/2024\n", "Row 2, born: .*date_format="),
        ("a.csv", b"record_id,name\n1.0,a\n", "Row 2, record_id: .*validate=False"),
        ("a.csv", b"record_id,name\n1.2E+11,a\n", "Row 2, record_id: .*as text"),
        ("a.csv", b"record_id,height\n1,2\nTOTAL,2\n", "Row 3, record_id: .*totals row"),
        ("a.csv", b"record_id,name\n1,Doe, Jo\n", "Line 2 has too many cells"),
        ("a.csv", b"record_id,name,note\n1,a,two\nlines\n", "Line 3 has 1 cells"),
        ("a.csv", b'record_id,name\n1,"open\n2,b\n', "line 2 is never closed"),
        ("a.csv", b"record_id,,name\n1,x,a\n", "Line 2 has a value in a column with no name"),
        ("a.csv", b"record_id,name,Name\n1,a,b\n", "Line 1 has two columns named 'name'"),
        ("a.json", b'[{"record_id":"1","name":"a","name":"b"}]', "two keys named 'name'"),
        ("a.json", b'{"record_id":"1"}', "array of objects"),
        ("a.jsonl", b'{"record_id":"1"}\n{"record_id":', "Line 2"),
        ("a.csv", b"record_id;height\n1;1,5\n2;1.234\n", "Row 3, height: .*thousands"),
        ("a.csv", b"Record ID,name\n1,a\n", "Did you mean 'record_id'"),
        ("a.csv", b"PK\3\4\0\0", "not a text file"),
        ("a.xlsx", b"record_id\n1\n", "workbook cannot be read"),
        ("a.parquet", b"record_id\n1\n", "Parquet file cannot be read"),
        ("a.sav", b"", "extension"),
    ],
)
async def test_what_is_ambiguous_is_refused(
    redcap, sandbox, token, tmp_path, name, content, message
):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(ra.RedcapError, match=message):
        await redcap.import_records(tmp_path / name, on_invalid="skip")
    assert sandbox.records(token) == []


async def test_the_options_that_settle_it(redcap, sandbox, token, tmp_path):
    (tmp_path / "a.csv").write_bytes(
        "record_id;name;height;born\n1;Zoë;1,75;01.02.2024\n".encode("cp1252")
    )
    await redcap.import_records(tmp_path / "a.csv", encoding="cp1252", date_format="DMY")
    assert list(sandbox.records(token)[0].values())[:4] == ["1", "Zoë", "1.75", "2024-02-01"]


def test_read_records_warns_of_a_stray_byte(tmp_path):
    (tmp_path / "a.csv").write_bytes(b"id,name\n1,caf\xe9\n")
    with pytest.warns(ra.RedcapWarning, match="Line 2"):
        assert list(ra.read_records(tmp_path / "a.csv")) == [{"id": "1", "name": "caf\ufffd"}]


def test_without_a_dictionary_a_bad_row_is_not_taken_for_the_header(tmp_path):
    (tmp_path / "a.csv").write_text("My title\nRecord ID,Name\na1,doe,jo\n")
    with pytest.raises(ra.InputError, match="Line 3 has too many cells"):
        list(ra.read_records(tmp_path / "a.csv"))


async def test_sheets(redcap, sandbox, token, tmp_path):
    path = tmp_path / "a.xlsx"
    first = [[], [], ["record_id", "height"], [1, 0.1 + 0.2], [2, "tall"]]
    write_xlsx(path, Notes=[["Read me"]], First=first, Second=[["record_id"], [3]])
    with pytest.warns(ra.RedcapWarning, match="Only the sheet 'First'"):
        report = await redcap.import_records(path, on_invalid="skip")
    assert [rejection.row for rejection in report.rejected] == [5]
    await redcap.import_records(path, sheet="Second")
    assert [(row["record_id"], row["height"]) for row in sandbox.records(token)] == [
        ("1", "0.3"),
        ("3", ""),
    ]
    with pytest.raises(ra.InputError, match="'Notes', 'First', 'Second'"):
        await redcap.import_records(path, sheet="Third")


def test_real_dates_and_times_in_both_excel_formats(tmp_path):
    cells = [12.0, date(2024, 1, 31), datetime(2024, 1, 31, 23, 59), time(7, 10), True]
    write_xlsx(tmp_path / "a.xlsx", data=[list("abcde"), cells])
    book = xlwt.Workbook()
    sheet = book.add_sheet("data")
    for x, style in enumerate(["General", "yyyy-mm-dd", "yyyy-mm-dd hh:mm", "hh:mm", "General"]):
        sheet.write(0, x, "abcde"[x])
        sheet.write(1, x, cells[x], xlwt.easyxf(num_format_str=style))
    book.save(tmp_path / "a.xls")
    for name in ("a.xlsx", "a.xls"):
        (row,) = ra.read_records(tmp_path / name)
        assert list(row.values()) == ["12", "2024-01-31", "2024-01-31 23:59", "07:10", "TRUE"]

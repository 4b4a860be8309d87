"""A row's shape is never forgiven by accident, and a workbook costs only what it holds."""

import tracemalloc
import zipfile

import pytest
import xlsxwriter

import redcap_async as ra
from redcap_async.files.readers import workbooks


@pytest.mark.parametrize("header", ["record_id,dose,age,note", "record_id,dose,age,note,"])
@pytest.mark.parametrize("body", ["1,70,60,\n2,70,5,80,\n", "2,70,5,80,\n1,70,60,\n"])
async def test_a_spare_blank_cell_in_one_row_is_refused(study, header, body):
    with pytest.raises(ra.InputError, match="too many cells"):
        await study.redcap.import_records(study.file(f"{header}\n{body}"))


async def test_spare_blank_cells_in_every_row_are_a_habit(study):
    await study.redcap.import_records(study.file("record_id,age\n1,40,,\n2,50,,\n"))
    assert study.stored("age") == {"1": "40", "2": "50"}


@pytest.mark.parametrize("title", ["", "Our study\n"], ids=["columns", "rows"])
@pytest.mark.parametrize("spaces", [" ", "   ", "\xa0"])
async def test_in_a_file_a_cell_of_spaces_is_a_blank(study, title, spaces):
    await study.holding("1", note="Ann")
    path = study.file(f"{title}record_id,note,age\n1,{spaces},3\n2,b,4\n")
    await study.redcap.import_records(path)
    assert study.stored("note")["1"] == "Ann"


async def test_a_backslash_before_a_quote(study):
    body = '1,"said \\"no\\" twice"\n'
    with pytest.raises(ra.InputError, match="from R it is not"):
        await study.redcap.import_records(study.file(f'"record_id","note"\n{body}'))
    with pytest.warns(ra.RedcapWarning, match="It was kept"):
        await study.redcap.import_records(study.file(f"record_id,note\n{body}"))
    await study.redcap.import_records(study.file(f'record_id,note\n{body}2,"a ""b"""\n'))
    assert study.stored("note") == {"1": 'said \\"no\\" twice', "2": 'a "b"'}


def peak_of_reading(path):
    tracemalloc.start()
    try:
        assert sum(1 for _ in ra.read_records(path)) == 300
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_a_workbook_costs_memory_by_its_filled_cells(tmp_path):
    for name in ("small", "vast"):
        with xlsxwriter.Workbook(tmp_path / f"{name}.xlsx") as book:
            sheet = book.add_worksheet()
            for row in range(301):
                sheet.write(row, 0, row or "record_id")
                sheet.write(row, 1 if name == "small" else 16_000, "note")
            for row in range(400, 8000) if name == "vast" else ():
                sheet.set_row(row, 20, options={"hidden": True})
    list(ra.read_records(tmp_path / "small.xlsx"))
    assert (
        peak_of_reading(tmp_path / "vast.xlsx") < peak_of_reading(tmp_path / "small.xlsx") + 2**20
    )


def test_a_workbook_past_the_limit_is_refused_unread(tmp_path, monkeypatch):
    monkeypatch.setattr(workbooks, "MOST_UNPACKED", 2**20)
    with zipfile.ZipFile(tmp_path / "a.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/worksheets/sheet1.xml", b" " * (2**20 + 1))
    with pytest.raises(ra.LimitError, match="limit of 1 MB"):
        list(ra.read_records(tmp_path / "a.xlsx"))


@pytest.mark.parametrize("part", ["xl/worksheets/sheet1.xml", "xl/sharedStrings.xml"])
def test_entities_in_a_workbook_are_refused(tmp_path, part):
    with xlsxwriter.Workbook(tmp_path / "a.xlsx") as book:
        book.add_worksheet().write_column(0, 0, ["record_id", "a"])
    with (
        zipfile.ZipFile(tmp_path / "a.xlsx") as old,
        zipfile.ZipFile(tmp_path / "b.xlsx", "w") as new,
    ):
        for name in old.namelist():
            doctype = b'?><!DOCTYPE a [<!ENTITY b "c">]>' if name == part else b"?>"
            new.writestr(name, old.read(name).replace(b"?>", doctype, 1))
    with pytest.raises(ra.InputError, match="document type"):
        list(ra.read_records(tmp_path / "b.xlsx"))

"""Text that a workbook keeps in the cell itself, as programs that stream their rows write it."""

import io

import pytest

from redcap_async.files.readers.xlsx_cells import SHEET_MAIN_NS, Book, sheet_cells


def only_cell(cell):
    sheet = (
        f'<worksheet xmlns="{SHEET_MAIN_NS}"><sheetData><row>{cell}</row></sheetData></worksheet>'
    )
    book = Book(strings=[], formats={}, from_1904=False, is_uncalculated=False)
    return sheet_cells(io.BytesIO(sheet.encode()), book, None)


@pytest.mark.parametrize("kind", ["", 't="str"', 't="inlineStr"'])
@pytest.mark.parametrize("stale", ["", "<v>0</v>"])
def test_inline_text_is_the_value_whatever_else_the_cell_says(kind, stale):
    cells = only_cell(f"<c {kind}>{stale}<is><t>text</t></is></c>")
    assert cells.rows == [["text"]]
    assert only_cell(f"<c {kind}>{stale}<is><t/></is></c>").height == 0

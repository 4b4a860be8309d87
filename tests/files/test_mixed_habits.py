"""Real exports, saved through the usual libraries with people's habits mixed in.

The import must store what the clean export stores. It may reject only the junk that was added.
"""

import csv
import random
import re
import warnings

import openpyxl
import pandas as pd
import polars as pl
import pytest
import xlsxwriter

from tests.files.test_saved_files import numeric, text_of
from tests.support import PROJECTS, VALID, needs_corpus, real_export

NAMES = [name for name in VALID if name not in ("non-ascii-dictionary", "super-wide")]
NOTE = "Checked on 3 March"


def typed(column):
    """As a reader that guesses types would hold it, if that loses nothing."""
    cells = [numeric(cell) if cell else None for cell in column]
    kinds = {type(cell) for cell in cells if cell is not None}
    return cells if len(kinds) == 1 else [cell or None for cell in column]


def with_habits(grid, dice, labels):
    header, *rows = grid
    if dice.random() < 0.4:
        rows.insert(dice.randrange(len(rows) + 1), header)
    if dice.random() < 0.4:
        rows.insert(0, [labels.get(name, "") for name in header])
    if dice.random() < 0.3:
        rows.insert(dice.randrange(len(rows)), [None] * len(header))
    rows += [[NOTE, *[None] * (len(header) - 1)]] * (dice.random() < 0.4)
    return [["Study export"]] * (dice.random() < 0.3) + [header, *rows]


def by_pandas(columns, dice, path, labels):
    frame = pd.DataFrame(columns)
    frame = frame.set_index(next(iter(columns))) if dice.random() < 0.3 else frame
    way = dice.choice(["frame", "csv", "openpyxl", "xlsxwriter", "parquet"])
    if way == "csv":
        # pandas writes whole numbers as 1.0 once a cell is blank, which free text would keep.
        frame.to_csv(
            path := path.with_suffix(".csv"), sep=dice.choice(",;\t"), float_format="%.15g"
        )
    elif way == "parquet":
        frame.to_parquet(path := path.with_suffix(".parquet"))
    elif way != "frame":
        frame.to_excel(path := path.with_suffix(".xlsx"), engine=way)
    return frame if way == "frame" else path


def by_polars(columns, dice, path, labels):
    frame, way = pl.DataFrame(columns), dice.choice(["frame", "parquet", "excel"])
    if way != "frame":
        getattr(frame, f"write_{way}")(path := path.with_suffix(f".{way.replace('excel', 'xlsx')}"))
    return frame if way == "frame" else path


def by_r(columns, dice, path, labels):
    def cell(value):
        if isinstance(value, str):
            return '"' + value.replace('"', '""') + '"'
        return "NA" if value is None else str(value).removesuffix(".0")

    rows = [
        ["", *columns],
        *([str(n), *row] for n, row in enumerate(zip(*columns.values(), strict=True), 1)),
    ]
    text = "".join(",".join(map(cell, row)) + "\n" for row in rows)
    (path := path.with_suffix(".csv")).write_text(text, "utf-8", newline="")
    return path


def by_a_text_editor(columns, dice, path, labels):
    grid = [list(columns), *map(list, zip(*columns.values(), strict=True))]
    grid = [
        ["" if c is None else c if isinstance(c, str) else str(c).removesuffix(".0") for c in row]
        for row in with_habits(grid, dice, labels)
    ]
    quoting = dice.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
    text = text_of(grid, dice.choice(",;\t|^"), dice.choice(["\n", "\r\n"]), quoting=quoting)
    (path := path.with_suffix(".csv")).write_bytes(
        text.encode(dice.choice(["utf-8-sig", "utf-16"]))
    )
    return path


def by_a_spreadsheet(columns, dice, path, labels):
    grid = with_habits(
        [list(columns), *map(list, zip(*columns.values(), strict=True))], dice, labels
    )
    cells = {
        (y, x): cell for y, row in enumerate(grid) for x, cell in enumerate(row) if cell is not None
    }
    merges = [(y, x) for (y, x), cell in cells.items() if y % 2 and cells.get((y + 1, x)) == cell]
    merges = [at for at in merges if at[0] > 2 and dice.random() < 0.3]

    def look(cell):
        if isinstance(cell, str):
            padded = re.fullmatch(r"0\d{1,9}", cell)
            return (int(cell), "0" * len(cell)) if padded else (cell, "General")
        return cell, dice.choice(["General", "0", "#,##0.0"]) if isinstance(
            cell, float
        ) else "d-mmm"

    path = path.with_suffix(".xlsx")
    if dice.random() < 0.5:
        sheet = openpyxl.Workbook().active
        for (y, x), cell in cells.items():
            own = sheet.cell(y + 1, x + 1)
            own.value, own.number_format = look(cell)
        for y, x in merges:
            sheet.merge_cells(None, y + 1, x + 1, y + 2, x + 1)
        sheet.row_dimensions[3].hidden = dice.random() < 0.3
        sheet.parent.save(path)
        return path
    with xlsxwriter.Workbook(path, {"strings_to_urls": False}) as book:
        sheet = book.add_worksheet()
        for y, x in merges:
            sheet.merge_range(y, x, y + 1, x, "")
            del cells[y + 1, x]
        for (y, x), cell in cells.items():
            value, code = look(cell)
            sheet.write(y, x, value, book.add_format({"num_format": code}))
    return path


WRITERS = [
    by_pandas,
    by_pandas,
    by_polars,
    by_r,
    by_a_text_editor,
    by_a_spreadsheet,
    by_a_spreadsheet,
]


@needs_corpus
@pytest.mark.parametrize("name", NAMES)
async def test_no_habit_changes_what_is_stored(sandbox, tmp_path, name):
    rows = real_export(name)[:25]
    token = sandbox.add_project(PROJECTS / name / "project.xml", records=False)
    redcap, project = sandbox.connect(token), sandbox._project(token)
    labels = {f["field_name"]: f["field_label"] for f in await redcap.export_metadata()}
    with warnings.catch_warnings(action="ignore"):
        await redcap.import_records(rows)
        clean = sandbox.records(token)
        for seed in range(21):
            dice = random.Random(f"{name}/{seed}")
            columns = {column: [row[column] for row in rows] for column in rows[0]}
            columns = {
                column: typed(cells) if dice.random() < 0.7 else [cell or None for cell in cells]
                for column, cells in columns.items()
            }
            source = WRITERS[seed % len(WRITERS)](columns, dice, tmp_path / f"a{seed}", labels)
            project.records.clear()
            report = await redcap.import_records(source, on_invalid="skip")
            assert {rejection.value for rejection in report.rejected} <= {NOTE}, seed
            assert sandbox.records(token) == clean, seed

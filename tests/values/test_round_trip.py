"""Export, open and save with another program, edit one cell, and import only what changed."""

import csv
import os
import random
import shutil
import subprocess
import warnings

import openpyxl
import pandas as pd
import polars as pl
import pytest

import redcap_async as ra
from tests.support import IN_CI, PROJECTS, needs_corpus

pytestmark = needs_corpus
needs_libreoffice = pytest.mark.skipif(
    not shutil.which("soffice") and not IN_CI, reason="LibreOffice is not installed"
)

NAMES = sorted(path.parent.name for path in PROJECTS.glob("*/project.xml"))
IDS = ["{}", "{:03}", "{}.10", "P-{}", "{}e2"]
TEXTS = ["007", "1.50", "true", "NA", "12345678901234567890", "1,5", "a, b"]
EDIT = "edited by hand"


async def awkward_project(sandbox, name, dice, ids):
    """Return its token, and a field of free text that is added to its first form for the edit."""
    token = sandbox.add_project(PROJECTS / name / "project.xml")
    redcap, project = sandbox.connect(token), sandbox._project(token)
    metadata = await redcap.export_metadata()
    added = dict.fromkeys(metadata[0], "") | {"field_name": "remark", "field_type": "text"}
    added |= {"form_name": metadata[0]["form_name"], "field_label": "Remark"}
    await redcap.import_metadata([metadata[0], added, *metadata[1:]])
    project.info["missing_data_codes"] = "-999, Unknown | NASK, Not asked"
    records = list(dict.fromkeys(next(iter(row.values())) for row in sandbox.records(token)))
    if records[6:]:
        await redcap.delete_records(records[6:])
    for number, record in enumerate(records[:6], 1):
        await redcap.rename_record(record, f"moving-{number}")
    for number in range(1, len(records[:6]) + 1):
        await redcap.rename_record(f"moving-{number}", ids.format(number))
    cells = [
        (row, project.columns[column])
        for record in project.records.values()
        for row in record.rows.values()
        for column in row
        if column in project.columns and column != project.id_field
    ]
    for row, column in dice.sample(cells, min(len(cells), 12)):
        if column.kind in ("radio", "dropdown"):
            row[column.name] = dice.choice(["77", "-999", "NASK"])
        elif column.kind in ("text", "notes"):
            row[column.name] = dice.choice([*TEXTS, "-999", "NASK"])
    return token


def by_pandas(path, suffix):
    frame = pd.read_csv(path).astype({"remark": object})
    frame.loc[0, "remark"] = EDIT
    if suffix:
        save = frame.to_excel if suffix == ".xlsx" else frame.to_csv
        save(path.with_suffix(suffix), index=False)
    return path.with_suffix(suffix) if suffix else frame


def by_polars(path, suffix):
    frame = pl.read_csv(path)
    frame[0, "remark"] = EDIT
    (frame.write_parquet if suffix == ".parquet" else frame.write_csv)(path.with_suffix(suffix))
    return path.with_suffix(suffix)


def by_openpyxl(path, suffix):
    book = openpyxl.load_workbook(path)
    header = [cell.value for cell in book.active[1]]
    book.active.cell(2, header.index("remark") + 1, EDIT)
    book.save(path)
    return path


PROGRAMS = [(by_pandas, ""), (by_pandas, ".csv"), (by_pandas, ".xlsx")]
PROGRAMS += [(by_polars, ".csv"), (by_polars, ".parquet"), (by_openpyxl, ".xlsx")]


async def exported(sandbox, token, path):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        await sandbox.connect(token).download_records(path, export_blank_for_gray_form_status=True)
    return path


async def arrives(sandbox, token, source):
    """Return whether the edit arrived. Nothing else may change, and no failure may be silent."""
    before = sandbox.records(token)
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always", ra.RedcapWarning)
        try:
            redcap = sandbox.connect(token)
            report = await redcap.import_records(source, only_changed=True, on_invalid="skip")
            was_told = bool(report.rejected or heard)
        except (ra.ImportIncompleteError, ra.InputError):
            was_told = True
    after = sandbox.records(token)
    assert after == [before[0] | {"remark": EDIT}, *before[1:]] or (after == before and was_told)
    return after != before


@pytest.mark.parametrize("name", NAMES)
async def test_exactly_the_edit_arrives_or_the_user_is_told(sandbox, tmp_path, name):
    dice = random.Random(name)
    programs = dice.sample(PROGRAMS, 1) if name == "super-wide" else PROGRAMS
    for turn, (program, suffix) in enumerate(programs):
        ids = dice.choice(IDS) if turn % 2 else "P-{}"
        token = await awkward_project(sandbox, name, dice, ids)
        if not sandbox.records(token):
            continue
        path = tmp_path / ("a.xlsx" if program is by_openpyxl else "a.csv")
        source = program(await exported(sandbox, token, path), suffix)
        assert await arrives(sandbox, token, source) or ids != "P-{}"


@needs_libreoffice
@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
@pytest.mark.parametrize("language", [1033, 1031], ids=["English", "German"])
async def test_the_same_through_libreoffice(sandbox, tmp_path, language, suffix):
    tokens = {}
    for name in set(NAMES) - {"super-wide"}:
        dice = random.Random(f"{name} {language} {suffix}")
        token = await awkward_project(sandbox, name, dice, dice.choice(["P-{}", *IDS]))
        if sandbox.records(token):
            path = await exported(sandbox, token, tmp_path / f"{name}.csv")
            with path.open(encoding="utf-8", newline="") as file:
                lines = list(csv.reader(file))
            lines[1][lines[0].index("remark")] = EDIT
            with path.open("w", encoding="utf-8", newline="") as file:
                csv.writer(file).writerows(lines)
            tokens[path] = token
    locale = {1033: "en_US", 1031: "de_DE"}[language]
    saving = f":Text - txt - csv (StarCalc):{44 if language == 1033 else 59},34,76"
    command = ["soffice", f"-env:UserInstallation={(tmp_path / 'profile').as_uri()}", "--headless"]
    command += [f"--infilter=CSV:44,34,76,1,,{language},false,true"]
    command += ["--convert-to", f"csv{saving}" if suffix == "csv" else suffix]
    command += ["--outdir", tmp_path / "saved", *tokens]
    environment = os.environ | {"LANG": f"{locale}.UTF-8", "LC_ALL": f"{locale}.UTF-8"}
    subprocess.run(command, env=environment, check=True, capture_output=True)
    saved = {tmp_path / "saved" / f"{path.stem}.{suffix}": token for path, token in tokens.items()}
    assert any([await arrives(sandbox, token, path) for path, token in saved.items()])

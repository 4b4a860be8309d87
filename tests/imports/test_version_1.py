"""Checkpoints that the first release wrote, and was killed over. Their bytes are fixed."""

import hashlib
import json
import re
import shutil

import httpx
import pytest

import redcap_async as ra
from tests.stored.killed_v1 import make
from tests.support import ROOT, Tap, session


async def as_it_was(sandbox, tmp_path, name, auto):
    stem = make.HERE / f"{name}.{'auto' if auto else 'plain'}"
    token, tap = await make.project(sandbox), Tap(sandbox)
    stored = json.loads(stem.with_name(f"{stem.name}.json").read_bytes())
    await sandbox.connect(token).import_records(stored, validate=False)
    options = {
        "checkpoint": shutil.copy(f"{stem}.checkpoint", tmp_path),
        "force_auto_number": auto,
        "on_invalid": "skip",
    }
    redcap = session(token=token, http_client=httpx.AsyncClient(transport=tap))
    return redcap, tap, token, options


async def outcome(call):
    try:
        return await call
    except ra.ImportIncompleteError as error:
        return error.report


@pytest.mark.parametrize("auto", [False, True])
@pytest.mark.parametrize("name", make.SOURCES)
async def test_it_resumes_to_the_exact_data(sandbox, tmp_path, name, auto):
    redcap, tap, token, options = await as_it_was(sandbox, tmp_path, name, auto)
    for _ in range(2):
        report = await outcome(redcap.import_records(make.source(name), **options))
        assert report.unknown == (["p7", "p8", "p9"] if auto else [])
        assert report.count == 20 - len(report.unknown)
        sent = [row["record_id"] for batch in tap.imports for row in batch]
        assert sent == [f"p{n}" for n in range(10 if auto else 7, 21)]
    stored = [[row["name"], float(row["weight"]), row["seen"]] for row in sandbox.records(token)]
    assert stored == [[c[1], c[2], str(c[3])] for c in map(make.cells, range(1, 21))]


@pytest.mark.parametrize("wrap", [list, iter])
async def test_the_same_rows_resume_from_a_list_or_a_stream(sandbox, tmp_path, wrap):
    redcap, _, _, options = await as_it_was(sandbox, tmp_path, "frame", auto=False)
    rows = make.frame().reset_index().to_dict("records")
    with pytest.raises(ra.InputError, match="exactly as it was"):
        await redcap.import_records(wrap(rows[1:]), **options)
    assert (await redcap.import_records(wrap(rows), **options)).count == 20


async def test_rows_can_be_corrected_only_once_it_has_become_version_2(sandbox, tmp_path):
    redcap, tap, _, options = await as_it_was(sandbox, tmp_path, "rows.csv", auto=False)
    longer = tmp_path / "longer.csv"
    longer.write_text(
        make.source("rows.csv").read_text("utf-8") + "p21;Person 21;70.0;2024-01-21\n"
    )
    with pytest.raises(ra.InputError, match="exactly as it was"):
        await redcap.import_records(longer, **options)
    assert not tap.imports
    await redcap.import_records(make.source("rows.csv"), **options)
    assert (await redcap.import_records(longer, **options)).count == 21
    assert [row["record_id"] for row in tap.imports[-1]] == ["p21"]


def test_its_reading_never_changes_and_borrows_no_rule_from_today():
    folder = ROOT / "redcap_async" / "imports" / "resuming" / "version_1"
    code = "".join((folder / name).read_text("utf-8") for name in ("reading.py", "text.py"))
    assert not re.search(r"redcap_async\.(values|dictionary|formats\.(csv|cells))", code)
    assert hashlib.sha256(code.encode()).hexdigest()[:16] == "245e2605c22aa7ea"

"""A preview is the difference that an import makes, and only_changed makes the same one."""

import asyncio
import json
import random

import httpx
import pandas as pd
import pytest

import redcap_async as ra
from redcap_async.testing import Sandbox
from tests.imports.test_import import report_of
from tests.support import (
    BASELINE,
    KEYS,
    PROJECTS,
    USUAL,
    array,
    classic_project,
    field,
    is_batch,
    is_import,
    needs_corpus,
    people,
    tapped,
)

WHOLE = {"export_blank_for_gray_form_status": True, "export_data_access_groups": True}
DAG = "redcap_data_access_group"
ENROLMENT = {
    "name": ["", "Ann", "Bo"],
    "born": ["", "31/01/1990", "1990-01-31", "02/03/1985", "UNK"],
    "sex": ["", "1", "2.0"],
    "symptoms___1": ["", "0", "1"],
    "enrolment_complete": ["", "0", "2"],
}
VITALS = {"weight": ["", "70", "70.0", "71.5", "UNK"], "vitals_complete": ["", "0"]}
DOSES = {"dose": ["", "1", "2"], "medication_complete": ["", "0"]}


async def project(sandbox, kind):
    token = sandbox.add_project(records=False)
    state = sandbox._project(token)
    state.info["missing_data_codes"] = "UNK, Unknown"
    state.set_fields(state.fields)
    if kind != "longitudinal":
        state.info["is_longitudinal"] = 0
        state.events = {"baseline_arm_1": state.events["baseline_arm_1"]}
        state.repeating = {("baseline_arm_1", "medication"): ""} if kind == "repeating" else {}
    return token


def draw_rows(dice, kind):
    places = [(BASELINE if kind == "longitudinal" else {}, ENROLMENT | VITALS)]
    if kind != "classic":
        places += [
            (places[0][0] | dict(zip(KEYS[1:], ("medication", n), strict=True)), DOSES)
            for n in ("1", "02")
        ]
    if kind == "longitudinal":
        places += [({KEYS[0]: "month_6_arm_1"}, VITALS)]
        places += [({KEYS[0]: "extra_visit_arm_1", KEYS[2]: n}, VITALS) for n in ("", "1", "2")]
    for _ in range(dice.randint(4, 14)):
        keys, cells = dice.choice(places)
        values = {
            n: dice.choice(v)
            for n, v in (cells | {DAG: ["", "north"]}).items()
            if dice.random() < 0.6
        }
        yield {"study_id": dice.choice(["a", "A", "b", "c", "d"]), **keys, **values}


def cells_of(rows):
    cells = {}
    for row in rows:
        record, place = row["study_id"].lower(), tuple(row.get(key, "") for key in KEYS)
        cells[record, place, "study_id"] = "exists"
        cells |= {
            (record, () if n == DAG else place, n): v
            for n, v in row.items()
            if n not in (*KEYS, "study_id")
        }
    return cells


@pytest.mark.parametrize("overwrite", [False, True])
@pytest.mark.parametrize("kind", ["classic", "longitudinal", "repeating"])
@pytest.mark.parametrize("seed", range(12))
async def test_the_preview_is_what_an_import_then_does(seed, kind, overwrite):
    dice, sandbox = random.Random(seed), Sandbox()
    full, sparing = [sandbox.connect(await project(sandbox, kind)) for _ in range(2)]
    old, rows = list(draw_rows(dice, kind)), list(draw_rows(dice, kind))
    # One row at a time, a stream may write a cell several times.
    options = {"overwrite": overwrite, "date_format": "DMY", "batch_size": 1}
    for redcap in (full, sparing):
        await redcap.import_records(iter(old), **options)
    before = cells_of(await full.export_records(**WHOLE))
    preview = await full.preview_import(iter(rows), **options)
    await full.import_records(iter(rows), **options)
    await sparing.import_records(iter(rows), only_changed=True, read_back=True, **options)
    assert await sparing.export_records(**WHOLE) == await full.export_records(**WHOLE)

    after, existing = cells_of(await full.export_records(**WHOLE)), {cell[0] for cell in before}
    made = {cell[:2] for cell in after.keys() - before.keys() if cell[0] in existing}
    real = {
        c: (before.get(c, ""), v)
        for c, v in after.items()
        if c[0] in existing and v != before.get(c, "")
    }
    told = {
        (
            c.record.lower(),
            () if c.field == DAG else (c.event, c.instrument, c.instance),
            c.field,
        ): (c.old, c.new)
        for c in preview.changed
    }

    def without_defaults(changes):
        """A new row brings its id and its unticked boxes, whether they were sent or not."""
        return {
            cell: pair
            for cell, pair in changes.items()
            if cell[2] != "study_id" and not ("___" in cell[2] and pair == ("", "0"))
        }

    assert without_defaults(told) == without_defaults(real)
    assert made <= {cell[:2] for cell in told}
    ids = {row["study_id"].lower() for row in rows}
    assert set(map(str.lower, preview.new)) == ids - existing
    assert set(map(str.lower, preview.unchanged)) == (ids & existing) - {cell[0] for cell in real}
    assert len(preview.erased) == sum(not new for _, new in real.values())


@needs_corpus
@pytest.mark.filterwarnings("ignore::redcap_async.RedcapWarning")
@pytest.mark.parametrize("name", USUAL)
async def test_a_projects_own_export_is_unchanged(sandbox, tmp_path, name):
    redcap, tap = tapped(sandbox, sandbox.add_project(PROJECTS / name / "project.xml"))
    done = await redcap.download_records(tmp_path / "a.csv", **WHOLE)
    preview = await redcap.preview_import(done.path, overwrite=True)
    assert (preview.new, preview.changed, len(preview.unchanged)) == ([], [], done.records)
    report = await redcap.import_records(done.path, overwrite=True, only_changed=True)
    assert (report.unchanged, report.count, tap.imports) == (preview.unchanged, 0, [])


@pytest.mark.parametrize("shape", [list, pd.DataFrame])
async def test_only_the_sources_cells_are_fetched_and_only_changes_sent(
    redcap, sandbox, token, shape
):
    await redcap.import_records(people(9))
    rows = people(3, 8)
    rows[0]["pulse"] = "99"
    watched, tap = tapped(sandbox, token)
    report = await watched.import_records(shape(rows), only_changed=True)
    assert (report.ids, report.unchanged) == (["8", "10"], ["9"])
    assert tap.imports == [[{"study_id": "8", **BASELINE, "pulse": "99"}, rows[2]]]
    (fetch,) = filter(is_batch, tap.forms)
    assert (array(fetch, "records"), array(fetch, "fields")) == (
        ["8", "9"],
        ["study_id", "name", "pulse"],
    )


async def test_eav_rows_and_new_instances(redcap, sandbox, token):
    await redcap.import_records(people(1))
    eav = [
        {"record": 1, **BASELINE, "field_name": n, "value": v}
        for n, v in [("name", "Person 1"), ("pulse", 70)]
    ]
    watched, tap = tapped(sandbox, token)
    await watched.import_records(eav, record_type="eav", only_changed=True, read_back=True)
    assert [row["field_name"] for row in tap.imports[0]] == ["pulse"]
    new = [{"study_id": 1, **BASELINE, KEYS[1]: "medication", KEYS[2]: "new", "dose": 5}] * 2
    for count in (2, 4):
        assert [c.instance for c in (await redcap.preview_import(new)).changed] == ["new"] * 2
        await redcap.import_records(new, only_changed=True, read_back=True)
        assert len(sandbox.records(token)) == 1 + count


async def test_a_column_that_cannot_be_exported_is_never_unchanged(redcap, sandbox, token):
    await redcap.import_records(people(1))
    limited, tap = tapped(sandbox, sandbox.add_user(token, "limited", data_export=3))
    preview = await limited.preview_import(
        [*people(1), {"study_id": "2", **BASELINE, "pulse": "x"}]
    )
    assert (preview.unreadable_columns, preview.unchanged, preview.new) == (["name"], [], [])
    assert "Person" not in repr(preview) + repr(preview.rejected)
    with pytest.warns(ra.RedcapWarning, match="cannot export name"):
        await limited.import_records(people(1), only_changed=True, read_back=True)
    assert tap.imports == [[{"study_id": "1", **BASELINE, "name": "Person 1"}]]


async def test_it_says_when_it_cannot_compare(redcap, sandbox, token):
    fields = await redcap.export_metadata()
    await redcap.import_metadata([fields[0] | {"identifier": "y"}, *fields[1:]])
    await redcap.import_records(people(1))
    for rights in ({"data_export": 2}, {"api_export": 0}):
        blind = sandbox.connect(sandbox.add_user(token, "blind", **rights))
        with pytest.raises(ra.InputError, match="cannot compare"):
            await blind.preview_import(people(1), validate=False)
    with pytest.raises(ra.InputError, match="cannot be read back"):
        await redcap.import_records(people(1), read_back=True, background_process=True)


@pytest.mark.parametrize("auto", [False, True])
@pytest.mark.parametrize("stored", ["", "Persona 2"])
async def test_read_back_catches_one_cell(redcap, sandbox, token, stored, auto):
    await redcap.import_records(people(1, 50))

    async def spoil(form, send):
        if is_import(form):
            reply = await send()
            (row,) = sandbox._project(token).records["52" if auto else "2"].rows.values()
            row["name"] = stored
            return reply

    call = tapped(sandbox, token, spoil)[0].import_records(
        iter(people(3)), read_back=True, force_auto_number=auto
    )
    (change,) = (report := await report_of(call)).mismatched
    assert (change.record, change.field, change.row) == ("52" if auto else "2", "name", 2)
    assert (change.old, change.new, report.count) == (stored, "Person 2", 3)


@pytest.mark.parametrize("unique", ["", "code"])
async def test_unknown_rows_get_candidates_and_a_unique_field_proves_one(sandbox, unique, tmp_path):
    token = await classic_project(sandbox, field("code"))
    sandbox._project(token).info["secondary_unique_field"] = unique
    rows = [{"record_id": "x", "code": "A"}, {"record_id": "y", "code": "B"}]
    await sandbox.connect(token).import_records([{"record_id": "1", "code": "A"}])

    async def lose(form, send):
        if is_import(form) and json.loads(form["data"])[0]["code"] == "A":
            await send()
            raise httpx.ReadError("lost")

    redcap, tap = tapped(sandbox, token, lose)
    call = redcap.import_records(
        rows, force_auto_number=True, batch_size=1, checkpoint=tmp_path / "c"
    )
    report = await (call if unique else report_of(call))
    expected = ({"x": "2", "y": "3"}, [], {}) if unique else ({"y": "3"}, ["x"], {"x": ["2"]})
    assert ((report.auto_ids, report.unknown, report.candidates), len(tap.imports)) == (expected, 2)


DOSE = {
    "study_id": "1",
    "redcap_event_name": "baseline_arm_1",
    "redcap_repeat_instrument": "medication",
    "redcap_repeat_instance": "new",
    "dose": "5",
}


async def test_a_finished_only_changed_import_sends_nothing_again(redcap, tmp_path):
    rows = people(2)
    await redcap.import_records(rows[:1])
    options = {"only_changed": True, "checkpoint": tmp_path / "checkpoint"}
    await redcap.import_records(rows, **options)
    await redcap.import_records([rows[0] | {"name": "Edited since"}])
    await redcap.import_records(rows, **options)
    assert (await redcap.export_records(records="1"))[0]["name"] == "Edited since"


async def test_read_back_tells_new_instances_from_old_ones(redcap, sandbox, token):
    report = await redcap.import_records([DOSE, DOSE | {"drug": "A"}], read_back=True)
    assert not report.mismatched

    async def dropped(form, send):
        return httpx.Response(200, json=["1"]) if is_import(form) else None

    with pytest.raises(ra.ImportIncompleteError) as caught:
        await tapped(sandbox, token, dropped)[0].import_records([DOSE], read_back=True)
    assert [change.field for change in caught.value.report.mismatched] == ["dose"]


@pytest.mark.parametrize(("sent", "kept"), [(2, 1), (3, 1), (3, 2)])
async def test_read_back_needs_an_instance_for_each_twin(redcap, sandbox, token, sent, kept):
    async def keep_some(form, send):
        if is_import(form):
            await redcap.import_records([DOSE] * kept)
            return httpx.Response(200, json=["1"])

    lossy, _ = tapped(sandbox, token, keep_some)
    report = await report_of(lossy.import_records([DOSE] * sent, read_back=True))
    assert [(change.row, change.field) for change in report.mismatched] == [
        (row, "dose") for row in range(kept + 1, sent + 1)
    ]


@pytest.mark.parametrize(
    ("sent", "appeared", "candidates"),
    [
        ("x", "", {"x": []}),
        ("x", "12", {"x": ["1", "2"]}),
        ("xy", "1", {"x": ["1"], "y": ["1"]}),
        ("xy", "12", {"x": ["1", "2"], "y": ["1", "2"]}),
    ],
    ids=["no match", "two matches", "one match for two", "two matches for two"],
)
async def test_a_unique_field_proves_only_a_match_of_one_to_one(
    sandbox, sent, appeared, candidates
):
    token = await classic_project(sandbox, field("code"))
    other = sandbox.connect(token)
    await other.import_project_info({"secondary_unique_field": "code"})

    async def lose(form, send):
        if is_import(form):
            await other.import_records([{"record_id": r, "code": "A"} for r in appeared])
            raise httpx.ReadError("lost")

    rows = [{"record_id": record, "code": "A"} for record in sent]
    redcap, _ = tapped(sandbox, token, lose)
    report = await report_of(redcap.import_records(rows, force_auto_number=True))
    assert (report.ids, report.unknown, report.candidates) == ([], list(sent), candidates)


@pytest.mark.parametrize(("pulse", "ids", "unchanged"), [("61", ["A"], []), ("99", [], ["A"])])
async def test_only_changed_compares_with_what_an_earlier_import_leaves(
    sandbox, token, pulse, ids, unchanged
):
    row = {"study_id": "A", **BASELINE, "pulse": "61"}
    redcap, _ = tapped(sandbox, token, concurrency=1)
    await redcap.import_records([row])
    _, report = await asyncio.gather(
        redcap.import_records([*people(60), row | {"pulse": "99"}], batch_size=1),
        redcap.import_records([row | {"pulse": pulse}], only_changed=True),
    )
    assert (report.ids, report.unchanged) == (ids, unchanged)
    assert (await redcap.export_records(records="A"))[0]["pulse"] == pulse

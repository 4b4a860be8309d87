"""After each sync, the database equals a fresh export."""

import asyncio
import json
import random
import sqlite3
import subprocess
import sys
import warnings
from collections import Counter
from contextlib import contextmanager, suppress
from datetime import timedelta

import httpx
import pytest
import sqlalchemy as sa

import redcap_async as ra
from redcap_async.testing import Faults, Sandbox
from tests.support import (
    BASELINE,
    KEYS,
    PROJECTS,
    WITH_EXPORTS,
    array,
    classic_project,
    field,
    is_batch,
    needs_corpus,
    people,
    session,
    tapped,
)
from tests.systems import KILLED_CODE, is_private

DAY = 86_400
FLAGS = ("export_survey_fields", "export_data_access_groups", "export_blank_for_gray_form_status")


@contextmanager
def opened(url):
    with sa.create_engine(url, poolclass=sa.NullPool).begin() as db:
        yield db


def query(url, statement):
    with opened(url) as db:
        result = db.exec_driver_sql(statement)
        return result.all() if result.returns_rows else None


def plain(value):
    return int(value.total_seconds()) if isinstance(value, timedelta) else value


async def assert_in_step(redcap, url, **options):
    with warnings.catch_warnings(action="ignore"):
        tables = await redcap.export_tables(
            on_misfit="null", **dict.fromkeys(FLAGS, True), **options
        )
    misfits = Counter()
    with opened(url) as db:
        found = sa.MetaData()
        found.reflect(db)
        own = {name for name in found.tables if not name.startswith("_redcap")}
        assert {name.partition("__")[0] for name in own} == set(tables)
        for form, table in tables.items():
            parts = [found.tables[name] for name in own if name.partition("__")[0] == form]
            wanted = set(table.column_names) - ({"redcap_survey_identifier"} if options else set())
            assert {c.name for part in parts for c in part.columns} == wanted
            for part in parts:
                expected = table.select(part.columns.keys()).to_pylist()
                stored = Counter(tuple(map(plain, row)) for row in db.execute(part.select()))
                assert stored == Counter(tuple(map(plain, row.values())) for row in expected)
            for column in table.schema:
                cells = json.loads((column.metadata or {}).get(b"misfits", "[]"))
                misfits.update((cell["record"], column.name, cell["value"]) for cell in cells)
    assert (
        Counter(map(tuple, query(url, "SELECT record, field, value FROM _redcap_misfits")))
        == misfits
    )


async def settled(redcap, sandbox, url, count=100):
    await redcap.import_records(people(count))
    sandbox.advance_clock(DAY)
    return await redcap.sync_records(url)


async def meddle(redcap, dice):
    record = {
        "study_id": dice.choice(await redcap.export_records(fields=[]))["study_id"],
        **BASELINE,
    }
    name, number = record["study_id"], dice.randint(1, 2)
    dose = {KEYS[1]: "medication", KEYS[2]: number, "dose": dice.random()}

    async def add_field():
        fields, new = await redcap.export_metadata(), f"f{dice.randrange(4)}"
        added = field(new, "text", dice.choice(["", "integer"]), form="vitals")
        await redcap.import_metadata([*(f for f in fields if f["field_name"] != new), added])

    def save(cells):
        return lambda: redcap.import_records([record | cells], overwrite=True)

    changes = [
        *map(save, [{"pulse": dice.randint(50, 99)}, {"name": ""}, dose, dose]),
        *map(
            save, [{KEYS[0]: "month_6_arm_1", "weight": 70}, {"redcap_data_access_group": "north"}]
        ),
        save({"study_id": f"n{dice.random()}", "born": "2000-01-01"}),
        lambda: redcap.rename_record(name, dice.choice([name.upper(), f"r{dice.random()}"])),
        lambda: redcap.delete_records(name),
        lambda: redcap.delete_records(name, event="month_6_arm_1"),
        lambda: redcap.delete_records(
            name, event=BASELINE[KEYS[0]], instrument="medication", repeat_instance=number
        ),
    ]
    await dice.choice(changes * 2 + [add_field])()


@pytest.mark.parametrize("seed", [1, 2])
async def test_it_stays_in_step_whatever_happens(database, seed):
    dice, sandbox = random.Random(seed), Sandbox(utc_offset=(-11, 13)[seed % 2])
    token = sandbox.add_project(records=False)
    redcap, partial_runs = sandbox.connect(token), 0
    await settled(redcap, sandbox, database, 25)

    async def trouble(form, send):
        if form["content"] == "project_xml" and seed > 1:  # the clock cannot be read
            return httpx.Response(400, json={"error": "No"})
        if is_batch(form) and is_stormy and dice.random() < 0.5:
            await meddle(redcap, dice)
        sandbox.faults = Faults.mixed(0.25 * is_stormy, seed=dice.randrange(999), stall_seconds=0)
        try:
            return await send()
        finally:
            sandbox.faults = Faults()

    for _ in range(8):
        syncing, _ = tapped(sandbox, token, trouble, concurrency=1)
        for is_stormy in (True, False):
            for _ in range(dice.randint(0, 3)):
                await meddle(redcap, dice)
            sandbox.advance_clock(dice.choice([1, DAY, DAY]))
            with suppress(*[ra.RedcapError, ra.RedcapWarning] * is_stormy):
                partial_runs += not (await syncing.sync_records(database)).full
        await assert_in_step(redcap, database)
    assert partial_runs > 4


@needs_corpus
@pytest.mark.parametrize("name", WITH_EXPORTS)
async def test_real_projects(sandbox, database, name):
    redcap = sandbox.connect(sandbox.add_project(PROJECTS / name / "project.xml"))
    await redcap.sync_records(database)
    again = await redcap.sync_records(database)
    assert (again.added, again.updated, again.deleted, again.full) == ([], [], [], False)
    await assert_in_step(redcap, database)


async def test_only_what_changed_is_fetched_and_reported(redcap, sandbox, token, database):
    assert (await settled(redcap, sandbox, database)).full
    watched, tap = tapped(sandbox, token)
    await watched.sync_records(database)
    assert (len(tap.forms) <= 13, len(tap.batches[0])) == (True, 2)
    await redcap.import_records([*people(1, 50), {"study_id": 60, **BASELINE, "pulse": 99}])
    await redcap.rename_record("70", "x")
    report = await redcap.sync_records(database)
    assert (report.added, report.updated, report.deleted, report.full) == (
        ["x"],
        ["60"],
        ["70"],
        False,
    )


async def test_the_audit_finds_a_hidden_change(redcap, sandbox, token, database):
    await settled(redcap, sandbox, database, 5)
    next(iter(sandbox._project(token).records["4"].rows.values()))["pulse"] = "99"
    with pytest.warns(ra.RedcapWarning, match="does not list it as changed"):
        reports = [await redcap.sync_records(database) for _ in range(5)]
    assert [report.updated for report in reports if report.full] == [["4"]]


async def test_a_large_loss_needs_full(redcap, sandbox, token, database):
    await settled(redcap, sandbox, database, 20)
    moved = redcap.with_token(sandbox.add_user(token, "moved", data_access_group="north"))
    with pytest.raises(ra.InputError, match=r"20 of the database's 20 .* full=True"):
        await moved.sync_records(database)
    await assert_in_step(redcap, database)
    assert len((await moved.sync_records(database, full=True)).deleted) == 20


async def test_a_reader_sees_the_old_state_and_a_second_run_is_refused(
    redcap, sandbox, token, database, monkeypatch
):
    monkeypatch.setattr("redcap_async.exports.id_batches._CELLS_WORTH_A_REQUEST", 500)
    await settled(redcap, sandbox, database, 150)
    before, seen = query(database, "SELECT count(*) FROM vitals"), []

    async def midway(form, send):
        if is_batch(form) and "150" in array(form, "records"):
            while not seen:
                await asyncio.sleep(0.01)
            assert query(database, "SELECT count(*) FROM vitals") == before
            with pytest.raises(ra.InputError, match="Another sync"):
                await redcap.sync_records(database)
            return httpx.Response(403, json={"error": "You do not have API Export privileges"})

    with pytest.raises(ra.PermissionDeniedError):
        await tapped(sandbox, token, midway)[0].sync_records(
            database, full=True, progress=lambda now: now.done and seen.append(now)
        )
    assert query(database, "SELECT count(*) FROM vitals") == before


KILLED = """
import asyncio, os, sys, redcap_async as ra
from redcap_async.mirror.database import run
run.write_state = lambda *_: os.kill(os.getpid(), 9)
asyncio.run(ra.AsyncRedcap(*sys.argv[1:3]).sync_records(sys.argv[3]))
"""


async def test_a_kill_leaves_the_old_state(redcap_sandbox, redcap_url, database):
    async with session(redcap_url, token := redcap_sandbox.add_project()) as redcap:
        await redcap.sync_records(database)
        await redcap.delete_records("1")
        await redcap.import_metadata([*await redcap.export_metadata(), field("more", form="other")])
        assert (
            subprocess.run([sys.executable, "-c", KILLED, redcap_url, token, database]).returncode
            == KILLED_CODE
        )
        assert len(query(database, "SELECT * FROM enrolment")) == 2
        assert (await redcap.sync_records(database)).deleted == ["1"]
        await assert_in_step(redcap, database)


async def test_a_full_disk_leaves_the_old_state(redcap, sandbox, tmp_path, monkeypatch):
    await settled(redcap, sandbox, path := tmp_path / "a.sqlite", 3)
    await redcap.import_records(people(900, 4))
    connect = sqlite3.dbapi2.connect

    def cramped(*args, **options):
        return connect(*args, **options).execute("PRAGMA max_page_count = 1").connection

    with (
        monkeypatch.context() as patch,
        pytest.raises(ra.StorageError, match="disk is full") as raised,
    ):
        patch.setattr(sqlite3.dbapi2, "connect", cramped)
        await redcap.sync_records(path)
    assert ("Person" in str(raised.value), raised.value.__context__) == (False, None)
    assert query(f"sqlite:///{path}", "SELECT count(*) FROM enrolment") == [(3,)]
    assert is_private(path)


async def test_views_survive_and_other_tables_are_left_alone(redcap, sandbox, database):
    query(database, "CREATE TABLE vitals (mine TEXT)")
    with pytest.raises(ra.InputError, match="'vitals' that no sync made"):
        await settled(redcap, sandbox, database, 3)
    query(database, "ALTER TABLE vitals RENAME TO mine")
    await redcap.sync_records(database)
    query(database, "CREATE VIEW fast AS SELECT study_id, pulse FROM vitals")
    query(database, "CREATE INDEX by_pulse ON vitals (pulse)")
    with pytest.warns(ra.RedcapWarning, match="dropped or moved: enrolment, medication, vitals"):
        report = await redcap.sync_records(database, fields=["pulse"])
    assert (report.full, len(query(database, "SELECT * FROM fast"))) == (True, 3)
    query(database, "DROP INDEX by_pulse")
    query(database, "DROP TABLE mine")
    await assert_in_step(redcap, database, fields=["pulse"])
    with pytest.raises(ra.InputError, match="belongs to project 1"):
        await redcap.with_token(sandbox.add_project()).sync_records(database)


async def test_awkward_names_and_text(sandbox, database):
    nasty, long = "'); DROP TABLE x; -- %s :a ?", "a" * 80
    fields = [field("select", "radio", choices=f"1, {nasty}", form="order", field_label=nasty)]
    fields += [field(name, form="sqlite_x") for name in ("xmin", f"{long}1", f"{long}2")]
    redcap = sandbox.connect(await classic_project(sandbox, *fields))
    cells = {"xmin": "x", f"{long}1": "one", f"{long}2": nasty, "select": "1"}
    await redcap.import_records([{"record_id": nasty, **cells}])
    await redcap.sync_records(database)
    for name, table, column in query(
        database, "SELECT field, table_name, column_name FROM _redcap_fields"
    ):
        if name in cells:
            assert query(database, f'SELECT record_id, "{column}" FROM "{table}"') == [
                (nasty, cells[name])
            ]
    assert (nasty,) in query(database, "SELECT label FROM _redcap_choices")


async def test_hashed_ids_reload_each_time(redcap, sandbox, token, database):
    fields = await redcap.export_metadata()
    await redcap.import_metadata([fields[0] | {"identifier": "y"}, *fields[1:]])
    await redcap.import_records(people(2))
    hashed = redcap.with_token(sandbox.add_user(token, "blind", data_export=2))
    with pytest.warns(ra.RedcapWarning, match="hashed"):
        reports = [await hashed.sync_records(database) for _ in range(2)]
    assert [(len(report.added), report.full) for report in reports] == [(2, True), (0, True)]


@pytest.mark.parametrize(
    "url",
    [
        "postgresql://me:hunter2@127.0.0.1:1/a",
        "mysql://me:hunter2@x/a",
        "postgresql:/me:hunter2@x",
        "postgresql://me:hunter2@x:port/",
    ],
)
async def test_a_password_reaches_no_message(redcap, url, caplog):
    caplog.set_level("DEBUG")
    with pytest.raises(ra.RedcapError) as raised:
        await redcap.sync_records(url)
    assert "hunter2" not in str(raised.value) + caplog.text


async def test_many_projects_each_get_a_database_and_their_files(sandbox, tmp_path):
    redcap = sandbox.connect(sandbox.add_project())
    await redcap.import_file("1", "consent_form", "a.pdf", b"x", event="baseline_arm_1")
    for _ in range(2):
        report = await ra.export_projects(
            {"a": redcap}, tmp_path, format="sqlite", attachments=True
        )
        assert (report.exported["a"].records, report.exported["a"].rows) == (2, 4)
    await assert_in_step(redcap, f"sqlite:///{tmp_path}/a.sqlite")
    assert (tmp_path / "a.files/1/baseline_arm_1/consent_form/a.pdf").read_bytes() == b"x"
    with pytest.raises(ra.InputError, match="only forms, fields and events"):
        await ra.export_projects({"a": redcap}, tmp_path, format="sqlite", records=1)


async def test_a_table_that_was_dropped_returns_and_one_in_its_place_is_left(redcap, database):
    await redcap.import_records(people(3))
    await redcap.sync_records(database)
    query(database, "DROP TABLE vitals")
    assert (await redcap.sync_records(database)).full
    query(database, "DROP TABLE vitals")
    query(database, "CREATE TABLE vitals AS SELECT 'mine' AS study_id")
    with pytest.raises(ra.InputError, match="no sync made"):
        await redcap.sync_records(database, full=True)
    assert query(database, "SELECT * FROM vitals") == [("mine",)]


async def test_a_sync_never_cascades_into_a_table_of_the_user(sandbox, database):
    redcap = sandbox.connect(await classic_project(sandbox, field("note")))
    await redcap.import_records([{"record_id": "1", "note": "a"}])
    await redcap.sync_records(database)
    ((form,),) = query(database, "SELECT DISTINCT instrument FROM _redcap_fields")
    query(database, f'CREATE TABLE mine (id text REFERENCES "{form}" ON DELETE CASCADE)')
    query(database, "INSERT INTO mine VALUES ('1')")
    with suppress(ra.InputError):
        await redcap.sync_records(database, full=True)
    assert query(database, "SELECT * FROM mine") == [("1",)]


async def test_a_clock_that_was_set_back_reloads(redcap, sandbox, database):
    sandbox.advance_clock(DAY)
    await redcap.sync_records(database)
    sandbox.advance_clock(-DAY)
    assert (await redcap.sync_records(database)).full

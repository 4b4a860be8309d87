"""A sync lives with the programs that read its database, and tells them what it took away."""

import hashlib
import json
import shutil
import sqlite3
from contextlib import closing
from datetime import UTC, datetime, timedelta

import httpx
import pytest
import sqlalchemy as sa

import redcap_async as ra
from redcap_async.mirror.database import connection, engines, layout
from tests.mirror.test_sync import DAY, assert_in_step, opened, query, settled
from tests.servers import needs_postgres
from tests.support import (
    BASELINE,
    ROOT,
    Tap,
    classic_project,
    field,
    is_batch,
    people,
    session,
    tapped,
)

in_postgres = pytest.mark.parametrize(
    "database", [pytest.param("postgresql", marks=needs_postgres)], indirect=True
)
VALIDATION = "text_validation_type_or_show_slider_number"


@pytest.fixture(autouse=True)
def short_waits(monkeypatch):
    monkeypatch.setattr(engines.Postgres, "_LOCK_MS", 50)
    monkeypatch.setattr(engines.Sqlite, "_COMMIT_MS", 50)
    monkeypatch.setattr(connection, "_PAUSE", 0)


async def redesign(redcap, *added, without=(), **changes):
    kept = (f for f in await redcap.export_metadata() if f["field_name"] not in without)
    await redcap.import_metadata([*(f | changes.get(f["field_name"], {}) for f in kept), *added])


@in_postgres
async def test_an_idle_reader_is_named_and_holds_up_nobody(redcap, sandbox, database):
    await settled(redcap, sandbox, database, 3)
    await redesign(redcap, field("temperature", form="vitals"))
    with opened(f"{database}&application_name=board") as dashboard:
        dashboard.exec_driver_sql("SELECT * FROM vitals").all()
        with pytest.raises(
            ra.StorageError, match=r"process \d+ .*board, idle in transaction.*vitals"
        ):
            await redcap.sync_records(database)
        assert query(database, "SELECT count(*) FROM vitals") == [(3,)]
    await redcap.sync_records(database)
    await assert_in_step(redcap, database)


@in_postgres
async def test_it_tries_again_once_the_reader_has_gone(redcap, sandbox, database, monkeypatch):
    await settled(redcap, sandbox, database, 3)
    await redesign(redcap, field("temperature", form="vitals"))
    with sa.create_engine(database, poolclass=sa.NullPool).connect() as dashboard:

        async def leave(seconds):
            dashboard.rollback()

        monkeypatch.setattr(connection.anyio, "sleep", leave)
        dashboard.exec_driver_sql("SELECT * FROM vitals").all()
        await redcap.sync_records(database)
    await assert_in_step(redcap, database)


@in_postgres
async def test_a_retyped_column_under_a_view_is_retired(redcap, sandbox, database):
    await settled(redcap, sandbox, database, 3)
    query(database, "CREATE VIEW fast AS SELECT study_id, pulse FROM vitals")
    query(database, "CREATE VIEW faster AS SELECT * FROM fast")
    query(database, "CREATE INDEX heavy ON vitals (study_id) WHERE weight > 100")
    await redesign(redcap, pulse={VALIDATION: ""}, weight={VALIDATION: ""})
    with pytest.warns(ra.RedcapWarning, match="pulse__retired|fast, faster"):
        report = await redcap.sync_records(database)
    assert (report.dropped, report.broken_views) == (
        ["vitals.pulse", "vitals.weight"],
        ["fast", "faster"],
    )
    assert query(database, "SELECT pulse FROM vitals WHERE study_id = '1'") == [("61",)]
    # The next reload clears away a retired column, unless a view still reads it.
    with pytest.warns(ra.RedcapWarning, match="weight__retired|columns: heavy"):
        report = await redcap.sync_records(database, full=True)
    assert report.dropped == ["vitals.weight__retired"]


@needs_postgres
@pytest.mark.parametrize("encoding", ["SQL_ASCII", "LATIN1"])
async def test_any_encoding_works_or_is_refused(redcap, postgres, encoding):
    with sa.create_engine(
        postgres, isolation_level="AUTOCOMMIT", poolclass=sa.NullPool
    ).connect() as db:
        db.exec_driver_sql(f"CREATE DATABASE {encoding} ENCODING '{encoding}' TEMPLATE template0")
    url = postgres.removesuffix("postgres") + encoding.lower()
    await redcap.import_records([{"study_id": 1, **BASELINE, "name": "Zoë"}])
    await redcap.sync_records(url)
    assert query(f"{url}?client_encoding=utf8", "SELECT name FROM enrolment") == [("Zoë",)]
    await redcap.import_records([{"study_id": 1, **BASELINE, "name": "日本"}])
    if encoding == "LATIN1":
        with pytest.raises(ra.StorageError, match=r"lacks a character.*UTF8"):
            await redcap.sync_records(url)
    else:
        assert (await redcap.sync_records(url)).updated == ["1"]


@pytest.mark.parametrize("mode", ["DELETE", "WAL"])
async def test_sqlite_ends_as_one_whole_file_beside_an_idle_reader(redcap, tmp_path, mode):
    await redcap.import_records(people(2))
    path = (await ra.export_projects({"a": redcap}, tmp_path, format="sqlite")).exported["a"].path
    with closing(sqlite3.connect(path)) as reader:
        reader.execute(f"PRAGMA journal_mode = {mode}")
        reader.execute("SELECT * FROM vitals").fetchall()
        await redcap.import_records(people(3))
        await ra.export_projects({"a": redcap}, tmp_path, format="sqlite")
        copy = shutil.copy(path, tmp_path / "copy")
    entry = json.loads((tmp_path / "manifest.json").read_bytes())["projects"]["a"]
    assert entry["sha256"] == hashlib.sha256(path.read_bytes()).hexdigest()
    assert query(f"sqlite:///{copy}", "SELECT count(*) FROM vitals") == [(3,)]
    await redcap.sync_records(path)
    assert query(f"sqlite:///{path}", "PRAGMA journal_mode") == [("delete",)]


async def test_a_sqlite_reader_in_mid_query_leaves_the_old_state(redcap, sandbox, tmp_path):
    await settled(redcap, sandbox, path := tmp_path / "a.sqlite", 3)
    await redcap.import_records(people(4))
    with closing(sqlite3.connect(path)) as reader:
        rows = reader.execute("SELECT * FROM vitals")
        with pytest.raises(ra.StorageError, match=r"as it was.*fetch every row"):
            await redcap.sync_records(path)
        assert len(rows.fetchall()) == 3
    assert (await redcap.sync_records(path)).added == ["4"]


async def test_all_that_is_lost_is_in_the_report_a_warning_and_the_runs(
    redcap, sandbox, token, database
):
    await settled(redcap, sandbox, database, 3)
    views = {"a": "name FROM enrolment", "b": "sex FROM enrolment", "c": "pulse FROM vitals"}
    for view, statement in views.items():
        query(database, f"CREATE VIEW {view} AS SELECT {statement}")
    limited = redcap.with_token(sandbox.add_user(token, "etl"))
    await redcap.import_users([{"username": "etl", "forms_export": {"vitals": 0}}])
    await redesign(redcap, without=["name"])
    with pytest.warns(ra.RedcapWarning) as caught:
        report = await limited.sync_records(database)
    assert (report.dropped, report.broken_views) == (["enrolment.name", "vitals"], ["a", "c"])
    last = query(database, "SELECT run, reason, dropped, warnings FROM _redcap_runs ORDER BY 1")[-1]
    said = "\n".join(str(warning.message) for warning in caught)
    assert last == (2, report.reason, "enrolment.name\nvitals", said)
    assert (await limited.sync_records(database, full=True)).dropped == []


async def test_a_view_of_a_group_column_that_went_is_named(redcap, sandbox, database):
    await settled(redcap, sandbox, database, 2)
    query(database, "CREATE VIEW sites AS SELECT redcap_data_access_group FROM vitals")
    await redcap.delete_dags([group["unique_group_name"] for group in await redcap.export_dags()])
    with pytest.warns(ra.RedcapWarning, match="dropped or moved"):
        report = await redcap.sync_records(database)
    assert ("vitals.redcap_data_access_group" in report.dropped, report.broken_views) == (
        True,
        ["sites"],
    )


async def test_a_column_stays_in_its_table_and_a_moved_one_is_named(sandbox, database, monkeypatch):
    monkeypatch.setattr(layout, "_MOST_COLUMNS", {"sqlite": 3, "postgresql": 3})
    redcap = sandbox.connect(await classic_project(sandbox, *map(field, "bcde")))
    await redcap.import_records([{"record_id": "1", "b": "x", "e": "y"}])
    homes = "SELECT field, table_name FROM _redcap_fields"
    await redcap.sync_records(database)
    before = dict(query(database, homes))
    await redcap.import_metadata([field("record_id"), *map(field, "abcde")])
    await redcap.sync_records(database)
    assert dict(query(database, homes)) == before | {"a": "form_1__3"}
    await redesign(redcap, e={"form_name": "other"})
    with pytest.warns(ra.RedcapWarning, match=r"form_1__2\.e \(now in other\)"):
        await redcap.sync_records(database)


@pytest.fixture
async def odd(sandbox):
    """A project that holds a retired choice, missing-data codes and a word for a number."""
    kinds = field("arm", "radio", choices="1, A | 3, C"), field("age"), field("note")
    token = await classic_project(sandbox, *kinds, field("signs", "checkbox", choices="1, Cough"))
    sandbox._project(token).info["missing_data_codes"] = "UNK, Unknown"
    redcap = sandbox.connect(token)
    rows = [("1", "3", "old", "UNK"), ("2", "UNK", "40", "a")]
    await redcap.import_records(
        [dict(zip(("record_id", "arm", "age", "note"), r, strict=True)) for r in rows]
    )
    await redesign(
        redcap, arm={"select_choices_or_calculations": "1, A"}, age={VALIDATION: "integer"}
    )
    return redcap


async def test_a_retired_choice_stays_and_other_misfits_are_counted(odd, database):
    assert (await odd.sync_records(database)).misfits == 3
    rows = query(database, "SELECT arm, age, note FROM form_1 ORDER BY record_id")
    assert rows == [("3", None, "UNK"), (None, 40, "a")]
    joined = """
        SELECT f.field, value_type, c.label FROM _redcap_fields f JOIN _redcap_choices c
        ON c.field = choice_field AND code = coalesce(choice_code, code)
        WHERE f.field IN ('age', 'signs___1') ORDER BY 1
    """
    assert query(database, joined) == [
        ("age", "integer", "Unknown"),
        ("signs___1", "boolean", "Cough"),
    ]


async def test_a_record_that_is_renamed_during_a_run_is_not_lost(redcap, sandbox, token, database):
    await settled(redcap, sandbox, database, 5)
    await redcap.import_records([{"study_id": 4, **BASELINE, "pulse": 99}])
    renames = [("4", "x")]

    async def rename(form, send):
        if is_batch(form) and renames:
            await redcap.rename_record(*renames.pop())

    report = await tapped(sandbox, token, rename)[0].sync_records(database)
    assert (report.added, report.deleted, report.full) == (["x"], ["4"], False)


async def test_a_renamed_group_arrives_with_only_api_export(redcap, sandbox, token, database):
    await redcap.import_records(
        [row | {"redcap_data_access_group": "north"} for row in people(1, 90)]
    )
    limited = redcap.with_token(sandbox.add_user(token, "etl", data_access_groups=0))
    await redcap.import_records(people(60))
    sandbox.advance_clock(DAY)
    await limited.sync_records(database)
    await redcap.import_dags([{"data_access_group_name": "York", "unique_group_name": "north"}])
    assert (await limited.sync_records(database)).updated == ["90"]
    rows = "SELECT record, data_access_group FROM _redcap_records WHERE changed_in_run = 2"
    assert query(database, rows) == [("90", "york")]
    events = query(database, "SELECT event, label, arm FROM _redcap_events WHERE position = 1")
    assert events == [("baseline_arm_1", "Baseline", 1)]


@pytest.mark.parametrize("has_stayed_back", [True, False])
async def test_an_edit_under_a_clock_that_was_set_back_arrives(
    redcap, sandbox, database, has_stayed_back
):
    await settled(redcap, sandbox, database, 60)
    if has_stayed_back:  # A day passes for both clocks, as the database sees it.
        for column in ("synced_at_utc", "synced_at_client", "synced_at_server"):
            ((then,),) = query(database, f"SELECT {column} FROM _redcap_sync")
            earlier = datetime.fromisoformat(then) - timedelta(1)
            query(database, f"UPDATE _redcap_sync SET {column} = '{earlier}'")
    sandbox.advance_clock(-5 * 3600)
    await redcap.import_records([{"study_id": 50, **BASELINE, "pulse": 99}])
    sandbox.advance_clock(0 if has_stayed_back else DAY)
    report = await redcap.sync_records(database)
    assert (report.updated, "set back" in str(report.reason)) == (["50"], has_stayed_back)


@pytest.mark.parametrize("fields", [None, ["symptoms"], ["pulse", "redcap_survey_identifier"]])
async def test_a_narrowed_sync_has_no_unasked_name_and_no_unopened_form(sandbox, database, fields):
    redcap = sandbox.connect(sandbox.add_project())
    await redcap.import_records([{"study_id": 3, **BASELINE, "pulse": 70}])
    await redcap.sync_records(database, fields=fields)
    flags = (
        "SELECT DISTINCT identifier FROM _redcap_fields WHERE field = 'redcap_survey_identifier'"
    )
    assert query(database, flags) == ([] if fields == ["symptoms"] else [(True,)])
    if fields == ["symptoms"]:
        assert query(database, "SELECT study_id FROM enrolment ORDER BY 1") == [("1",), ("2",)]
        with opened(database) as db:
            names = db.exec_driver_sql("SELECT * FROM enrolment").keys()
        assert not {"redcap_survey_identifier", "enrolment_complete"} & set(names)


@pytest.mark.parametrize("version", [1, 2])
async def test_a_stored_database_goes_on_with_its_views(sandbox, tmp_path, version):
    """The bytes are fixed on purpose: whatever a release has stored must keep opening."""
    path = shutil.copy(ROOT / "tests" / "stored" / f"sync-v{version}.sqlite", tmp_path)
    query(url := f"sqlite:///{path}", "CREATE VIEW mine AS SELECT record FROM _redcap_records")
    # Whenever this test runs, the sample's latest run was just now.
    now = datetime.now(UTC).replace(tzinfo=None)
    for column in ["synced_at_utc", "synced_at_client"][:version]:
        query(url, f"UPDATE _redcap_sync SET {column} = '{now}'")
    client = httpx.AsyncClient(transport=Tap(sandbox))
    redcap = session(token=sandbox.add_project(), http_client=client)
    await redcap.delete_records("2")
    report = await redcap.sync_records(path)
    assert (report.added, report.updated, report.deleted, report.full) == ([], [], ["2"], False)
    await assert_in_step(redcap, url)
    assert query(url, "SELECT * FROM mine") == [("1",)]
    assert query(url, "SELECT format_version FROM _redcap_sync") == [(2,)]
    assert query(url, "SELECT value_type FROM _redcap_fields WHERE field = 'pulse'") == [
        ("integer",)
    ]


async def test_version_1_gets_back_the_choices_that_it_made_null(odd, sandbox, database):
    await odd.import_records([{"record_id": f"0-{n}", "note": "x"} for n in range(5)])
    sandbox.advance_clock(DAY)
    await odd.sync_records(database)
    for statement in (
        *("DROP TABLE _redcap_runs", "DROP TABLE _redcap_events"),
        "ALTER TABLE _redcap_records DROP changed_in_run",
        "ALTER TABLE _redcap_fields DROP choice_code",
        "UPDATE _redcap_sync SET format_version = 1",
        "UPDATE form_1 SET arm = NULL",
        "UPDATE _redcap_misfits SET field = 'arm', value = '3' WHERE field = 'note'",
    ):
        query(database, statement)
    report = await odd.sync_records(database)
    assert (report.full, report.updated, report.misfits) == (False, [], 3)
    assert query(database, "SELECT arm FROM form_1 WHERE record_id = '1'") == [("3",)]

"""A backup restores to the same rows and bytes, or says what it could not."""

import json
from contextlib import suppress
from pathlib import Path

import httpx
import pytest

import redcap_async as ra
from redcap_async.testing import Faults
from tests.mirror.test_attachments import HERE, files_of, with_scans
from tests.mirror.test_sync_readers import VALIDATION, redesign
from tests.processes import command, python
from tests.support import (
    BASELINE,
    NO_WAIT,
    PROJECTS,
    ROOT,
    is_import,
    needs_corpus,
    people,
    tapped,
)
from tests.systems import copy_of

WHOLE = dict.fromkeys(
    ("export_survey_fields", "export_data_access_groups", "export_blank_for_gray_form_status"), True
)
CORPUS = sorted(path.parent for path in PROJECTS.parent.rglob("project.xml"))


def documents_of(sandbox, token):
    project = sandbox._project(token)

    def path(folder):
        own = project.folders.get(folder)
        return (*path(own["parent"]), own["name"]) if own else ()

    files = [(path(at), file.name, file.content) for at, file in project.documents.values()]
    return sorted(map(path, project.folders)), sorted(files)


async def new_project(sandbox, folder):
    admin = sandbox.connect(sandbox.super_token)
    return await admin.create_project("Copy", 0, odm=folder / "a.design.xml")


async def assert_same(sandbox, origin, copy, report):
    """Apart from calculated fields and what the report lists, which must really be lacking."""
    listed = {(item.record, item.field) for item in report.not_restored}
    columns = sandbox._project(origin).columns.values()
    computed = {
        c.name for c in columns if c.kind == "calc" or "@CALC" in c.spec["field_annotation"]
    }
    one, two = [await sandbox.connect(token).export_records(**WHOLE) for token in (origin, copy)]
    assert report.records == list(dict.fromkeys(next(iter(row.values())) for row in one))
    differing = {
        (next(iter(old.values())), name)
        for old, new in zip(one, two, strict=True)
        for name in old.keys() - computed
        if old[name] != new[name]
    }
    assert differing == listed
    kept = {
        at: own for at, own in files_of(sandbox, origin).items() if (at[0], at[2]) not in listed
    }
    assert files_of(sandbox, copy) == kept
    assert documents_of(sandbox, copy) == documents_of(sandbox, origin)
    assert report.files == len(kept) + len(documents_of(sandbox, copy)[1])


async def fill_repository(redcap):
    top = await redcap.create_folder_in_repository("a/b")
    await redcap.create_folder_in_repository("Empty", folder_id=top)
    await redcap.create_folder_in_repository("A_B")
    for name, content, folder in [
        *(("index.json", b"1", None), ("plan.txt", b"2", top)),
        *(("plan.txt", b"2", top), ("PLAN.txt", b"3", top)),
    ]:
        await redcap.import_file_into_repository(name, content, folder_id=folder)


@pytest.fixture
async def origin(sandbox):
    """The demo study, with all that a restore finds hard."""
    redcap = sandbox.connect(token := sandbox.add_project())
    await with_scans(redcap)
    texts = ["NA", " ", "=1+1", 'a\\"b\r\nc', "007"]
    rows = [row | {"name": text} for row, text in zip(people(5, 3), texts, strict=True)]
    rows.append({"study_id": "03", **BASELINE, "redcap_data_access_group": "north", "sex": "2"})
    await redcap.import_records(rows, validate=False)
    for name, instance in (("consent_form", None), ("scan", 7), ("sign", None)):
        await redcap.import_file(
            "3", name, "é.pdf", name.encode(), repeat_instance=instance, **HERE
        )
    await redesign(
        redcap, sex={"select_choices_or_calculations": "1, F"}, pulse={VALIDATION: "number_1dp"}
    )
    await fill_repository(redcap)
    return token


@pytest.fixture
async def copy(sandbox, origin, tmp_path):
    """An empty project for the backup in `tmp_path`."""
    await ra.export_projects({"a": sandbox.connect(origin)}, tmp_path, backup=True)
    return await new_project(sandbox, tmp_path)


@pytest.mark.parametrize("kind", ["csv", "json", "jsonl"])
async def test_what_redcap_will_not_take_is_listed_and_the_rest_restored(
    sandbox, origin, tmp_path, kind
):
    await ra.export_projects({"a": sandbox.connect(origin)}, tmp_path, backup=True, format=kind)
    redcap = sandbox.connect(copy := await new_project(sandbox, tmp_path))
    await redcap.delete_dags(["north"])
    for _ in range(2):
        report = await redcap.restore_project(tmp_path, "a")
        await assert_same(sandbox, origin, copy, report)
    assert {"sex", "pulse", "sign"} <= {item.field for item in report.not_restored}


class KilledError(BaseException):
    pass


@needs_corpus
@pytest.mark.filterwarnings("ignore::redcap_async.RedcapWarning")
@pytest.mark.parametrize("folder", CORPUS, ids=lambda folder: folder.name)
async def test_real_projects_under_faults_and_after_a_crash(sandbox, tmp_path, folder):
    origin = sandbox.add_project(folder / "project.xml")
    await fill_repository(sandbox.connect(origin))

    async def crash(form, send):
        """The first write of records, or download of a file, happens, and is never answered."""
        if is_import(form) or form.get("action") == "export":
            await send()
            raise KilledError

    async def through_trouble(token, job):
        with suppress(KilledError, BaseExceptionGroup):
            await job(tapped(sandbox, token, crash)[0])
        sandbox.faults = Faults.mixed(0.2, seed=len(folder.name), stall_seconds=0)
        with suppress(ra.RedcapError):
            await job(sandbox.connect(token, retry=NO_WAIT))
        sandbox.faults = Faults()
        return await job(sandbox.connect(token))

    await through_trouble(
        origin, lambda r: ra.export_projects({"a": r}, tmp_path, backup=True, resume=True)
    )
    copy = await new_project(sandbox, tmp_path)
    report = await through_trouble(copy, lambda redcap: redcap.restore_project(tmp_path, "a"))
    await assert_same(sandbox, origin, copy, report)


KILLED = """
import asyncio, os, sys, redcap_async as ra
from redcap_async.transport.channel import Turn
url, token, folder, job, left = *sys.argv[1:5], int(sys.argv[5])
send = Turn.send
async def die(self, request, *more):
    global left
    reply = await send(self, request, *more)
    left -= request.label.startswith("file") and request.writes == (job == "restore")
    return reply if left else os._exit(9)
Turn.send = die
redcap = ra.AsyncRedcap(url, token)
backup = job == "backup" and ra.export_projects({"a": redcap}, folder, backup=True)
asyncio.run(backup or redcap.restore_project(folder, "a"))
"""


@pytest.mark.parametrize("requests", [2, 7])
async def test_the_commands_finish_after_a_kill(sandbox, origin, tmp_path, requests):
    with sandbox.serve() as url:
        (tmp_path / "p.toml").write_text(f'[projects.a]\nurl = "{url}"\ntoken_env = "A"')
        assert python("-c", KILLED, url, origin, tmp_path, "backup", requests + 4).code == 9
        ended = command(
            "export-projects", "p.toml", ".", "--backup", cwd=tmp_path, env={"A": origin}
        )
        assert ended.code == 0, ended.err
        copy = await new_project(sandbox, tmp_path)
        assert python("-c", KILLED, url, copy, tmp_path, "restore", requests).code == 9
        ended = command("restore", tmp_path, "a", env={"REDCAP_URL": url, "REDCAP_TOKEN": copy})
    assert "Restored 8 records and 6 files" in ended.out
    await assert_same(
        sandbox, origin, copy, await sandbox.connect(copy).restore_project(tmp_path, "a")
    )


async def test_a_later_night_fetches_only_the_files_that_changed(sandbox, origin, copy, tmp_path):
    redcap, tap = tapped(sandbox, origin)
    project = sandbox._project(origin)
    first, moved, *_ = project.documents
    await redcap.delete_file_from_repository(first)
    await redcap.import_file_into_repository("index.json", b"new")
    project.documents[moved] = 0, project.documents[moved][1]
    await ra.export_projects({"a": redcap}, tmp_path, backup=True)
    assert sum(form.get("action") == "export" for form in tap.forms) == 1
    index = json.loads((tmp_path / "a.repository/index.json").read_bytes())
    kept = [
        (tmp_path / "a.repository" / own["path"]).read_bytes()
        for own in index["files"]
        if own["gone"]
    ]
    assert kept == [b"1"]
    await assert_same(
        sandbox, origin, copy, await sandbox.connect(copy).restore_project(tmp_path, "a")
    )


async def refusal_of(sandbox, token, folder):
    redcap, tap = tapped(sandbox, token)
    with pytest.raises(ra.InputError) as raised:
        await redcap.restore_project(folder, "a")
    assert not [form for form in tap.forms if {"data", "file", "name"} & form.keys()]
    return str(raised.value)


@pytest.mark.parametrize(
    "pattern",
    ["a.csv", "a.d*.json", "*.xml", "a.files/index.json", "a.f*/**/*.pdf", "a.r*/*/plan.txt"],
)
async def test_a_damaged_backup_is_refused(sandbox, copy, tmp_path, pattern):
    path = min(tmp_path.glob(pattern))
    path.write_bytes(path.read_bytes()[:-2])
    assert path.name in await refusal_of(sandbox, copy, tmp_path)


@pytest.mark.parametrize(
    ("change", "said"),
    [
        (lambda r: redesign(r, without=["notes"]), "design differs"),
        (lambda r: redesign(r, name={VALIDATION: "email"}), "design differs"),
        (lambda r: r.delete_events("month_6_arm_1"), "the events"),
        (lambda r: r.import_records([{"study_id": "x", **BASELINE}]), "1 records that"),
        (lambda r: r.import_records([{"study_id": "3", **BASELINE, "notes": "x"}]), "in notes"),
        (lambda r: r.import_file_into_repository("plan.txt", b"2"), "File Repository"),
    ],
)
async def test_another_design_or_other_data_is_refused(sandbox, copy, tmp_path, change, said):
    await change(sandbox.connect(copy))
    assert said in await refusal_of(sandbox, copy, tmp_path)


async def test_another_attachment_is_never_replaced(sandbox, copy, tmp_path):
    redcap = sandbox.connect(copy)
    await redcap.restore_project(tmp_path, "a")
    await redcap.import_file("3", "consent_form", "é.pdf", b"newer", **HERE)
    assert "another attachment" in await refusal_of(sandbox, copy, tmp_path)


@pytest.mark.parametrize("content", ["record", "file", "fileRepository"])
async def test_a_false_success_is_caught(sandbox, copy, tmp_path, content):
    async def lie(form, send):
        if form["content"] == content and "file" in form:
            return httpx.Response(200)
        if form["content"] == content and is_import(form):
            reply = await send()
            sandbox._project(copy).records["4"].rows.clear()
            return reply

    with pytest.raises(ra.BadReplyError, match="not hold"):
        await tapped(sandbox, copy, lie)[0].restore_project(tmp_path, "a")


async def test_a_cell_or_a_file_that_only_the_server_refuses_is_listed(
    sandbox, origin, copy, tmp_path
):
    async def refuse(form, send):
        if is_import(form) and "007" in form["data"]:
            return httpx.Response(400, json={"error": '"7","name","007","Not on this site."'})
        if form.get("field") == "consent_form" and "file" in form:
            return httpx.Response(400, json={"error": "This type of file is not allowed."})

    report = await tapped(sandbox, copy, refuse)[0].restore_project(tmp_path, "a")
    await assert_same(sandbox, origin, copy, report)
    assert {("7", "name"), ("3", "consent_form")} < {
        (i.record, i.field) for i in report.not_restored
    }


async def test_a_restricted_folder_stays_restricted(sandbox, tmp_path):
    redcap = sandbox.connect(sandbox.add_project())
    group = (await redcap.export_dags())[0]["data_access_group_id"]
    folder = await redcap.create_folder_in_repository("Ours", dag_id=group)
    await redcap.import_file_into_repository("a.txt", b"a", folder_id=folder)
    await ra.export_projects({"a": redcap}, tmp_path, backup=True)
    copy = await new_project(sandbox, tmp_path)
    blind = redcap.with_token(
        sandbox.add_user(copy, "blind", data_access_groups=0, file_repository=1)
    )
    report = await blind.restore_project(tmp_path, "a")
    assert ("Ours/a.txt" in [i.field for i in report.not_restored], report.files) == (True, 0)
    assert (await redcap.with_token(copy).restore_project(tmp_path, "a")).files == 1
    assert [bool(own["dag_id"]) for own in sandbox._project(copy).folders.values()] == [True]


@pytest.mark.parametrize(
    ("rights", "unseen"),
    [
        ({"file_repository": 0}, "the File Repository"),
        ({"data_export": 3}, "name"),
        ({"data_access_group": "north"}, "the records of other data access groups"),
    ],
)
async def test_what_the_token_cannot_see_is_named(sandbox, origin, tmp_path, rights, unseen):
    limited = sandbox.connect(sandbox.add_user(origin, "limited", **rights))
    with pytest.warns(ra.RedcapWarning, match=unseen):
        assert (
            unseen in (await ra.export_projects({"a": limited}, tmp_path, backup=True)).unseen["a"]
        )
    report = await sandbox.connect(await new_project(sandbox, tmp_path)).restore_project(
        tmp_path, "a"
    )
    assert ("", unseen) in [(item.record, item.field) for item in report.not_restored]


@pytest.mark.parametrize(
    "options",
    [
        *({"format": "parquet"}, {"format": "xlsx"}, {"forms": "vitals"}, {"records": []}),
        *({"date_begin": "2020-01-01"}, {"raw_or_label": "label"}, {"escape_formulas": True}),
    ],
)
async def test_what_would_not_restore_exactly_is_refused(redcap, tmp_path, options):
    with pytest.raises(ra.InputError, match="A backup"):
        await ra.export_projects({"a": redcap}, tmp_path / "out", backup=True, **options)
    assert not list(tmp_path.iterdir())


async def test_a_plain_export_is_no_backup(redcap, sandbox, token, tmp_path):
    await ra.export_projects({"a": redcap}, tmp_path)
    assert "backup=True" in await refusal_of(sandbox, token, tmp_path)


async def test_a_stored_backup_restores(sandbox, tmp_path):
    """The files are fixed on purpose: whatever a release has stored must keep opening."""
    folder = copy_of(ROOT / "tests" / "stored" / "backup-v1", tmp_path / "out")
    report = await sandbox.connect(await new_project(sandbox, folder)).restore_project(folder, "a")
    assert (report.records, report.files, report.not_restored) == (["1"], 2, [])


@pytest.mark.parametrize("may_list", [(1, 1), (0, 1), (1, 0)])
async def test_a_record_never_lands_in_a_group_of_a_like_name(
    sandbox, token, redcap, tmp_path, may_list
):
    labels = [f"University Hospital {city}" for city in ("Aachen", "Bonn", "Cologne")]
    await redcap.import_dags(
        [{"data_access_group_name": n, "unique_group_name": ""} for n in labels]
    )
    aachen, bonn, _ = (group["unique_group_name"] for group in (await redcap.export_dags())[-3:])
    await redcap.delete_dags([aachen])
    await redcap.import_records([{"study_id": 1, **BASELINE, "redcap_data_access_group": bonn}])

    def user(token, right):
        return sandbox.add_user(token, "own", data_access_groups=right, file_repository=1)

    await ra.export_projects(
        {"a": sandbox.connect(user(token, may_list[0]))}, tmp_path, backup=True
    )
    copy = user(await new_project(sandbox, tmp_path), may_list[1])
    if not may_list[1]:
        assert "like names" in await refusal_of(sandbox, copy, tmp_path)
        return
    await sandbox.connect(copy).restore_project(tmp_path, "a")
    (row,) = await sandbox.connect(copy).export_records(raw_or_label="label", **WHOLE)
    assert row["redcap_data_access_group"] == labels[1]


@pytest.mark.parametrize("rights", [{"data_export": 3}, {"data_access_group": "north"}])
async def test_a_token_that_cannot_see_all_overwrites_nothing(sandbox, copy, tmp_path, rights):
    await sandbox.connect(copy).import_records([{"study_id": 1, **BASELINE, "name": "Other"}])
    limited = sandbox.add_user(copy, "limited", file_repository=1, **rights)
    assert "token" in await refusal_of(sandbox, limited, tmp_path)


@pytest.mark.parametrize("count", [3, 20])
async def test_a_good_backup_is_not_replaced_by_much_less(sandbox, token, redcap, tmp_path, count):
    await redcap.import_records(people(count))
    await ra.export_projects({"a": redcap}, tmp_path, backup=True)
    moved = redcap.with_token(sandbox.add_user(token, "moved", data_access_group="north"))
    for session, options, said in (
        (moved, {"backup": True}, f"{count} fewer"),
        (moved, {"backup": True, "format": "jsonl"}, f"{count} fewer"),
        (redcap, {}, "would spoil"),
    ):
        with pytest.raises(ra.ExportIncompleteError, match=said):
            await ra.export_projects({"a": session}, tmp_path, **options)
    with pytest.warns(ra.RedcapWarning, match="did not finish"):
        report = await sandbox.connect(await new_project(sandbox, tmp_path)).restore_project(
            tmp_path, "a"
        )
    assert (len(report.records), report.not_restored) == (count, [])


@pytest.mark.parametrize("is_first_night", [True, False])
@pytest.mark.parametrize("after", ["a.csv", "a.design.xml"])
async def test_a_kill_among_the_moves_leaves_a_backup_that_restores(
    sandbox, redcap, tmp_path, monkeypatch, is_first_night, after
):
    live, killed, move = tmp_path / "live", tmp_path / "killed", Path.replace
    if not is_first_night:
        await ra.export_projects({"a": redcap}, live, backup=True)
    await redcap.import_records(people(2))
    await redesign(redcap, pulse={"field_label": "Heart rate"})

    def move_and_copy(path, target):
        move(path, target)
        if target == live / after:
            copy_of(live, killed)

    monkeypatch.setattr(Path, "replace", move_and_copy)
    await ra.export_projects({"a": redcap}, live, backup=True)
    copy = sandbox.connect(await new_project(sandbox, live))
    with pytest.warns(ra.RedcapWarning, match="did not finish"):
        assert (await copy.restore_project(killed, "a")).records == ["1", "2"]


async def test_groups_of_one_label_are_kept_apart(sandbox, token, redcap, tmp_path):
    await redcap.import_dags([{"data_access_group_name": "Site", "unique_group_name": ""}] * 2)
    second = (await redcap.export_dags())[-1]["unique_group_name"]
    await redcap.import_records([{"study_id": 1, **BASELINE, "redcap_data_access_group": second}])
    user = sandbox.add_user(token, "own", data_access_groups=0, file_repository=1)
    await ra.export_projects({"a": sandbox.connect(user)}, tmp_path, backup=True)
    copy = sandbox.connect(await new_project(sandbox, tmp_path))
    await copy.restore_project(tmp_path, "a")
    assert (await copy.export_records(**WHOLE))[0]["redcap_data_access_group"] == second


@pytest.mark.parametrize("trouble", ["listing", "kill"])
async def test_an_unfinished_night_restores_with_no_old_file_as_new(
    sandbox, origin, copy, tmp_path, monkeypatch, trouble
):
    async def fail(form, send):
        return httpx.Response(503) if form.get("type") == "eav" else None

    async def die(*_, **__):
        raise KilledError

    redcap = tapped(sandbox, origin, fail)[0]
    await redcap.import_file("3", "consent_form", "new.pdf", b"new", **HERE)
    if trouble == "kill":  # It comes between the files and the manifest.
        monkeypatch.setattr("redcap_async.mirror.manifest.Manifest.record", die)
    with suppress(ra.ExportIncompleteError, KilledError, BaseExceptionGroup):
        await ra.export_projects({"a": redcap}, tmp_path, backup=True)
    with pytest.warns(ra.RedcapWarning, match="did not finish"):
        report = await sandbox.connect(copy).restore_project(tmp_path, "a")
    listed = {(item.record, item.field) for item in report.not_restored}
    assert listed >= {("3", "consent_form"), ("", "the attachments"), ("", "the File Repository")}

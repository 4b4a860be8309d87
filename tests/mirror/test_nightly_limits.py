"""Every job knows its project, its folder, and when to stop."""

import asyncio
import hashlib
import json
import random

import httpx
import pytest

import redcap_async as ra
from redcap_async.files.locks import writing_in
from redcap_async.mirror.index_file import IndexFile
from redcap_async.testing.redcap.form import File
from tests.mirror.test_attachments import HERE, failure_of, fetches
from tests.processes import command
from tests.support import TOKEN, URL, is_batch, people, tapped


@pytest.fixture
async def many(redcap, sandbox, token):
    """100 records with a file each, whose document id is its number."""
    await redcap.import_records(people(100))
    for record in sandbox._project(token).records.values():
        (key,) = record.rows
        record.rows[key]["consent_form"] = "a.pdf"
        record.files[key, "consent_form"] = File("a.pdf", "", b"a", int(record.name))


def entry_in(folder):
    return json.loads((folder / "manifest.json").read_bytes())["projects"]["a"]


async def test_another_projects_token_replaces_nothing(sandbox, redcap, tmp_path):
    await ra.export_projects({"a": redcap}, tmp_path)
    before, other = (tmp_path / "a.csv").read_bytes(), redcap.with_token(sandbox.add_project())
    for resume in (False, True):
        with pytest.raises(ra.ExportIncompleteError, match=r"is of project 1 .* move the files"):
            await ra.export_projects({"a": other}, tmp_path, resume=resume)
    assert (tmp_path / "a.csv").read_bytes() == before
    (tmp_path / "a.csv").unlink()
    assert (await ra.export_projects({"a": other}, tmp_path)).exported["a"].records == 2


@pytest.mark.parametrize("kind", ["csv", "sqlite"])
@pytest.mark.parametrize("trouble", ["attachment", "cancel", "records"])
async def test_the_manifest_is_true_whatever_failed(
    sandbox, token, redcap, tmp_path, kind, trouble
):
    options = {"format": kind, "attachments": True}
    await ra.export_projects({"a": redcap}, tmp_path, **options)
    await redcap.import_records(people(2))
    await redcap.import_file("1", "consent_form", "a.pdf", b"a", **HERE)

    async def fail(form, send):
        if is_batch(form) if trouble == "records" else form["content"] == "file":
            if trouble == "cancel":
                task.cancel()
            return httpx.Response(400, json={"error": "No"})

    task = asyncio.create_task(
        ra.export_projects({"a": tapped(sandbox, token, fail)[0]}, tmp_path, **options)
    )
    await asyncio.gather(task, return_exceptions=True)
    entry = entry_in(tmp_path)
    files = entry["previous"]
    assert (entry["status"], files["records"]) == ("failed", 0 if trouble == "records" else 2)
    assert files["sha256"] == hashlib.sha256((tmp_path / files["file"]).read_bytes()).hexdigest()


@pytest.mark.parametrize("job", ["download", "upload"])
async def test_a_run_gives_up_on_a_dead_server(redcap, sandbox, token, many, tmp_path, job):
    async def dead(form, send):
        if form["content"] == "file":
            raise httpx.ConnectError("refused")

    failing, tap = tapped(sandbox, token, dead)
    if job == "upload":
        await redcap.download_attachments(tmp_path)
    call = failing.download_attachments if job == "download" else failing.upload_attachments
    report = await failure_of(call(tmp_path, **{"overwrite": True} if job == "upload" else {}))
    assert (
        len(report.failed),
        "not tried" in report.failed[-1].reason + report.failed[-5].reason,
    ) == (100, True)
    assert len(fetches(tap)) <= 13 * 4


@pytest.mark.parametrize("status", [400, 500])
async def test_a_row_of_bad_files_does_not_starve_the_others(
    sandbox, token, many, tmp_path, status
):
    async def bad(form, send):
        if form["content"] == "file" and int(form["record"]) <= 12:
            return httpx.Response(status, json={"error": "No"})

    random.seed(1)
    report = await failure_of(tapped(sandbox, token, bad)[0].download_attachments(tmp_path))
    assert (len(report.saved), len(report.failed)) == (88, 12)


async def test_the_index_is_saved_a_fixed_number_of_times(redcap, many, tmp_path, monkeypatch):
    saves, save = [], IndexFile.save
    monkeypatch.setattr(IndexFile, "save", lambda index: saves.append(1) or save(index))
    await redcap.download_attachments(tmp_path)
    assert 3 < len(saves) <= 22


async def test_a_missing_data_code_is_no_file_though_it_may_be_a_files_id(
    redcap, sandbox, token, many, tmp_path
):
    project = sandbox._project(token)
    project.info["missing_data_codes"] = "UNK, Unknown | 3, Refused"
    for record, code in (("1", "UNK"), ("2", "3")):
        project.records[record].files.clear()
        next(iter(project.records[record].rows.values()))["consent_form"] = code
    report = await redcap.download_attachments(tmp_path, records=[1, 2, 3])
    assert [item.record for item in report.saved] == ["3"]


async def test_an_index_names_only_files_that_exist(redcap, sandbox, token, many, tmp_path):
    await redcap.download_attachments(tmp_path, records=[1, 2, 3])
    await redcap.import_file("1", "consent_form", "a.pdf", b"new", **HERE)
    await redcap.delete_file("2", "consent_form", **HERE)
    await redcap.download_attachments(tmp_path, records=[1, 2, 3])
    for path in tmp_path.rglob("*.pdf"):
        if path.read_bytes() == b"a":
            path.unlink()
    await redcap.download_attachments(tmp_path, records=1)
    index = json.loads((tmp_path / "index.json").read_bytes())
    assert [(entry["record"], entry["replaced"]) for entry in index["files"]] == [("1", [])]
    assert [spot[0] for spot in index["missing"]] == ["3"]


async def test_a_folder_has_one_run_at_a_time(redcap, tmp_path):
    (tmp_path / "p.toml").write_text(f'[projects.a]\nurl = "{URL}"\ntoken_env = "A"')
    with writing_in(tmp_path):
        for call in (
            ra.export_projects({"a": redcap}, tmp_path),
            redcap.download_attachments(tmp_path),
            redcap.upload_attachments(tmp_path),
            redcap.restore_project(tmp_path, "a"),
        ):
            with pytest.raises(ra.InputError, match="Another run"):
                await call
        assert command("export-projects", "p.toml", ".", cwd=tmp_path, env={"A": TOKEN}).code == 4
    await ra.export_projects({"a": redcap}, tmp_path)


@pytest.mark.parametrize(
    ("table", "said"),
    [
        ('token_env = "A"', "lacks url"),
        (f'url = "{URL}"\ntoken = "{TOKEN}"', "lacks token_env and has the unknown key 'token'"),
        (f'url = "{URL}"\ntoken_env = "{TOKEN}"', "a token, in place of a name"),
        ('url = 5\ntoken_env = "A"', "needs text for url"),
    ],
)
async def test_a_bad_list_of_projects_is_explained(tmp_path, table, said):
    (tmp_path / "p.toml").write_text(f"[projects.a]\n{table}")
    with pytest.raises(ra.InputError, match=said) as raised:
        async with ra.open_projects(tmp_path / "p.toml"):
            pass
    assert TOKEN not in str(raised.value)


async def test_projects_on_one_server_share_a_pool_that_ends_with_the_block(tmp_path, monkeypatch):
    monkeypatch.setenv("A", TOKEN)
    urls = {"a": URL, "b": URL, "c": "https://other.invalid/api/"}
    tables = (f'[projects.{name}]\nurl = "{url}"\ntoken_env = "A"\n' for name, url in urls.items())
    (tmp_path / "p.toml").write_text("".join(tables))
    async with ra.open_projects(tmp_path / "p.toml", concurrency=2) as projects:
        a, b, c = (redcap._api.channel for redcap in projects.values())
    assert (a is b, a is c, c.slots.limit, a.is_closed, c.is_closed) == (True, False, 2, True, True)

import asyncio
import hashlib
import json
import os
import sys

import httpx
import pytest

import redcap_async as ra
from redcap_async.testing import Faults, Sandbox, server
from tests.support import ROOT, TOKEN, Tap, is_batch, people, read_csv, session, tapped
from tests.systems import is_private


async def project(sandbox, records):
    token = sandbox.add_project(records=False)
    await sandbox.connect(token).import_records(people(records), validate=False)
    return token


def manifest(folder):
    return json.loads((folder / "manifest.json").read_bytes())


async def test_50_projects_on_two_servers_reach_the_limits_and_never_pass_them(
    tmp_path, monkeypatch, clock
):
    monkeypatch.setattr(server, "time", clock)
    sandboxes = [Sandbox(), Sandbox()]
    sizes = {f"p{n}": [0, 1, 7, 40, 400][n % 5] for n in range(50)}
    homes = {name: sandboxes[n % 2] for n, name in enumerate(sizes)}
    tokens = {name: await project(homes[name], size) for name, size in sizes.items()} | {
        "p7": TOKEN
    }
    clock.now += 100
    for sandbox in sandboxes:
        sandbox._counters.traffic = ra.testing.Traffic()
    # Separate sessions, so that nothing but export_projects holds them to one limit.
    options = {"concurrency": 3, "requests_per_minute": 70}
    sessions = {name: homes[name].connect(tokens[name], **options) for name in sizes}
    with pytest.raises(ra.ExportIncompleteError, match="1 of 50") as raised:
        await ra.export_projects(sessions, tmp_path / "new" / "folder", batch_size=25)
    report, listed = raised.value.report, manifest(tmp_path / "new" / "folder")["projects"]
    assert {name: type(error) for name, error in report.failed.items()} == {
        "p7": ra.AuthenticationError
    }
    assert (len(report.exported), listed["p7"]["status"]) == (49, "failed")
    for name, done in report.exported.items():
        assert read_csv(done.path) == homes[name].records(tokens[name])
        assert done.records == listed[name]["records"] == sizes[name]
        assert listed[name]["sha256"] == hashlib.sha256(done.path.read_bytes()).hexdigest()
    for sandbox in sandboxes:
        assert sandbox.traffic.peak_concurrency == 3
        assert 63 <= sandbox.traffic.peak_per_minute <= 70  # bulk work leaves a tenth


async def test_huge_projects_and_slow_servers_hold_up_no_others(sandbox, tmp_path):
    slow, release, finished = Sandbox(), asyncio.Event(), []

    async def wait(form, send):
        await release.wait()

    def progress(now):
        if now.done == now.total:
            finished.append(now.project)
            if len(finished) == 11:
                release.set()

    redcap, huge = sandbox.connect(TOKEN), await project(sandbox, 40)
    sessions = {"stuck": tapped(slow, slow.add_project(), wait)[0]}
    sessions |= {f"huge{n}": redcap.with_token(huge) for n in range(10)}
    sessions["small"] = redcap.with_token(await project(sandbox, 2))
    await ra.export_projects(sessions, tmp_path, batch_size=1, progress=progress)
    assert (finished[0], finished[-1]) == ("small", "stuck")


@pytest.mark.skipif(sys.platform != "linux", reason="counts open files through /proc")
async def test_open_files_stay_bounded_with_100_separate_sessions(sandbox, tmp_path):
    token, counts = sandbox.add_project(), []
    with sandbox.serve() as url:
        before = len(os.listdir("/proc/self/fd"))
        sessions = {f"p{n}": session(url, token) for n in range(100)}
        await ra.export_projects(
            sessions, tmp_path, progress=lambda _: counts.append(len(os.listdir("/proc/self/fd")))
        )
    assert len(manifest(tmp_path)["projects"]) == 100
    assert max(counts) - before < 60


async def test_files_manifest_and_resume(sandbox, tmp_path):
    tokens = {name: await project(sandbox, 3) for name in "abc"}
    redcap, tap = tapped(sandbox, tokens["a"])
    sessions = {name: redcap.with_token(token) for name, token in tokens.items()}

    async def exported_again(**options):
        tap.forms.clear()
        report = await ra.export_projects(sessions, tmp_path, resume=True, **options)
        assert [done.rows for done in report.exported.values()] == [3] * 3
        return {
            name
            for name, token in tokens.items()
            for f in tap.forms
            if is_batch(f) and f["token"] == token
        }

    assert await exported_again() == set("abc")
    assert len(list(tmp_path.iterdir())) == 7
    assert all(map(is_private, tmp_path.iterdir()))
    assert (
        json.loads((tmp_path / "a.dictionary.json").read_bytes()) == await redcap.export_metadata()
    )
    entry = manifest(tmp_path)["projects"]["b"]
    assert (entry["project_id"], entry["title"], manifest(tmp_path)["format_version"]) == (
        2,
        "Demo study",
        2,
    )
    assert entry["started"] <= entry["finished"]
    assert not any(token in json.dumps(manifest(tmp_path)) for token in tokens.values())

    assert await exported_again() == set()
    (tmp_path / "b.csv").write_text("edited")
    assert await exported_again() == {"b"}
    (tmp_path / "c.csv").unlink()
    tokens["c"] = await project(sandbox, 3)
    sessions["c"] = redcap.with_token(tokens["c"])
    assert await exported_again() == {"c"}
    assert await exported_again(forms="vitals") == set("abc")


async def test_a_failed_projects_earlier_files_stay(sandbox, tmp_path):
    redcap = sandbox.connect(await project(sandbox, 3), retry=ra.RetryPolicy(1, 0, 0))
    await ra.export_projects({"a": redcap}, tmp_path, format="parquet")
    before = {path.name: path.read_bytes() for path in tmp_path.glob("a.*")}
    earlier = manifest(tmp_path)["projects"]["a"]
    sandbox.faults = Faults(max_cells=13)
    with pytest.raises(ra.ExportIncompleteError):
        await ra.export_projects(
            {"a": redcap}, tmp_path, format="parquet", export_survey_fields=True, forms="enrolment"
        )
    assert {
        path.name: path.read_bytes() for path in tmp_path.iterdir() if path.stem != "manifest"
    } == before
    assert manifest(tmp_path)["projects"]["a"]["previous"] == earlier


@pytest.mark.parametrize(
    "names",
    [
        ["../up"],
        ["a/b"],
        ["a\\b"],
        [".."],
        [""],
        ["nul"],
        ["manifest"],
        ["A", "a"],
        ["a", "a.dictionary"],
    ],
)
async def test_names_that_would_escape_or_collide_are_refused(redcap, tmp_path, names):
    with pytest.raises(ra.InputError, match=r"file name|collide"):
        await ra.export_projects(dict.fromkeys(names, redcap), tmp_path / "out", format="json")
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("content", ['{"name":"an app"}', '{"format_version":3,"projects":{}}'])
async def test_a_foreign_or_newer_manifest_is_left_alone(redcap, tmp_path, content):
    (tmp_path / "manifest.json").write_text(content)
    with pytest.raises(ra.InputError):
        await ra.export_projects({"a": redcap}, tmp_path)
    assert (tmp_path / "manifest.json").read_text("utf-8") == content


@pytest.mark.parametrize("version", [1, 2])
async def test_a_stored_manifest_resumes(sandbox, token, tmp_path, version):
    """The files are fixed on purpose: whatever a release has stored must keep opening."""
    for path in (ROOT / "tests" / "stored" / f"projects-v{version}").iterdir():
        (tmp_path / path.name).write_bytes(path.read_bytes())
    tap = Tap(sandbox)
    redcap = session(token=token, http_client=httpx.AsyncClient(transport=tap))
    report = await ra.export_projects({"a": redcap}, tmp_path, resume=True, fields="mark")
    assert (report.exported["a"].records, [form["content"] for form in tap.forms]) == (
        1,
        ["project"],
    )


@pytest.mark.parametrize("finished", [0, 2])
@pytest.mark.parametrize("version", [1, 2])
async def test_resume_continues_the_latest_run_only(sandbox, tmp_path, finished, version):
    tokens = {name: await project(sandbox, 1) for name in "abcde"}
    sessions = {name: sandbox.connect(token) for name, token in tokens.items()}
    await ra.export_projects(sessions, tmp_path)
    if version == 1:
        entries = manifest(tmp_path)["projects"]
        old = {name: {k: v for k, v in e.items() if k != "run"} for name, e in entries.items()}
        (tmp_path / "manifest.json").write_text(json.dumps({"format_version": 1, "projects": old}))
    for redcap in sessions.values():
        await redcap.import_records(people(2))
    waiting = asyncio.Event()

    async def hang(form, send):
        waiting.set()
        await asyncio.Event().wait()

    stuck = {name: tapped(sandbox, tokens[name], hang)[0] for name in list(tokens)[finished:]}
    # One server each, so that the stuck ones hold up no other.
    for redcap in stuck.values():
        redcap._api.channel.host = ra.transport.host.Host()
    task = asyncio.create_task(ra.export_projects(sessions | stuck, tmp_path))
    await waiting.wait()
    while (
        sum(entry["records"] == 2 for entry in manifest(tmp_path)["projects"].values()) < finished
    ):
        await asyncio.sleep(0.005)
    task.cancel()
    await asyncio.wait([task])
    before = sandbox.traffic.requests
    report = await ra.export_projects(sessions, tmp_path, resume=True)
    assert [len(read_csv(done.path)) for done in report.exported.values()] == [2] * 5
    assert sandbox.traffic.requests - before == finished + 5 * (5 - finished)

"""A project's files go to a folder and into another project, byte for byte."""

import base64
import json
import re
import subprocess
import sys
import unicodedata
from collections import Counter
from contextlib import suppress

import httpx
import pytest

import redcap_async as ra
from redcap_async.testing import Faults
from tests.support import (
    BASELINE,
    KEYS,
    PROJECTS,
    ROOT,
    Tap,
    field,
    needs_corpus,
    people,
    session,
    tapped,
)
from tests.systems import KILLED_CODE, ON_WINDOWS, copy_of, is_private, needs_unix

IDS = [
    "1",
    "..",
    "a/b",
    "a_b",
    "a\\b",
    "CON",
    "index.json",
    "é",
    "e\u0301",
    "x" * 90,
    "x" * 91,
    "a.",
]
LONG = "y" * (20 if ON_WINDOWS else 200)  # There, a whole path has at most 260 characters.
NAMES = ["scan.pdf", "nul.txt", ".hidden.pdf", "a;b é.pdf", f"{LONG}.pdf"]
HERE = {"event": "baseline_arm_1"}


def files_of(sandbox, token):
    records = sandbox._project(token).records.values()
    return {(r.name, *at): (f.name, f.content) for r in records for at, f in r.files.items()}


def fetches(tap):
    return [form for form in tap.forms if form["content"] == "file"]


async def failure_of(call):
    with pytest.raises(ra.AttachmentsIncompleteError) as raised:
        await call
    return raised.value.report


async def with_scans(redcap):
    fields = await redcap.export_metadata()
    scans = (
        field("scan", "file", form="medication"),
        field("ecg", "file", form="vitals", identifier="y"),
    )
    await redcap.import_metadata(
        [*fields, *scans, field("sign", "file", "signature", form="vitals")]
    )


@pytest.fixture
async def three(redcap):
    await with_scans(redcap)
    await redcap.import_records(people(4))
    for n in "123":
        await redcap.import_file(n, "consent_form", "scan.pdf", n.encode(), **HERE)


KILLED = """
import asyncio, os, sys, redcap_async as ra
url, token, method, folder = sys.argv[1:]
call = getattr(ra.AsyncRedcap(url, token), method)
asyncio.run(call(folder, progress=lambda now: now.done == 12 and os.kill(os.getpid(), 9)))
"""


async def test_a_project_is_copied_under_faults_and_after_kills(
    redcap_sandbox, redcap_url, tmp_path
):
    sandbox, folder = redcap_sandbox, tmp_path / "files"
    tokens = [sandbox.add_project(records=False) for _ in range(2)]
    async with session(redcap_url, tokens[0]) as origin:
        copy = origin.with_token(tokens[1])
        for redcap in (origin, copy):
            await with_scans(redcap)
        await origin.import_records([{"study_id": record, **BASELINE} for record in IDS])
        for n, record in enumerate(IDS):
            for name, event, instance in [
                ("consent_form", "baseline", None),
                ("scan", "baseline", 2),
                ("ecg", "extra_visit", 3),
            ]:
                content = f"{record}{name}".encode() + bytes(range(256)) * n
                place = {"event": f"{event}_arm_1", "repeat_instance": instance}
                await origin.import_file(record, name, NAMES[n % 5], content, **place)
        await copy.import_records(await origin.export_records())
        for redcap, token, method in zip(
            (origin, copy), tokens, ("download_attachments", "upload_attachments"), strict=True
        ):
            assert (
                subprocess.run(
                    [sys.executable, "-c", KILLED, redcap_url, token, method, folder]
                ).returncode
                == KILLED_CODE
            )
            sandbox.faults = Faults.mixed(0.3, seed=1, stall_seconds=0)
            with suppress(ra.RedcapError):
                assert (await getattr(redcap, method)(folder)).skipped
            sandbox.faults = Faults()
            await getattr(redcap, method)(folder)
    assert files_of(sandbox, tokens[1]) == files_of(sandbox, tokens[0])
    paths = [path for path in tmp_path.rglob("*") if path.suffix != ".part"]
    assert sum(path.is_file() for path in paths) == 1 + 3 * len(IDS)
    assert len({unicodedata.normalize("NFC", str(path)).casefold() for path in paths}) == len(paths)
    assert all(map(is_private, paths))


@needs_corpus
@pytest.mark.parametrize("name", ["signature", "projects/file-upload"])
async def test_real_files_have_the_bytes_of_their_xml(sandbox, tmp_path, name):
    xml = PROJECTS.parent / name / "project.xml"
    encoded = re.findall(rb"<ItemDataBase64Binary[^>]*>(?:<!\[CDATA\[)?([^<\]]+)", xml.read_bytes())
    report = await sandbox.connect(sandbox.add_project(xml)).download_attachments(tmp_path)
    assert encoded
    assert Counter(item.path.read_bytes() for item in report.saved) == Counter(
        map(base64.b64decode, encoded)
    )


async def test_a_file_of_ours_that_cannot_be_read_is_not_called_damaged(redcap, tmp_path):
    for name in ("index.json", "manifest.json"):
        (tmp_path / name).mkdir()
    with pytest.raises(ra.InputError, match=r"index\.json cannot be read"):
        await redcap.download_attachments(tmp_path)
    with pytest.raises(ra.InputError, match=r"manifest\.json cannot be read"):
        await ra.export_projects({"a": redcap}, tmp_path)


async def test_a_second_run_fetches_only_what_differs(redcap, sandbox, token, three, tmp_path):
    seen = []
    paths = [
        item.path
        for item in (await redcap.download_attachments(tmp_path, progress=seen.append)).saved
    ]
    assert (paths[0], seen[-1].done) == (tmp_path / "1/baseline_arm_1/consent_form/scan.pdf", 3)
    watched, tap = tapped(sandbox, token)
    assert (len((await watched.download_attachments(tmp_path)).skipped), fetches(tap)) == (3, [])
    await redcap.import_file("1", "consent_form", "scan.pdf", b"new", **HERE)
    await redcap.delete_file("3", "consent_form", **HERE)
    paths[1].write_bytes(b"x")
    await watched.download_attachments(tmp_path)
    assert sorted(form["record"] for form in fetches(tap)) == ["1", "2"]
    assert [path.read_bytes() for path in paths] == [b"new", b"2", b"3"]
    entries = {
        e["record"]: e for e in json.loads((tmp_path / "index.json").read_text("utf-8"))["files"]
    }
    assert (tmp_path / entries["1"]["replaced"][0]["path"]).read_bytes() == b"1"
    await redcap.download_attachments(tmp_path, records="4")
    assert [entries[n]["gone"] for n in "123"] == [False, False, True]
    assert sorted(
        a.record for a in (await redcap.upload_attachments(tmp_path, overwrite=True)).saved
    ) == ["1", "2"]


async def test_a_withheld_field_and_one_failure_stop_nothing_else(
    redcap, sandbox, token, three, tmp_path
):
    await redcap.import_file("1", "ecg", "a.pdf", b"ecg", **HERE)
    await redcap.download_attachments(tmp_path, fields="ecg")

    async def broken(form, send):
        return httpx.Response(500) if form["content"] == "file" and form["record"] == "2" else None

    limited = tapped(sandbox, sandbox.add_user(token, "limited", data_export=3), broken)[0]
    report = await failure_of(limited.download_attachments(tmp_path))
    assert [(a.record, a.field) for a in report.failed] == [("", "ecg"), ("2", "consent_form")]
    report = await failure_of(limited.upload_attachments(tmp_path))
    assert {(a.record, a.field) for a in report.failed} == {
        ("", "ecg"),
        ("1", "ecg"),
        ("2", "consent_form"),
    }
    assert len(report.skipped) == 2


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ({"path": "nothing.pdf"}, "missing"),
        ({"field": "name"}, "no file field"),
        ({"record": "9"}, "no such record"),
        ({"event": "baseline"}, "unique event names"),
        ({"event": "month_6_arm_1"}, "not designated"),
        ({"repeat_instance": "new"}, "number from 1"),
        ({"field": "scan", "repeat_instance": "2"}, "no such instance"),
        ({"record": "4"}, "Two files"),
        ({"instnce": "2"}, "has a column 'instnce'"),
    ],
)
async def test_everything_is_checked_first(
    sandbox, token, three, tmp_path, monkeypatch, cells, message
):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a.pdf").write_bytes(b"a")
    good = {"record": "4", "field": "consent_form", "path": "a.pdf", **HERE}
    redcap, tap = tapped(sandbox, token)
    with pytest.raises(ra.InputError, match=message):
        await redcap.upload_attachments([good, good | {"record": "3"} | cells])
    assert not fetches(tap)


async def test_a_sheet_is_uploaded_and_a_false_success_is_caught(sandbox, token, three, tmp_path):
    (tmp_path / "a.pdf").write_bytes(b"a")
    lines = [
        f"{r},{f},a.pdf,baseline_arm_1"
        for r, f in [(1, "consent_form"), (2, "sign"), (3, "ecg"), (4, "ecg")]
    ]
    (tmp_path / "a.csv").write_text("\n".join([f"record,field,path,{KEYS[0]}", *lines]))

    async def liar(form, send):
        return httpx.Response(200) if form.get("record") == "4" else None

    report = await failure_of(
        tapped(sandbox, token, liar)[0].upload_attachments(tmp_path / "a.csv")
    )
    assert [
        [a.record for a in items] for items in (report.skipped, report.saved, report.failed)
    ] == [["1", "2"], ["3"], ["4"]]


@pytest.mark.parametrize(
    "path",
    [
        "../secret.pdf",
        "/etc/hostname",
        pytest.param("link/secret.pdf", marks=needs_unix("links for ordinary users")),
    ],
)
async def test_an_index_cannot_point_outside(redcap, three, tmp_path, path):
    await redcap.download_attachments(folder := tmp_path / "files")
    if path.startswith("link"):
        (folder / "link").symlink_to(tmp_path)
    index = json.loads((folder / "index.json").read_text("utf-8"))
    index["files"][0]["path"] = path
    (folder / "index.json").write_text(json.dumps(index))
    for call in (redcap.upload_attachments, redcap.download_attachments):
        with pytest.raises(ra.InputError, match="leads outside"):
            await call(folder)


async def test_a_stored_version_1_index_opens(sandbox, tmp_path):
    """The files are fixed on purpose: whatever a release has stored must keep opening."""
    folder = copy_of(ROOT / "tests" / "stored" / "attachments-v1", tmp_path / "files")
    redcap = session(
        token=sandbox.add_project(), http_client=httpx.AsyncClient(transport=Tap(sandbox))
    )
    assert len((await redcap.upload_attachments(folder)).saved) == 1
    assert len((await redcap.download_attachments(folder)).skipped) == 1
    with pytest.raises(ra.InputError, match="another project"):
        await redcap.with_token(sandbox.add_project()).download_attachments(folder)


async def test_an_unfinished_download_is_not_uploaded_as_if_whole(redcap, three, tmp_path):
    await redcap.download_attachments(tmp_path)
    await redcap.import_file("1", "consent_form", "scan.pdf", b"newer", **HERE)
    await redcap.delete_file("2", "consent_form", **HERE)

    def give_up(_):
        if json.loads((tmp_path / "index.json").read_bytes())["missing"]:
            raise KeyError

    with pytest.raises(KeyError):
        await redcap.download_attachments(tmp_path, progress=give_up)
    with pytest.raises(ra.AttachmentsIncompleteError) as caught:
        await redcap.upload_attachments(tmp_path, overwrite=True)
    report = caught.value.report
    outcomes = report.failed, report.skipped, report.saved
    assert [[item.record for item in items] for items in outcomes] == [["1"], ["2"], ["3"]]


async def test_an_old_copy_is_found_again_after_a_kill(redcap, three, tmp_path):
    await redcap.download_attachments(tmp_path)
    before = (tmp_path / "index.json").read_bytes()
    await redcap.import_file("1", "consent_form", "scan.pdf", b"newer", **HERE)
    await redcap.download_attachments(tmp_path)
    (tmp_path / "index.json").write_bytes(before)
    await redcap.download_attachments(tmp_path)
    files = json.loads((tmp_path / "index.json").read_bytes())["files"]
    (old,) = [copy for entry in files for copy in entry["replaced"]]
    assert (tmp_path / old["path"]).read_bytes() == b"1"


async def test_a_resumed_export_restores_damaged_files(redcap, three, tmp_path):
    await ra.export_projects({"p": redcap}, tmp_path, attachments=True)
    (damaged := min(tmp_path.rglob("scan.pdf"))).write_bytes(b"?")
    await ra.export_projects({"p": redcap}, tmp_path, attachments=True, resume=True)
    assert damaged.read_bytes() == b"1"


async def test_a_mistyped_record_is_not_taken_for_one_without_files(redcap, three, tmp_path):
    with pytest.warns(ra.RedcapWarning, match="not in the project"):
        await redcap.download_attachments(tmp_path, records=["999"])

import asyncio
import errno
import itertools
import json
import logging
import os
import subprocess
import sys
import threading
import zlib

import httpx
import pytest

import redcap_async as ra
from redcap_async.imports.resuming.journal import Journal
from redcap_async.testing.redcap.site import Site
from tests import chaos
from tests.support import BASELINE, ROOT, Tap, filled, is_import, people, session, tapped
from tests.systems import KILLED_CODE, is_private

IMPORT = """
import asyncio, sys
from redcap_async import AsyncRedcap

async def main(url, token, source, checkpoint, auto):
    async with AsyncRedcap(url, token) as redcap:
        await redcap.import_records(
            source, checkpoint=checkpoint, batch_size=2, force_auto_number=auto == "True"
        )

asyncio.run(main(*sys.argv[1:]))
"""


@pytest.fixture
def path(tmp_path):
    return tmp_path / "import.checkpoint"


@pytest.fixture
async def stopped(sandbox, token, path):
    """An import of ten records that stopped after four."""

    async def down(form, send):
        if is_import(form) and len(sandbox.records(token)) >= 4:
            raise httpx.ConnectError("refused")

    redcap, _ = tapped(sandbox, token, down, concurrency=1)
    with pytest.raises(ra.ImportIncompleteError):
        await redcap.import_records(people(10), checkpoint=path, batch_size=2)


@pytest.mark.parametrize("auto", [False, True])
@pytest.mark.parametrize(
    ("at", "after_write"), [(1, False), (1, True), (4, False), (9, True), (15, True)]
)
async def test_sigkill_and_resume(sandbox, tmp_path, path, monkeypatch, auto, at, after_write):
    token = await chaos.build(sandbox, "longitudinal")
    rows = [
        {"record_id": f"s{n}", "redcap_event_name": event, "mark": f"s{n}/{turn}"}
        for turn, event in enumerate(chaos.EVENTS)
        for n in range(10)
    ]
    (source := tmp_path / "rows.json").write_text(json.dumps(rows))
    answer, imports = Site.answer, []

    def kill_at_that_import(self, form, *more):
        imports.extend([form] * ("data" in form.values))
        if "data" not in form.values or len(imports) != at:
            return answer(self, form, *more)
        os.kill(process.pid, 9)
        process.wait()
        form.values["data"] = form.values["data"] if after_write else "[]"
        return answer(self, form, *more)

    monkeypatch.setattr(Site, "answer", kill_at_that_import)
    with sandbox.serve() as url:
        process = subprocess.Popen(
            [sys.executable, "-c", IMPORT, url, token, source, path, str(auto)]
        )
        assert process.wait() == KILLED_CODE
        async with session(url, token) as redcap:
            try:
                report = await redcap.import_records(
                    source, checkpoint=path, batch_size=2, force_auto_number=auto
                )
            except ra.ImportIncompleteError as error:
                report = error.report
    chaos.judge(rows, sandbox.records(token), report)
    # Only the first five batches make auto-numbered records.
    assert len(report.unknown) == (2 if auto and at <= 5 else 0)
    assert report.count == 10 - len(report.unknown)
    assert len(imports) <= 15 + 5, "only what was in flight is sent again"


@pytest.mark.parametrize("wrap", [list, iter])
async def test_resuming_sends_only_the_rest(sandbox, token, path, stopped, wrap):
    redcap, tap = tapped(sandbox, token)
    for _ in range(2):
        assert (await redcap.import_records(wrap(people(10)), checkpoint=path)).count == 10
        assert tap.imports == [people(6, start=5)]
    assert filled(sandbox.records(token)) == people(10)


@pytest.mark.parametrize("wrap", [list, iter])
@pytest.mark.parametrize(
    "rows",
    [people(3), people(10)[1:], people(10)[::-1], [*people(3), people(4)[3] | {"name": "X"}]],
    ids=["cut", "first gone", "reversed", "edited"],
)
async def test_a_changed_source_is_refused(redcap, sandbox, token, path, stopped, rows, wrap):
    with pytest.raises(ra.InputError, match="different source"):
        await redcap.import_records(wrap(rows), checkpoint=path)
    assert len(sandbox.records(token)) == 4


async def test_a_changed_project_or_option_is_refused(redcap, sandbox, path, stopped):
    with pytest.raises(ra.InputError, match="different project"):
        await redcap.with_token(sandbox.add_project()).import_records(people(10), checkpoint=path)
    with pytest.raises(ra.InputError, match="different overwrite"):
        await redcap.import_records(people(10), checkpoint=path, overwrite=True)


async def test_a_source_may_be_corrected_while_nothing_is_sent(redcap, path):
    with pytest.raises(ra.ImportIncompleteError):
        await redcap.import_records([people(1)[0] | {"pulse": "fast"}], checkpoint=path)
    assert (await redcap.import_records(people(1), checkpoint=path)).count == 1


async def test_a_second_process_is_refused(sandbox, token, path, tmp_path):
    (source := tmp_path / "rows.json").write_text(json.dumps(people(1)))
    errors = []

    async def compete(form, send):
        if is_import(form):
            command = [sys.executable, "-c", IMPORT, url, token, source, path, "False"]
            errors.append(
                await asyncio.to_thread(subprocess.run, command, capture_output=True, text=True)
            )

    with sandbox.serve() as url:
        await tapped(sandbox, token, compete)[0].import_records(source, checkpoint=path)
    assert "Another import is using the checkpoint" in errors[0].stderr


async def test_every_torn_write_still_resumes(redcap, sandbox, token, path, stopped):
    whole = path.read_bytes()
    line_ends = [place for place, byte in enumerate(whole) if byte == ord("\n")]
    near_ends = {place + step for place in line_ends for step in (-1, 0, 1, 2)}
    for end in sorted({*range(0, len(whole), 7), *near_ends}):
        path.write_bytes(whole[:end])
        assert (await redcap.import_records(people(10), checkpoint=path)).count == 10
        assert (await redcap.import_records(people(10), checkpoint=path)).count == 10


async def test_the_file_is_private_and_holds_no_secret(token, path, stopped):
    assert is_private(path)
    assert token not in path.read_text("utf-8")
    assert "Person" not in path.read_text("utf-8")


async def test_other_damaged_and_newer_files_are_left_alone(redcap, path, stopped):
    lines = path.read_bytes().splitlines(keepends=True)
    newer = lines[0].rpartition(b" ")[0].replace(b'"version":2', b'"version":3')
    for content, message in [
        (b"study_id,name\n", "not a checkpoint"),
        (b"".join([lines[0], b"junk\n", *lines[1:]]), "damaged"),
        (b"%s %08x\n" % (newer, zlib.crc32(newer)), "Upgrade"),
    ]:
        path.write_bytes(content)
        with pytest.raises(ra.InputError, match=message):
            await redcap.import_records(people(10), checkpoint=path)
        assert path.read_bytes() == content


@pytest.mark.parametrize("version", [1, 2])
async def test_a_stored_file_resumes(sandbox, token, path, version):
    """The bytes are fixed on purpose: whatever a release has stored must keep opening."""
    path.write_bytes((ROOT / "tests" / "stored" / f"checkpoint-v{version}").read_bytes())
    tap = Tap(sandbox)
    async with session(token=token, http_client=httpx.AsyncClient(transport=tap)) as redcap:
        with pytest.raises(ra.ImportIncompleteError) as raised:
            await redcap.import_records(people(4), checkpoint=path, force_auto_number=True)
    report = raised.value.report
    assert (report.auto_ids["1"], report.unknown) == ("101", ["2"])
    assert tap.imports == [people(2, start=3)]


REPAIRS = {
    "corrected": lambda rows: rows[6].update(pulse="60"),
    "removed": lambda rows: rows.pop(6),
    "replaced, and one added on top": lambda rows: (rows.pop(6), rows.insert(0, people(1, 99)[0])),
    "skipped": lambda rows: None,
}


@pytest.mark.parametrize("wrap", [list, iter])
@pytest.mark.parametrize("repair", REPAIRS)
async def test_an_auto_numbered_import_resumes_after_a_rejection(
    redcap, sandbox, token, path, repair, wrap
):
    rows = people(10)
    rows[6]["pulse"] = "fast"
    options = {"checkpoint": path, "force_auto_number": True, "validate": False, "batch_size": 2}
    with pytest.raises(ra.ImportIncompleteError, match="same call resumes"):
        await redcap.import_records(wrap(rows), **options)
    REPAIRS[repair](rows)
    good = sorted(row["name"] for row in rows if row["pulse"] != "fast")
    for _ in range(2):
        report = await redcap.import_records(wrap(rows), on_invalid="skip", **options)
        stored = {row["study_id"]: row["name"] for row in sandbox.records(token)}
        assert sorted(stored.values()) == good
        assert sorted(report.ids) == sorted(stored)
        assert all(stored[new] == f"Person {old}" for old, new in report.auto_ids.items())


async def test_rows_that_were_skipped_can_be_corrected_afterwards(sandbox, token, path):
    new = {"redcap_repeat_instrument": "medication", "redcap_repeat_instance": "new"}
    rows = [{"study_id": r, **BASELINE, **new, "dose": d} for r, d in ["15", "15", "2x", "35"]]
    redcap, tap = tapped(sandbox, token)
    await redcap.import_records(rows, checkpoint=path, on_invalid="skip")
    rows[2]["dose"] = "5"
    assert (await redcap.import_records(rows, checkpoint=path)).count == 3
    assert tap.imports[1:] == [rows[2:3]]


async def test_a_refusal_never_advises_what_would_double(redcap, path):
    await redcap.import_records(people(3), checkpoint=path, force_auto_number=True)
    for rows, options in [(people(3, 2), {}), (people(3), {"overwrite": True})]:
        with pytest.raises(ra.InputError, match="Do not start over") as raised:
            await redcap.import_records(rows, checkpoint=path, force_auto_number=True, **options)
        assert "delete" not in str(raised.value)


async def test_an_endless_stream_that_lacks_the_saved_rows_is_refused(redcap, path, stopped):
    rows = ({"study_id": f"x{n}", **BASELINE} for n in itertools.count())
    with pytest.raises(ra.InputError, match="different source"):
        await redcap.import_records(rows, checkpoint=path)


async def test_a_saved_row_is_not_rejected_by_a_later_design(redcap, path):
    rows = [{"study_id": "1", "redcap_event_name": "month_6_arm_1"}, *people(1, 2)]
    await redcap.import_records(rows[:1], checkpoint=path)
    await redcap.delete_events("month_6_arm_1")
    assert (await redcap.import_records(rows, checkpoint=path)).rejected == []


@pytest.mark.parametrize("step", ["open", "_claim"])
async def test_cancelling_while_it_opens_leaves_it_unlocked(redcap, path, monkeypatch, step):
    reached, go_on, original = threading.Event(), threading.Event(), getattr(Journal, step)

    def slowly(*args):
        reached.set()
        go_on.wait(0.2)
        return original(*args)

    monkeypatch.setattr(Journal, step, slowly)
    task = asyncio.create_task(redcap.import_records(people(2), checkpoint=path))
    await asyncio.to_thread(reached.wait)
    task.cancel()
    await asyncio.wait([task])
    go_on.set()
    assert (await redcap.import_records(people(2), checkpoint=path)).count == 2


@pytest.mark.parametrize("waiting_for", ["the rate limit", "a retry"])
async def test_a_batch_that_is_cancelled_while_it_waits_was_not_sent(
    sandbox, token, path, caplog, waiting_for
):
    async def refuse(form, send):
        if waiting_for == "a retry" and len(tap.imports) == 2:
            raise httpx.ConnectError("refused")

    limit = 9 if waiting_for == "the rate limit" else None
    redcap, tap = tapped(
        sandbox, token, refuse, requests_per_minute=limit, retry=ra.RetryPolicy(initial_wait=30)
    )
    options = {"checkpoint": path, "force_auto_number": True, "batch_size": 2}
    with caplog.at_level(logging.INFO):
        task = asyncio.create_task(redcap.import_records(people(10), **options))
        while "Holding record" not in caplog.text and "Resending" not in caplog.text:
            await asyncio.sleep(0.005)
    task.cancel()
    await asyncio.wait([task])
    assert (await sandbox.connect(token).import_records(people(10), **options)).count == 10
    assert filled(sandbox.records(token)) == people(10)


async def test_scattered_refusals_are_not_in_a_row_on_a_resume(redcap, path):
    rows = people(300)
    for row in rows[::10]:
        row["redcap_repeat_instance"] = "x"
    for _ in range(2):
        options = {"checkpoint": path, "on_invalid": "skip", "validate": False}
        assert (await redcap.import_records(rows, **options)).count == 270


@pytest.mark.parametrize("change", ["retyped", "deleted"])
async def test_a_changed_design_does_not_make_it_another_source(redcap, path, change):
    rows = [row | {"weight": "70"} for row in people(4)]
    options = {"checkpoint": path, "force_auto_number": True}
    await redcap.import_records(rows[:2], **options)
    fields = await redcap.export_metadata()
    (weight,) = (f for f in fields if f["field_name"] == "weight")
    weight["text_validation_type_or_show_slider_number"] = "number"
    await redcap.import_metadata([f for f in fields if f is not weight or change == "retyped"])
    ignored = ["weight"] * (change == "deleted")
    assert (await redcap.import_records(rows, ignore_columns=ignored, **options)).ids == list(
        "1234"
    )


async def test_saved_rows_may_be_saved_again_in_other_spellings(redcap, path):
    rows = [row | {"weight": "70.0"} for row in people(2)]
    await redcap.import_records(rows[:1], checkpoint=path)
    respelt = [row | {"weight": "70"} for row in rows]
    assert (await redcap.import_records(respelt, checkpoint=path)).count == 2


async def test_an_unknown_row_stays_unknown_when_it_is_edited(sandbox, token, redcap, path):
    async def lose(form, send):
        if is_import(form):
            await send()
            return httpx.Response(502)

    with pytest.raises(ra.ImportIncompleteError):
        await tapped(sandbox, token, lose)[0].import_records(people(2), checkpoint=path)
    rows = [people(1)[0] | {"pulse": "fast"}, *people(1, 2)]
    for _ in range(2):
        with pytest.raises(ra.ImportIncompleteError) as raised:
            await redcap.import_records(rows, checkpoint=path, on_invalid="skip")
        assert (raised.value.report.ids, raised.value.report.unknown) == (["2"], ["1"])
    rows[0]["pulse"] = "60"
    assert (await redcap.import_records(rows, checkpoint=path)).count == 2


@pytest.mark.parametrize(
    ("before", "after"),
    [("a-b", "nab"), ("-ab", "anb"), ("a-b-c", "anobc"), ("ab", "nab")],
    ids=["the first down", "the first up", "the middle one", "all"],
)
async def test_saved_rows_stay_saved_whichever_of_them_move(sandbox, token, path, before, after):
    """Each letter is a record with one new instance. A dash is a row that is skipped."""
    new = {**BASELINE, "redcap_repeat_instrument": "medication", "redcap_repeat_instance": "new"}
    redcap, tap = tapped(sandbox, token)
    for records in (before, after, after):
        rows = [{"study_id": r, **new, "dose": "lots" if r == "-" else "5"} for r in records]
        report = await redcap.import_records(rows, checkpoint=path, on_invalid="skip")
    assert report.ids == list(after)
    assert sorted(row["study_id"] for rows in tap.imports for row in rows) == sorted(after)


async def test_the_file_is_on_disk_before_each_batch_leaves_and_at_the_end(
    sandbox, token, path, monkeypatch
):
    fsync, on_disk, at_each_batch = os.fsync, [b""], []

    def note_what_is_synced(descriptor):
        fsync(descriptor)
        if os.path.samestat(os.fstat(descriptor), path.stat()):
            on_disk.append(path.read_bytes())

    async def watch(form, send):
        if is_import(form):
            at_each_batch.append(
                (on_disk[-1].count(b'"sending"'), on_disk[-1] == path.read_bytes())
            )

    monkeypatch.setattr(os, "fsync", note_what_is_synced)
    redcap, _ = tapped(sandbox, token, watch)
    await redcap.import_records(people(3), checkpoint=path, batch_size=1, force_auto_number=True)
    assert at_each_batch == [(1, True), (2, True), (3, True)]
    assert on_disk[-1] == path.read_bytes()


async def test_nothing_more_is_sent_once_the_file_cannot_be_synced(
    redcap, sandbox, token, path, monkeypatch
):
    def fail_after_a_write(descriptor):
        if sandbox.records(token):
            raise OSError(errno.EIO, "Input/output error")

    monkeypatch.setattr(os, "fsync", fail_after_a_write)
    with pytest.raises(ra.ImportIncompleteError, match="Input/output error") as raised:
        await redcap.import_records(
            people(3), checkpoint=path, batch_size=1, force_auto_number=True
        )
    assert (raised.value.report.ids, filled(sandbox.records(token))) == (["1"], people(1))

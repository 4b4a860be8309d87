"""An import ends with every row in one true state, whatever happens to its source or server."""

import asyncio
import csv
import json
import socket
import threading

import httpx
import pytest

import redcap_async as ra
from redcap_async.dictionary import suggestions
from redcap_async.imports.entries import Wire
from tests.imports.test_import import MEDICATION, failing, report_of, visits
from tests.support import (
    BASELINE,
    classic_project,
    field,
    filled,
    is_import,
    people,
    session,
    tapped,
)

MONTH_6 = {"redcap_event_name": "month_6_arm_1"}


def write(path, rows):
    with path.open("w", newline="") as file:
        writer = csv.DictWriter(file, list(people(1)[0]))
        writer.writeheader()
        writer.writerows(rows)


def once_checked(change):
    """A progress callback. The total is known as soon as the check is over."""
    pending = [change]
    return lambda now: now.total and pending and pending.pop()()


CHANGES = {
    "shortened": people(600),
    "emptied": [],
    "replaced": people(1000, start=5001),
    "longer": people(1200),
    "one cell": [*people(999), people(1, start=1000)[0] | {"pulse": "fast"}],
}


@pytest.mark.parametrize("change", CHANGES)
async def test_a_file_that_changes_after_its_check(redcap, sandbox, token, tmp_path, change):
    write(path := tmp_path / "a.csv", people(1000))
    progress = once_checked(lambda: write(path, CHANGES[change]))
    with pytest.raises(ra.ImportIncompleteError, match="changed after it was checked") as raised:
        await redcap.import_records(path, progress=progress, batch_size=100)
    stored = filled(sandbox.records(token))
    assert raised.value.report.ids == [row["study_id"] for row in stored]
    assert all(row in people(1000) for row in stored[::50])


@pytest.mark.parametrize("change", CHANGES)
async def test_a_list_is_sent_as_it_was_checked(redcap, sandbox, token, change):
    rows = people(1000)
    progress = once_checked(lambda: rows.__setitem__(slice(None), CHANGES[change]))
    assert (await redcap.import_records(rows, progress=progress)).count == 1000
    assert filled(sandbox.records(token)) == people(1000)


@pytest.mark.parametrize("edit", [{"pulse": "61"}, {"pulse": ["x"]}, {"extra": "1"}])
async def test_a_row_that_is_edited_in_place_is_not_sent(redcap, sandbox, token, edit):
    rows = people(3)
    progress = once_checked(lambda: rows[2].update(edit))
    assert (await report_of(redcap.import_records(rows, progress=progress))).ids == []
    assert sandbox.records(token) == []


@pytest.mark.parametrize("in_columns", [False, True])
async def test_a_file_that_is_cut_while_it_is_read_unchecked(
    redcap, tmp_path, monkeypatch, in_columns
):
    monkeypatch.setattr("redcap_async.imports.reading.intake.has_arrow", lambda: in_columns)
    monkeypatch.setattr("redcap_async.files.readers.csv_columns._PIECE_BYTES", 1)
    write(path := tmp_path / "a.csv", people(20_000))

    def cut(now):
        with path.open("r+") as file:
            file.truncate(path.stat().st_size - 1 if now.done else path.stat().st_size)

    with pytest.raises(ra.ImportIncompleteError, match="changed while"):
        await redcap.import_records(path, validate=False, batch_size=100, progress=cut)


@pytest.mark.parametrize("breaking", [KeyError("gone"), "not a row"], ids=["raises", "junk"])
@pytest.mark.parametrize("is_async", [False, True])
async def test_rows_that_a_broken_source_had_given_count(
    redcap, sandbox, token, breaking, is_async
):
    def rows():
        yield from people(40)
        yield {"Study_ID": 1, **MONTH_6}
        if isinstance(breaking, Exception):
            raise breaking
        yield breaking

    async def arriving():
        for row in rows():
            yield row

    report = await report_of(
        redcap.import_records(arriving() if is_async else rows(), batch_size=4)
    )
    assert report.partial == ["1"]
    assert ["1", *report.ids] == [row["study_id"] for row in sandbox.records(token)]


async def test_two_spellings_of_an_id_are_rejected_together(sandbox, token):
    bad = {**BASELINE, "redcap_repeat_instance": "x"}
    redcap, tap = tapped(sandbox, token)
    rows = [{"study_id": "ab7", **bad}, *people(1), {"study_id": "AB7", **bad}]
    report = await redcap.import_records(rows, on_invalid="skip", validate=False)
    assert ([r.record for r in report.rejected], report.ids) == (["ab7", "AB7"], ["1"])
    assert len(tap.imports) == 3


@pytest.mark.parametrize("batch_size", [1, 9])
@pytest.mark.parametrize("auto", [False, True])
async def test_two_spellings_of_an_id_are_one_record(redcap, sandbox, token, auto, batch_size):
    rows = [{"study_id": "ab7", **BASELINE}, *people(1, start=50), {"study_id": "AB7", **MONTH_6}]
    report = await redcap.import_records(rows, force_auto_number=auto, batch_size=batch_size)
    assert report.count == len({row["study_id"] for row in sandbox.records(token)}) == 2
    assert report.ids == (["1", "2"] if auto else ["ab7", "AB7", "50"])
    assert report.auto_ids == ({"ab7": "1", "50": "2", "AB7": "1"} if auto else {})


@pytest.mark.parametrize(
    ("keys", "spellings"),
    [(MEDICATION, ("1", "01")), ({"redcap_event_name": "extra_visit_arm_1"}, ("", "001"))],
)
async def test_two_spellings_of_an_instance_are_one_key(redcap, keys, spellings):
    name = "drug" if keys is MEDICATION else "notes"
    rows = [
        {"study_id": "1", **keys, "redcap_repeat_instance": n, name: f"x{n}"} for n in spellings
    ]
    assert [(r.row, r.field) for r in await redcap.validate_records(rows)] == [(2, name)]


@pytest.mark.parametrize("validate", [True, False])
@pytest.mark.parametrize("change", ["event", "mapping", "field"])
async def test_a_design_that_changes_stops_an_import_that_skips(
    redcap, sandbox, token, change, validate
):
    async def meddle(form, send):
        if is_import(form) and len(tap.imports) == 2:
            mapping, fields = (
                await redcap.export_instrument_event_mappings(),
                await redcap.export_metadata(),
            )
            if change == "event":
                await redcap.delete_events("month_6_arm_1")
            elif change == "mapping":
                kept = [m for m in mapping if m["unique_event_name"] != "month_6_arm_1"]
                await redcap.import_instrument_event_mappings(kept)
            else:
                email = {"text_validation_type_or_show_slider_number": "email"}
                await redcap.import_metadata(
                    [f | email if f["field_name"] == "pulse" else f for f in fields]
                )

    rows = [
        {"study_id": n, **(MONTH_6 if n % 2 else BASELINE), "pulse": 60} for n in range(1, 1001)
    ]
    meddled, tap = tapped(sandbox, token, meddle, concurrency=1)
    with pytest.raises(ra.ImportIncompleteError, match="During the import, the") as raised:
        await meddled.import_records(rows, on_invalid="skip", batch_size=100, validate=validate)
    assert (raised.value.report.count, raised.value.report.rejected) == (100, [])
    assert len(tap.imports) <= 3


async def test_refusals_in_the_same_words_stop_it_after_some_were_saved(sandbox, token):
    async def closed(form, send):
        if is_import(form) and len(tap.imports) > 1:
            record = json.loads(form["data"])[0]["study_id"]
            return httpx.Response(400, json={"error": f"Record {record} cannot be saved now."})

    redcap, tap = tapped(sandbox, token, closed, concurrency=1)
    with pytest.raises(ra.ImportIncompleteError, match="25 records in a row"):
        await redcap.import_records(people(1000), on_invalid="skip", batch_size=100)
    assert len(tap.imports) < 70


async def test_one_new_instance_leaves_only_its_record_unknown(sandbox, token):
    new = {"study_id": "500", **MEDICATION, "redcap_repeat_instance": "new", "drug": "x"}
    redcap, _ = tapped(sandbox, token, failing({1}, httpx.Response(502)))
    report = await report_of(redcap.import_records([*people(500), new, *people(500, start=501)]))
    assert (report.count, report.unknown) == (999, ["500"])
    assert len(sandbox.records(token)) == 1001


def gateway(limit, failure):
    async def hook(form, send):
        if len(form.get("data", "")) > limit:
            if isinstance(failure, Exception):
                raise failure
            return httpx.Response(failure)

    return hook


@pytest.mark.parametrize("size", [1_100_000, 999_800])
@pytest.mark.parametrize("at", [0, 700, 1999])
async def test_one_fat_record_does_not_make_every_batch_small(sandbox, token, at, size):
    rows = people(2000)
    rows[at]["notes"] = "x" * size
    redcap, tap = tapped(sandbox, token, gateway(1_000_000, 413))
    report = await redcap.import_records(rows, on_invalid="skip")
    assert (report.count, len(report.rejected)) == ((1999, 1) if size > 10**6 else (2000, 0))
    assert len(tap.forms) < 60


async def test_batches_grow_back_after_a_bad_minute(sandbox, token):
    redcap, tap = tapped(
        sandbox, token, failing(range(9), httpx.Response(413), after_write=False), concurrency=1
    )
    assert (await redcap.import_records(people(4000), batch_size=500)).count == 4000
    assert len(tap.imports) < 60
    assert max(map(len, tap.imports[-4:])) == 500


async def test_resets_that_repeat_halve_the_batch(sandbox, token):
    redcap, _ = tapped(sandbox, token, gateway(5000, httpx.ReadError("reset")))
    report = await redcap.import_records(people(500))
    assert (report.count, report.unknown) == (500, [])


@pytest.fixture
def rude_gateway(sandbox):
    """On a real socket. Over 1 MB it answers 413 and closes, without reading the body."""

    def serve(connection):
        with connection, connection.makefile("rb") as stream:
            head = b"".join(iter(lambda: stream.readline().replace(b"\r\n", b"\n"), b"\n"))
            headers = dict(line.lower().split(": ", 1) for line in head.decode().splitlines()[1:])
            if (size := int(headers["content-length"])) > 10**6:
                return
            kind = {"content-type": headers["content-type"]}
            reply = client.post(url, content=stream.read(size), headers=kind)
            connection.sendall(
                b"HTTP/1.1 %d X\r\nConnection: close\r\n\r\n%s" % (reply.status_code, reply.content)
            )

    def accept():
        while True:
            try:
                threading.Thread(target=serve, args=[listener.accept()[0]], daemon=True).start()
            except OSError:
                return

    with (
        sandbox.serve() as url,
        httpx.Client(trust_env=False) as client,
        socket.create_server(("127.0.0.1", 0)) as listener,
    ):
        threading.Thread(target=accept, daemon=True).start()
        yield f"http://127.0.0.1:{listener.getsockname()[1]}/api/"


async def test_a_gateway_that_hangs_up_on_large_requests(sandbox, token, rude_gateway):
    rows = [row | {"notes": "x" * 30_000} for row in people(100)]
    async with session(rude_gateway, token) as redcap:
        assert (await redcap.import_records(rows)).count == 100
        with pytest.raises(ra.BadReplyError, match="likely cause is the request's size"):
            await redcap.import_file("1", "consent_form", "a.pdf", b"x" * 3_000_000, event="e")
    assert filled(sandbox.records(token)) == rows


@pytest.mark.parametrize("eav", [False, True])
@pytest.mark.parametrize(("count", "step"), [(6, 2), (5000, 1)])
async def test_each_rejected_row_is_named_at_a_linear_cost(redcap, monkeypatch, count, step, eav):
    rows = [
        {**MEDICATION, "redcap_repeat_instance": n}
        | ({"record": "1", "field_name": "dose"} if eav else {"study_id": "1"})
        | {"value" if eav else "dose": "5" if n % step else "lots"}
        for n in range(1, count + 1)
    ]
    flat, decoded = Wire.flat, []
    monkeypatch.setattr(Wire, "flat", lambda me, data: decoded.append(data) or flat(me, data))
    kind = "eav" if eav else "flat"
    report = await report_of(redcap.import_records(rows, validate=False, record_type=kind))
    assert [r.row for r in report.rejected] == list(range(step, count + 1, step))
    assert count <= len(decoded) <= 2 * count


async def test_a_rejected_value_that_is_right_in_another_event(redcap):
    rows = [{"study_id": "1", **keys, "name": "Ann"} for keys in (BASELINE, MONTH_6)]
    report = await report_of(redcap.import_records(rows, validate=False))
    assert [r.row for r in report.rejected] == [2]


async def test_unknown_columns_are_each_compared_with_few_fields(sandbox, monkeypatch):
    token = await classic_project(sandbox, *(field(f"question_{n}") for n in range(3000)))
    compare, compared = suggestions.difflib.get_close_matches, []
    monkeypatch.setattr(
        suggestions.difflib,
        "get_close_matches",
        lambda name, known, n: compared.extend(known) or compare(name, known, n),
    )
    row = {"record_id": "1"} | {f"questoin_{n}": "x" for n in range(2000, 2100)}
    found = await sandbox.connect(token).validate_records([row])
    assert all(f"'question_{r.field[-4:]}'?" in r.message for r in found)
    assert (len(found), len(compared)) == (100, 800)


async def test_no_message_advises_running_again_what_would_double(sandbox, token):
    rows = visits(4)
    rows[2]["pulse"] = "fast"
    with pytest.raises(ra.ImportIncompleteError, match="again would double"):
        await sandbox.connect(token).import_records(
            rows, force_auto_number=True, validate=False, batch_size=1
        )


async def test_closing_the_session_ends_an_import_with_a_true_report(sandbox, token):
    async def close(form, send):
        if len(tap.imports) == 3:
            await asyncio.create_task(redcap.aclose())

    redcap, tap = tapped(sandbox, token, close, concurrency=1)
    report = await report_of(redcap.import_records(people(9), batch_size=1))
    assert (report.ids, report.unknown) == (["1", "2", "3"], [])


async def test_a_design_change_is_noticed_after_other_refusals(redcap, sandbox, token):
    async def meddle(form, send):
        if is_import(form) and len(tap.imports) == 20:
            await redcap.delete_events("month_6_arm_1")

    rows = [{"study_id": n, **MONTH_6, "pulse": 60 if n % 10 else "x"} for n in range(1, 121)]
    meddled, tap = tapped(sandbox, token, meddle, concurrency=1)
    with pytest.raises(ra.ImportIncompleteError, match="event 'month_6_arm_1' was deleted"):
        await meddled.import_records(rows, on_invalid="skip", batch_size=10, validate=False)


@pytest.mark.parametrize("size", [100, 300_000, 900_000])
@pytest.mark.parametrize("failure", [httpx.ReadError, httpx.WriteError, httpx.RemoteProtocolError])
async def test_a_body_that_left_whole_may_be_saved_whatever_its_size(sandbox, token, failure, size):
    rows = [people(1)[0] | {"notes": "x" * size}]
    redcap, _ = tapped(sandbox, token, failing({1}, failure("closed")))
    report = await report_of(redcap.import_records(rows, force_auto_number=True))
    assert (report.ids, report.unknown) == ([], ["1"])
    assert len(sandbox.records(token)) == 1

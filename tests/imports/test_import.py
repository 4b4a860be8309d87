import asyncio
import enum
import json
from datetime import UTC, date, datetime, time
from decimal import Decimal

import httpx
import numpy as np
import pytest

import redcap_async as ra
from redcap_async.testing import Faults
from tests.support import BASELINE, classic_project, field, filled, is_import, people, tapped

MEDICATION = BASELINE | {"redcap_repeat_instrument": "medication"}


def visits(count):
    """Sorted by visit, so that each record's rows are far apart."""
    later = [
        {"study_id": row["study_id"], "redcap_event_name": "month_6_arm_1", "notes": row["name"]}
        for row in people(count)
    ]
    return people(count) + later


def failing(numbers, failure, *, after_write=True):
    """A hook under which these imports, counted from 1, fail."""
    count = 0

    async def hook(form, send):
        nonlocal count
        if is_import(form) and (count := count + 1) in numbers:
            if after_write:
                await send()
            if isinstance(failure, Exception):
                raise failure
            return httpx.Response(failure.status_code, content=failure.content)

    return hook


async def report_of(call):
    with pytest.raises(ra.ImportIncompleteError) as raised:
        await call
    return raised.value.report


async def arriving(rows):
    for row in rows:
        yield row


def reusing_one_dict(rows):
    shared = {}
    for row in rows:
        shared.update(row)
        yield shared


@pytest.mark.parametrize("wrap", [list, tuple, iter, arriving, reusing_one_dict])
async def test_sources(redcap, sandbox, token, wrap):
    report = await redcap.import_records(wrap(people(25)), batch_size=4)
    assert (report.count, report.ids) == (25, [str(n) for n in range(1, 26)])
    assert filled(sandbox.records(token)) == people(25)


@pytest.mark.parametrize("suffix", ["csv", "json", "jsonl", "xml", "xlsx", "parquet"])
async def test_a_download_imports_again(redcap, sandbox, token, tmp_path, suffix):
    full = sandbox.add_project()
    path = tmp_path / f"study.{suffix}"
    await redcap.with_token(full).download_records(path, export_survey_fields=True)
    report = await redcap.import_records(path, overwrite=True)
    assert sandbox.records(token) == sandbox.records(full)
    assert suffix == "xml" or "pulse_per_second" in report.ignored_columns


@pytest.mark.parametrize("metadata", [True, False])
async def test_redcaps_own_odm_imports(redcap, sandbox, token, tmp_path, metadata):
    full = sandbox.add_project()
    xml = await redcap.with_token(full).export_project_xml()
    if not metadata:
        xml = xml[: xml.index("<Study ")] + xml[xml.index("<ClinicalData") :]
    (tmp_path / "a.xml").write_text(xml)
    await redcap.import_records(tmp_path / "a.xml")
    assert sandbox.records(token) == sandbox.records(full)


async def test_a_generator_is_read_only_a_little_ahead(sandbox, token):
    read, leads = 0, []

    def source():
        nonlocal read
        for row in people(200):
            read += 1
            yield row

    async def measure(form, send):
        if is_import(form):
            leads.append(read - len(sandbox.records(token)))

    await tapped(sandbox, token, measure)[0].import_records(source(), batch_size=5)
    assert max(leads) <= 40


@pytest.mark.parametrize("source", [{"study_id": "1"}, 7, b"a,b", ["row"], "no-such-file.csv"])
async def test_what_is_no_source_is_refused(redcap, source):
    with pytest.raises(ra.InputError):
        await redcap.import_records(source)


class Colour(enum.StrEnum):
    RED = "red"


@pytest.mark.parametrize(
    ("validation", "value", "text"),
    [
        ("", None, ""),
        ("", float("nan"), ""),
        ("", True, "1"),
        ("", Colour.RED, "red"),
        ("", 10**20, "100000000000000000000"),
        ("", Decimal("1.50"), "1.50"),
        ("number", 1e-7, "0.0000001"),
        ("number", np.float32(0.1), "0.1"),
        ("integer", 12.0, "12"),
        ("integer", np.int64(3), "3"),
        ("number_2dp", 22, "22.00"),
        ("number_comma_decimal", 1.234, "1,234"),
        ("date_dmy", date(2024, 1, 2), "2024-01-02"),
        ("date_ymd", datetime(2024, 1, 2), "2024-01-02"),
        ("datetime_ymd", datetime(2024, 1, 2, 3, 4), "2024-01-02 03:04"),
        ("datetime_seconds_ymd", np.datetime64("2024-01-02T03:04"), "2024-01-02 03:04:00"),
        ("time", time(3, 4), "03:04"),
    ],
)
@pytest.mark.parametrize("options", [{}, {"validate": False, "date_format": "DMY"}])
async def test_python_values(sandbox, validation, value, text, options):
    token = await classic_project(sandbox, field("a", validation=validation))
    source = [{"record_id": 1, "a": value}]
    await sandbox.connect(token).import_records(source, **options)
    assert sandbox.records(token)[0]["a"] == text
    assert source[0]["a"] is value, "the caller's rows are not changed"


@pytest.mark.parametrize(
    "value", [[1], b"x", float("inf"), "\ud800", datetime(2024, 1, 2, tzinfo=UTC)], ids=ascii
)
async def test_values_with_no_text_are_rejected(redcap, value):
    report = await report_of(
        redcap.import_records([people(1)[0] | {"name": value}], validate=False)
    )
    assert [(r.row, r.field) for r in report.rejected] == [(1, "name")]


async def test_blanks_erase_only_when_overwriting_and_absent_keys_never(sandbox, token):
    redcap, tap = tapped(sandbox, token)
    await redcap.import_records(people(2))
    change = [
        {"study_id": "1", **BASELINE, "redcap_repeat_instance": "", "name": ""},
        {"study_id": "2", **BASELINE, "pulse": None},
    ]
    await redcap.import_records(change, overwrite="normal")
    assert tap.imports[-1][0] == {"study_id": "1", **BASELINE, "redcap_repeat_instance": ""}
    assert filled(sandbox.records(token)) == people(2)
    await redcap.import_records(change, overwrite=True)
    assert [(r["name"], r["pulse"]) for r in sandbox.records(token)] == [
        ("", "61"),
        ("Person 2", ""),
    ]


@pytest.mark.parametrize("auto", [False, True])
async def test_an_eav_export_imports_again(redcap, sandbox, token, auto):
    full = sandbox.add_project()
    rows = await redcap.with_token(full).export_records(record_type="eav")
    rows.sort(key=lambda row: row["field_name"] != "born")
    await redcap.import_records(rows, record_type="eav", batch_size=1, force_auto_number=auto)
    assert sandbox.records(token) == sandbox.records(full)


@pytest.mark.parametrize("validate", [True, False])
async def test_date_formats(redcap, sandbox, token, validate):
    row = people(1)[0] | {"born": "01/02/2003", "seen_at": "03/04/2005 06:07"}
    await redcap.import_records([row], date_format="DMY", validate=validate)
    assert filled(sandbox.records(token)) == [
        row | {"born": "2003-02-01", "seen_at": "2005-04-03 06:07"}
    ]


async def test_background_imports_are_submitted_not_saved(redcap):
    report = await redcap.import_records(people(3), background_process=True)
    assert (report.count, report.ids, report.submitted) == (0, [], ["1", "2", "3"])


async def test_batches_are_cut_by_cells_and_bytes_between_records(sandbox):
    token = await classic_project(sandbox, *(field(f"f{n}") for n in range(999)))
    redcap, tap = tapped(sandbox, token)
    await redcap.import_records(
        {"record_id": r} | {f"f{n}": "x" for n in range(999)} for r in range(1, 151)
    )
    await redcap.import_records({"record_id": r, "f0": "é" * 750_000} for r in range(1, 6))
    assert [len(batch) for batch in tap.imports] == [100, 50, 2, 2, 1]


async def test_an_import_is_cut_evenly_so_that_all_workers_end_together(sandbox):
    token = await classic_project(sandbox, *(field(f"f{n}") for n in range(999)))
    redcap, tap = tapped(sandbox, token)
    cells = {f"f{n}": "x" for n in range(999)}
    await redcap.import_records([{"record_id": r} | cells for r in range(1, 121)])
    assert list(map(len, tap.imports)) == [30] * 4


async def test_adjacent_rows_travel_together(sandbox, token):
    redcap, tap = tapped(sandbox, token)
    await redcap.import_records(sorted(visits(3), key=lambda row: row["study_id"]), batch_size=1)
    assert [[row["study_id"] for row in batch] for batch in tap.imports] == [[n, n] for n in "123"]


async def test_far_apart_rows_go_in_order_and_never_at_once(sandbox, token):
    active, peak = [], 0

    async def watch(form, send):
        nonlocal peak
        if is_import(form):
            rows = json.loads(form["data"])
            ids = {row["study_id"].lower() for row in rows}
            assert not any(ids & other for other in active)
            active.append(ids)
            peak = max(peak, len(active))
            await asyncio.sleep(0.03 if rows[0]["name"] == "0" else 0.005)
            active.remove(ids)

    rows = [
        {"study_id": record.upper() if turn == 1 else record, **BASELINE, "name": str(turn)}
        for turn in range(3)
        for record in "abc"
    ]
    await tapped(sandbox, token, watch)[0].import_records(rows, batch_size=1, validate=False)
    assert [row["name"] for row in sandbox.records(token)] == ["2"] * 3
    assert peak > 1


async def test_auto_numbered_rows_reach_one_new_record(sandbox):
    token = sandbox.add_project()
    before = sandbox.records(token)
    sandbox.faults = Faults(seconds_per_cell=0.0005)
    active = 0

    async def alone(form, send):
        nonlocal active
        if is_import(form):
            active += 1
            assert active == 1
            reply = await send()
            active -= 1
            return reply

    report = await tapped(sandbox, token, alone)[0].import_records(
        visits(5), force_auto_number=True, batch_size=2
    )
    assert report.auto_ids == {str(n): str(n + 2) for n in range(1, 6)}
    assert report.ids == list("34567")
    rows = sandbox.records(token)
    assert rows[:4] == before
    assert [(r["study_id"], r["name"] or r["notes"]) for r in rows[4:]] == [
        (str(n + 2), f"Person {n}") for n in range(1, 6) for _ in range(2)
    ]


async def test_auto_numbering_is_refused_unless_it_is_known_to_be_on(sandbox, token, redcap):
    blind = redcap.with_token(sandbox.add_user(token, "loader", api_export=0))
    with pytest.raises(ra.InputError, match="API Export"):
        await blind.import_records(people(1), force_auto_number=True)
    await redcap.import_project_info({"record_autonumbering_enabled": False})
    with pytest.raises(ra.InputError, match="overwrite"):
        await redcap.import_records(people(1), force_auto_number=True)
    assert sandbox.records(token) == []


async def test_ordinary_and_import_only_tokens(sandbox, token, redcap):
    ordinary = redcap.with_token(sandbox.add_user(token, "nurse"))
    await ordinary.import_records(
        [{"study_id": "1", **MEDICATION, "redcap_repeat_instance": "new"}]
    )
    blind = redcap.with_token(sandbox.add_user(token, "loader", api_export=0))
    with pytest.warns(ra.RedcapWarning, match="not validated"):
        assert (await blind.import_records(people(3))).count == 3
    assert len(await ordinary.export_records()) == 4


@pytest.mark.parametrize("wrap", [list, iter])
async def test_a_failure_says_what_was_saved(sandbox, token, wrap):
    rows = [*visits(3)[:4], *people(1, start=4), *visits(3)[4:]]
    rows[4]["pulse"] = "fast"
    redcap, _ = tapped(sandbox, token, concurrency=1)
    report = await report_of(redcap.import_records(wrap(rows), batch_size=1, validate=False))
    (rejection,) = report.rejected
    assert (rejection.row, rejection.record, rejection.field, rejection.value) == (
        5,
        "4",
        "pulse",
        "fast",
    )
    assert "does not follow the expected format" in rejection.message
    assert (report.ids, report.partial, report.unknown) == (["1"], ["2", "3"], [])
    assert len(sandbox.records(token)) == 4


async def test_nothing_more_is_sent_once_a_batch_is_rejected(sandbox, token):
    async def slow(form, send):
        await asyncio.sleep(0.01)

    rows = people(9)
    rows[2]["pulse"] = "fast"
    redcap, tap = tapped(sandbox, token, slow, concurrency=1)
    report = await report_of(redcap.import_records(rows, batch_size=1, validate=False))
    assert (report.ids, report.unknown, len(tap.imports)) == (["1", "2"], [], 3)


async def test_a_callback_that_raises_between_tries_leaves_the_batch_unknown(sandbox, token):
    def progress(now):
        if now.retries:
            raise KeyError

    redcap, _ = tapped(sandbox, token, failing({1}, httpx.ReadError("reset")))
    assert (await report_of(redcap.import_records(people(1), progress=progress))).unknown == ["1"]


async def test_a_source_that_breaks_half_way(redcap, sandbox, token):
    def source():
        yield from people(10)
        raise KeyError("lost the database")

    with pytest.raises(ra.ImportIncompleteError) as raised:
        await redcap.import_records(source(), batch_size=2)
    assert isinstance(raised.value.__cause__, KeyError)
    assert raised.value.report.ids == [row["study_id"] for row in sandbox.records(token)] != []


async def test_a_list_is_checked_whole_and_a_stream_as_it_comes(redcap, sandbox, token):
    rows = people(40)
    rows[-1]["pulse"] = "fast"
    assert (await report_of(redcap.import_records(rows, batch_size=2))).count == 0
    assert sandbox.records(token) == []
    report = await report_of(redcap.import_records(iter(rows), batch_size=2))
    assert 0 < report.count == len(sandbox.records(token)) < 40


@pytest.mark.parametrize("validate", [True, False])
@pytest.mark.parametrize(("column", "value"), [("pulse", "fast"), ("redcap_repeat_instance", "x")])
async def test_skipping_leaves_out_whole_records(redcap, sandbox, token, validate, column, value):
    rows = visits(9)
    rows[2][column] = rows[15][column] = value
    report = await redcap.import_records(rows, on_invalid="skip", validate=validate)
    assert [rejection.record for rejection in report.rejected] in (["3", "7"], ["7", "3"])
    assert report.ids == list("1245689")
    assert [row["study_id"] for row in sandbox.records(token)] == sorted(report.ids * 2)


async def test_errors_that_every_batch_would_meet_stop_at_once(sandbox, token):
    redcap, tap = tapped(sandbox, token, concurrency=1)
    options = {"on_invalid": "skip", "validate": False, "batch_size": 10}
    with pytest.raises(ra.ImportIncompleteError, match="not found in the project"):
        await redcap.import_records([row | {"nope": "1"} for row in people(50)], **options)
    reader = redcap.with_token(sandbox.add_user(token, "reader", api_import=0))
    with pytest.raises(ra.ImportIncompleteError, match="Import/Update"):
        await reader.import_records(people(50), **options)
    assert len(tap.imports) <= 4


async def test_prose_that_every_record_meets_is_not_blamed_on_each(sandbox, token):
    hook = failing(range(10**6), httpx.Response(400, text="ERROR: Closed."), after_write=False)
    redcap, tap = tapped(sandbox, token, hook)
    assert (await report_of(redcap.import_records(people(900), on_invalid="skip"))).count == 0
    assert len(tap.imports) < 80


UNCLEAR = [httpx.ReadTimeout("slow"), httpx.Response(502), httpx.Response(200, text='["1","')]


@pytest.mark.parametrize("failure", UNCLEAR)
async def test_plain_rows_are_resent_after_an_unclear_failure(sandbox, token, failure):
    report = await tapped(sandbox, token, failing({2}, failure))[0].import_records(
        people(6), batch_size=2
    )
    assert (report.count, report.unknown) == (6, [])


@pytest.mark.parametrize("failure", UNCLEAR)
@pytest.mark.parametrize("auto", [True, False])
async def test_rows_that_would_double_are_never_resent(sandbox, token, failure, auto):
    rows = [
        {
            "study_id": record,
            **MEDICATION,
            "redcap_repeat_instance": n if auto else "new",
            "drug": record + n,
        }
        for n in "12"
        for record in "abc"
    ]
    redcap, _ = tapped(sandbox, token, failing({2}, failure), concurrency=1)
    report = await report_of(redcap.import_records(rows, batch_size=1, force_auto_number=auto))
    assert (report.count, report.unknown) == (2, ["b"])
    assert [row["drug"] for row in sandbox.records(token)] == ["a1", "a2", "b1", "c1", "c2"]


async def test_an_outage_does_not_turn_every_record_unknown(sandbox, token):
    redcap, _ = tapped(sandbox, token, failing(range(99), httpx.Response(502), after_write=False))
    report = await report_of(
        redcap.import_records(people(50), batch_size=1, force_auto_number=True)
    )
    assert len(report.unknown) == 4


async def test_a_clear_failure_after_an_unclear_one_is_still_unknown(sandbox, token):
    lost = failing({1}, httpx.ReadError("reset"))

    async def then_down(form, send):
        if is_import(form) and sandbox.records(token):
            raise httpx.ConnectError("refused")
        return await lost(form, send)

    report = await report_of(tapped(sandbox, token, then_down)[0].import_records(people(2)))
    assert (report.ids, report.unknown) == ([], ["1", "2"])


@pytest.mark.parametrize("times", [1, 99])
async def test_the_answer_is_checked_against_what_was_sent(sandbox, token, times):
    redcap, tap = tapped(
        sandbox, token, failing(range(times + 1), httpx.Response(200, json=["1", "3"]))
    )
    if times == 1:
        assert (await redcap.import_records(people(3))).count == 3
    else:
        report = await report_of(redcap.import_records(people(3)))
        assert (report.ids, report.unknown) == (["1", "3"], ["2"])
    assert tap.imports[1] == people(1, start=2)


@pytest.mark.parametrize("auto", [False, True])
async def test_oversized_batches_are_halved(sandbox, token, auto):
    sandbox.faults = Faults(max_cells=20)
    redcap, tap = tapped(sandbox, token, concurrency=1)
    assert (
        await redcap.import_records(people(60), batch_size=20, force_auto_number=auto)
    ).count == 60
    assert filled(sandbox.records(token)) == people(60)
    assert max(map(len, tap.imports[4:])) <= 5


async def test_a_crash_after_saving_auto_numbered_rows_is_unknown(sandbox, token):
    crash = httpx.Response(500, json={"error": "REDCap ran out of server memory."})
    redcap, _ = tapped(sandbox, token, failing({1}, crash))
    report = await report_of(redcap.import_records(people(4), force_auto_number=True))
    assert report.unknown == list("1234")
    assert len(sandbox.records(token)) == 4


@pytest.mark.parametrize("times", [1, 99])
async def test_one_row_that_gets_an_empty_reply_is_never_called_rejected(sandbox, token, times):
    redcap, _ = tapped(sandbox, token, failing(range(times + 1), httpx.Response(200)))
    if times == 1:
        assert (await redcap.import_records(people(1))).count == 1
    else:
        report = await report_of(redcap.import_records(people(1)))
        assert (report.rejected, report.unknown) == ([], ["1"])


async def test_one_row_past_post_max_size_is_not_called_a_bad_token(redcap):
    rows = people(3)
    rows[1]["notes"] = "x" * 9_000_000
    report = await redcap.import_records(rows, on_invalid="skip")
    assert report.ids == ["1", "3"]
    assert "post_max_size" in report.rejected[0].message


async def test_after_a_timeout_later_rows_wait_for_the_late_write(sandbox, token, clock):
    sent = []

    async def slow(form, send):
        if is_import(form):
            sent.append((clock.now, json.loads(form["data"])[0]["name"]))
            if len(sent) == 1:
                clock.now += 600
                raise httpx.ReadTimeout("slow")

    rows = [{"study_id": r, **BASELINE, "name": n} for r, n in ["1a", "2b", "1c"]]
    redcap, _ = tapped(sandbox, token, slow, retry=ra.RetryPolicy())
    await redcap.import_records(rows, batch_size=1, validate=False)
    assert [(at, name) for at, name in sent if name != "b"] == [
        (1000, "a"),
        (1630, "a"),
        (1630, "c"),
    ]

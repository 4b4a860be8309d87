"""What an import sends, when it waits, and what it then says of itself."""

import asyncio

import anyio
import httpx
import pytest

import redcap_async as ra
from tests.imports.test_import import failing, report_of
from tests.support import (
    BASELINE,
    array,
    classic_project,
    field,
    filled,
    is_import,
    people,
    sent_rows,
    tapped,
)

MONTH_6 = {"redcap_event_name": "month_6_arm_1"}
NEW_DRUG = {**BASELINE, "redcap_repeat_instrument": "medication", "redcap_repeat_instance": "new"}
REFUSAL = httpx.Response(403, json={"error": "You do not have API Import/Update privileges."})


def drugs(count):
    return [{"study_id": str(n), **NEW_DRUG, "drug": f"Drug {n}"} for n in range(1, count + 1)]


def asked_for(tap, content):
    return sum(form["content"] == content for form in tap.forms)


async def test_the_message_gives_each_kind_of_problem_once(redcap):
    rows = people(3)
    rows[0]["pulse"] = rows[1]["pulse"] = "fast"
    rows[2]["weight"] = "heavy"
    with pytest.raises(ra.ImportIncompleteError) as raised:
        await redcap.import_records(rows)
    lines = str(raised.value).splitlines()
    places = [line.partition(":")[0] for line in lines if line.startswith("Row ")]
    assert places == ["Row 1, pulse", "Row 3, weight"]


async def test_progress_counts_a_record_once_its_last_row_is_saved(redcap):
    later = [{"study_id": n, **MONTH_6, "pulse": 70} for n in (1, 2)]
    seen = []
    await redcap.import_records([*people(3), *later], batch_size=1, progress=seen.append)
    done = [progress.done for progress in seen if progress.total]
    assert list(dict.fromkeys(done)) == [0, 1, 2, 3]
    assert done == sorted(done)


async def test_batches_grow_back_after_one_was_too_big(sandbox, token):
    too_big = failing({1}, httpx.Response(413), after_write=False)
    redcap, tap = tapped(sandbox, token, too_big, concurrency=1)
    await redcap.import_records(people(160, start=100), batch_size=8)
    sizes = list(map(len, tap.imports))
    assert max(sizes[1:10]) <= 4
    assert 8 in sizes[10:]


async def test_one_record_that_is_too_big_does_not_shrink_the_batches_of_others(sandbox, token):
    async def refuse_both_rows(form, send):
        if is_import(form) and [row["study_id"] for row in sent_rows(form)].count("1") > 1:
            return httpx.Response(413)

    big = [{"study_id": 1, **event, "notes": "x" * 100} for event in (BASELINE, MONTH_6)]
    small = [{"study_id": n, **BASELINE} for n in range(2, 9)]
    redcap, tap = tapped(sandbox, token, refuse_both_rows, concurrency=1)
    await redcap.import_records([*big, *small], batch_size=4)
    assert len(tap.imports[-1]) == 4


@pytest.mark.parametrize(("rows", "concurrency"), [(1100, 1), (600, 2)])
async def test_many_cells_are_cut_to_fit_the_server_and_to_keep_its_workers_busy(
    sandbox, rows, concurrency
):
    async def confirm(form, send):
        if is_import(form):
            return httpx.Response(200, json=[row["record_id"] for row in sent_rows(form)])

    cells = {f"f{n}": "x" for n in range(99)}
    token = await classic_project(sandbox, *map(field, cells))
    redcap, tap = tapped(sandbox, token, confirm, concurrency=concurrency)
    report = await redcap.import_records([{"record_id": str(n), **cells} for n in range(rows)])
    sizes = list(map(len, tap.imports))
    assert report.count == sum(sizes) == rows
    assert len(sizes) > 1
    assert max(sizes) <= 1000


async def test_a_new_instance_that_the_answer_leaves_out_is_not_sent_again(sandbox, token):
    redcap, _ = tapped(sandbox, token, failing({1}, httpx.Response(200, json=["1"])))
    report = await report_of(redcap.import_records(drugs(2)))
    assert (report.ids, report.unknown) == (["1"], ["2"])
    assert [row["drug"] for row in sandbox.records(token) if row["drug"]] == ["Drug 1", "Drug 2"]


async def test_unknown_new_instances_bring_a_warning_against_running_it_again(sandbox, token):
    redcap, _ = tapped(sandbox, token, failing({1}, httpx.Response(503)))
    with pytest.raises(ra.ImportIncompleteError, match="again would double") as raised:
        await redcap.import_records(drugs(2))
    assert (raised.value.report.ids, raised.value.report.unknown) == ([], ["1", "2"])
    assert "503" in str(raised.value)


async def test_setting_rows_aside_is_logged_and_spares_the_server(sandbox, token, clock, caplog):
    retry = ra.RetryPolicy(initial_wait=8)
    cut_off = failing({1}, httpx.ReadError("reset"))
    redcap, _ = tapped(sandbox, token, cut_off, retry=retry, concurrency=1)
    seen = []
    report = await report_of(redcap.import_records(drugs(2), batch_size=1, progress=seen.append))
    assert (report.ids, report.unknown, seen[-1].retries) == (["2"], ["1"], 1)
    assert "Setting aside 1 imported rows" in caplog.text
    assert max(clock.sleeps, default=0) >= 4


async def test_the_next_id_is_asked_for_once_however_many_batches_follow(sandbox, token):
    redcap, tap = tapped(sandbox, token)
    report = await redcap.import_records(people(6, start=11), force_auto_number=True, batch_size=2)
    assert report.ids == ["1", "2", "3", "4", "5", "6"]
    assert asked_for(tap, "generateNextRecordName") == 1


async def test_a_background_import_can_be_auto_numbered(redcap, sandbox, token):
    report = await redcap.import_records(
        people(2, start=11), force_auto_number=True, background_process=True
    )
    assert (report.ids, report.submitted) == ([], ["11", "12"])
    assert [row["study_id"] for row in sandbox.records(token)] == ["1", "2"]


async def test_the_design_is_read_again_once_for_each_kind_of_refusal(sandbox, token):
    rows = [row | {("pulse", "weight")[n % 2]: "much"} for n, row in enumerate(people(8))]
    redcap, tap = tapped(sandbox, token, concurrency=1)
    report = await redcap.import_records(rows, validate=False, on_invalid="skip", batch_size=1)
    assert len(report.rejected) == 8
    assert asked_for(tap, "metadata") == 1 + 2


async def test_a_choice_that_is_removed_meanwhile_stops_an_import_that_skips(
    redcap, sandbox, token
):
    async def meddle(form, send):
        if is_import(form) and len(tap.imports) == 2:
            fewer = {"select_choices_or_calculations": "1, Female | 2, Male"}
            fields = await redcap.export_metadata()
            await redcap.import_metadata(
                [f | fewer if f["field_name"] == "sex" else f for f in fields]
            )

    meddled, tap = tapped(sandbox, token, meddle, concurrency=1)
    rows = [row | {"sex": "9"} for row in people(6)]
    with pytest.raises(ra.ImportIncompleteError, match="'sex' was deleted or changed") as raised:
        await meddled.import_records(rows, on_invalid="skip", batch_size=2)
    assert (raised.value.report.ids, raised.value.report.rejected) == (["1", "2"], [])


async def test_a_new_records_last_row_is_sent_though_it_matches_what_is_stored_so_far(
    sandbox, token
):
    """The last row is compared when the first is saved, and the second is still in flight."""
    second_is_compared, first_is_saved, last_is_compared = (asyncio.Event() for _ in range(3))

    async def in_step(form, send):
        if is_import(form) and (name := sent_rows(form)[0].get("name")):
            await (second_is_compared if name == "Ann" else last_is_compared).wait()
            reply = await send()
            first_is_saved.set()
            return reply
        if array(form, "records") == ["3"]:
            second_is_compared.set()
            await first_is_saved.wait()
        elif array(form, "records") == ["4"]:
            last_is_compared.set()

    rows = []
    for other, name in enumerate(["Ann", "Bea", "Ann"], 2):
        rows += {"study_id": 1, **BASELINE, "name": name}, {"study_id": other, **BASELINE}
    redcap, _ = tapped(sandbox, token, in_step)
    with anyio.fail_after(5):
        await redcap.import_records(rows, only_changed=True, validate=False, batch_size=1)
    assert sandbox.records(token)[0]["name"] == "Ann"


@pytest.fixture
async def half_done(sandbox, token, tmp_path):
    """The checkpoint of an import of four people, which stopped after two."""
    path = tmp_path / "checkpoint"
    stopped, _ = tapped(sandbox, token, failing({2}, REFUSAL, after_write=False), concurrency=1)
    report = await report_of(stopped.import_records(people(4), batch_size=2, checkpoint=path))
    assert report.ids == ["1", "2"]
    return path


async def test_a_resumed_import_reads_back_what_the_earlier_run_saved(redcap, half_done):
    await redcap.import_records([{"study_id": 1, **BASELINE, "pulse": 99}])
    report = await report_of(redcap.import_records(people(4), checkpoint=half_done, read_back=True))
    assert [(c.record, c.field, c.old, c.new) for c in report.mismatched] == [
        ("1", "pulse", "99", "61")
    ]


async def test_an_unknown_column_stops_a_resumed_stream_that_skips(sandbox, token, half_done):
    rows = people(4)
    rows[2]["no_such_field"] = "x"
    redcap, tap = tapped(sandbox, token)
    call = redcap.import_records(iter(rows), checkpoint=half_done, on_invalid="skip")
    assert [rejection.field for rejection in (await report_of(call)).rejected] == ["no_such_field"]
    assert not tap.imports
    assert filled(sandbox.records(token)) == people(2)


async def test_a_row_that_got_no_answer_stays_unknown_if_the_resumed_stream_breaks(
    redcap, sandbox, token, tmp_path
):
    def breaking():
        yield from people(3)
        raise OSError("The source is gone.")

    options = {"checkpoint": tmp_path / "checkpoint", "batch_size": 2}
    silent, _ = tapped(sandbox, token, failing(range(2, 99), httpx.Response(503)), concurrency=1)
    assert (await report_of(silent.import_records(people(4), **options))).unknown == ["3", "4"]
    report = await report_of(redcap.import_records(breaking(), **options))
    assert (report.ids, report.unknown) == (["1", "2"], ["3"])

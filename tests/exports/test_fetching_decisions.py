"""What an export believes, what it asks for again, and how many requests that takes."""

import logging

import httpx
import pytest

import redcap_async as ra
from tests.exports.test_csv_wire import as_json, in_csv
from tests.exports.test_export import edited
from tests.exports.test_export_account import at_first_batch, hashing, ids
from tests.support import BASELINE, array, is_batch, people, tapped

MONTH_6 = {"redcap_event_name": "month_6_arm_1"}


@pytest.fixture
async def everything(redcap, sandbox, token):
    await redcap.import_records(people(12))
    return sandbox.records(token)


def once(hook):
    """Let the hook answer one request."""
    answers = []

    async def first(form, send):
        if not answers and (answer := await hook(form, send)):
            answers.append(answer)
            return answer

    return first


def answering(status):
    async def hook(form, send):
        return httpx.Response(status) if is_batch(form) else None

    return hook


def is_listing(form):
    return form["content"] == "record" and array(form, "fields") == ["study_id"]


async def test_a_reply_with_no_id_column_is_named_and_not_asked_for_again(
    sandbox, token, everything
):
    def without_ids(rows, _):
        return [{k: v for k, v in row.items() if k != "study_id"} for row in rows]

    redcap, tap = tapped(sandbox, token, edited(without_ids))
    with pytest.raises(ra.BadReplyError, match="no record id column"):
        await redcap.export_records()
    assert len(tap.batches) == 1


async def test_a_table_whose_batch_was_split_has_both_halves(redcap, sandbox, token, everything):
    splitting, tap = tapped(sandbox, token, once(answering(413)))
    assert await splitting.export_table() == await redcap.export_table(wire="json")
    assert [len(array(f, "records")) for f in tap.forms if f.get("format") == "csv"] == [0, 6, 6]


async def test_a_csv_that_differs_only_in_a_blank_column_is_not_believed(
    redcap, sandbox, token, everything
):
    odd, tap = tapped(sandbox, token, in_csv(lambda body: body.replace(b"dose", b"dosage")))
    assert await odd.export_table() == await redcap.export_table(wire="json")
    assert ids(everything) in as_json(tap)


def values_only(rows, _):
    """Some servers give the id no EAV row of its own."""
    return [row for row in rows if row.get("field_name") != "study_id"]


async def test_an_eav_record_with_none_of_the_chosen_values_is_not_missing(redcap, sandbox, token):
    await redcap.import_records([*people(1), {"study_id": 2, **BASELINE, "pulse": 70}])
    sparse, _ = tapped(sandbox, token, edited(values_only))
    rows = await sparse.export_records(fields="name", record_type="eav")
    assert [(row["record"], row["value"]) for row in rows] == [("1", "Person 1")]


async def test_labelled_eav_rows_need_not_come_from_every_event(redcap, sandbox, token):
    await redcap.import_records([*people(1), {"study_id": 1, **MONTH_6, "pulse": 70}])
    sparse, tap = tapped(sandbox, token, edited(values_only))
    rows = await sparse.export_records(fields="name", record_type="eav", raw_or_label="label")
    assert [row["value"] for row in rows] == ["Person 1"]
    assert sum(form.get("type") == "eav" for form in tap.forms) == 1


@pytest.mark.parametrize("last_id", ["z", "3"])
async def test_each_record_comes_once_when_renaming_goes_on_for_several_rounds(
    redcap, sandbox, token, everything, last_id
):
    """Record 3 gets its last id before the first round, and record 5 only in the second."""
    whole_lists, done = [], set()

    async def rename(step, pairs):
        if step not in done:
            done.add(step)
            for old, new in pairs.items():
                await redcap.rename_record(old, new)

    async def meddle(form, send):
        if is_batch(form):
            await rename("first", {"3": "a", "4": "b", "5": "c"})
            for old, new in ("cd", "de"):
                if old in array(form, "records"):
                    await rename(old, {old: new})
        elif is_listing(form) and not array(form, "records"):
            whole_lists.append(form)
            if len(whole_lists) == 3:  # The first planned it, and the second confirmed the loss.
                await rename("back", {"a": last_id})

    with pytest.warns(ra.RedcapWarning, match="newly listed"):
        rows = await tapped(sandbox, token, meddle)[0].export_records()
    assert sorted(row["study_id"] for row in rows) == sorted(ids(sandbox.records(token)))


async def test_records_that_are_deleted_meanwhile_are_counted_in_the_log(
    redcap, sandbox, token, everything, caplog
):
    caplog.set_level(logging.INFO, "redcap_async")
    deleting = at_first_batch(lambda: redcap.delete_records(["3", "4"]))
    assert len(await tapped(sandbox, token, deleting)[0].export_records()) == 10
    assert "2 records were deleted during the export" in caplog.text


@pytest.mark.filterwarnings("ignore:REDCap did not send")
async def test_named_records_with_hashed_ids_are_not_listed_again_before_the_fetch(
    sandbox, token, everything
):
    redcap, tap = tapped(sandbox, await hashing(sandbox, token))
    rows = await redcap.export_records(records=[2, 3], batch_size=1)
    assert [row["pulse"] for row in rows] == ["62", "63"]
    # One list plans the export, and one looks for the ids that it seems to lack.
    assert sum(is_listing(f) and array(f, "records") == ["2", "3"] for f in tap.forms) == 2


async def test_a_small_read_shows_its_total_at_once_and_counts_its_retries(
    sandbox, token, everything
):
    seen = []
    redcap, _ = tapped(sandbox, token, once(answering(503)))
    assert await redcap.export_records(records=[1, 2], progress=seen.append) == everything[:2]
    assert [(p.done, p.total, p.retries) for p in seen] == [(0, 2, 0), (0, 2, 1), (2, 2, 1)]


async def test_a_small_read_does_not_drop_a_row_that_it_cannot_place(redcap, sandbox, token):
    await redcap.import_records([*people(1), {"study_id": 1, **MONTH_6, "pulse": 70}])
    spoil = once(edited(lambda rows, _: [rows[0], rows[1] | {"study_id": ""}]))
    rows = await tapped(sandbox, token, spoil)[0].export_records(records=1)
    assert rows == sandbox.records(token)


async def test_a_small_read_whose_connection_breaks_is_just_sent_again(sandbox, token, everything):
    errors = [httpx.ReadError("reset")]

    async def cut_off(form, send):
        if is_batch(form) and errors:
            raise errors.pop()

    redcap, tap = tapped(sandbox, token, cut_off)
    assert await redcap.export_records(records=1) == everything[:1]
    assert [form["content"] for form in tap.forms] == ["metadata", "record", "record"]


async def test_a_hashed_record_that_never_comes_is_missing_whatever_columns_were_chosen(
    sandbox, token, everything
):
    async def drop_last(form, send):
        if "pulse" in array(form, "fields"):
            return httpx.Response(200, json=(await send()).json()[:-1])

    redcap, _ = tapped(sandbox, await hashing(sandbox, token), drop_last)
    with pytest.raises(ra.ExportIncompleteError) as raised:
        await redcap.export_records(fields="pulse")
    assert len(raised.value.report.missing) == 1


async def test_withheld_ids_bring_one_warning_however_many_rows_lack_them(
    sandbox, token, everything
):
    async def withhold(form, send):
        if form["content"] == "record":
            rows = [] if is_listing(form) else [{"notes": "x" * 50_000}] * 50
            return httpx.Response(200, json=rows)

    with pytest.warns(ra.RedcapWarning) as caught:
        rows = await tapped(sandbox, token, withhold)[0].export_records(fields="notes")
    assert len(rows) == 50
    assert sum("withhold the record id" in str(warning.message) for warning in caught) == 1

"""An export has every listed record, row and column, or says what became of it."""

import json
import warnings
from datetime import date, timedelta

import httpx
import pytest

import redcap_async as ra
from tests.exports.test_export import edited
from tests.support import BASELINE, array, classic_project, field, is_batch, people, tapped

DAG, SURVEY_ID = "redcap_data_access_group", "redcap_survey_identifier"


@pytest.fixture
def token(sandbox):
    return sandbox.add_project()


@pytest.fixture
async def everything(redcap, sandbox, token):
    await redcap.import_records(people(48, start=3))
    return sandbox.records(token)


async def hashing(sandbox, token):
    redcap = sandbox.connect(token)
    fields = await redcap.export_metadata()
    await redcap.import_metadata([fields[0] | {"identifier": "y"}, *fields[1:]])
    return sandbox.add_user(token, "analyst", data_export=2)


def at_first_batch(change):
    pending = [change]

    async def hook(form, send):
        if is_batch(form) and pending:
            await pending.pop()()

    return hook


def ids(rows):
    return list(dict.fromkeys(row["study_id"] for row in rows))


@pytest.mark.parametrize("record_type", ["flat", "eav"])
async def test_a_csv_that_is_cut_at_the_same_byte_each_time(sandbox, record_type):
    token = await classic_project(sandbox, field("a"))
    await sandbox.connect(token).import_records(
        {"record_id": n, "a": "123456é"} for n in range(1, 9)
    )
    options = {"fields": "a", "record_type": record_type}
    expected = await sandbox.connect(token).export_records(**options)
    for end in range(120):

        async def cut(form, send, end=end):
            if form.get("format") == "csv":
                return httpx.Response(200, content=(await send()).content[:end])

        assert (
            await tapped(sandbox, token, cut)[0].export_records(wire="csv", **options) == expected
        )


@pytest.mark.parametrize("damage", [lambda rows: rows[1:], lambda rows: rows + rows[:1]])
@pytest.mark.parametrize("times", [1, 99])
async def test_a_record_must_have_the_rows_that_were_listed(
    sandbox, token, everything, damage, times
):
    left = iter(range(times))
    spoil = edited(
        lambda rows, ids: damage(rows) if "1" in ids and next(left, None) is not None else rows
    )
    redcap, _ = tapped(sandbox, token, spoil)
    if times == 1:
        assert await redcap.export_records() == everything
    else:
        with pytest.raises(ra.ExportIncompleteError) as raised:
            await redcap.export_records()
        assert raised.value.report.missing == ["1"]


async def test_rows_with_none_of_the_chosen_columns_may_be_left_out(sandbox, token, everything):
    def named(rows, ids):
        return [row for row in rows if row["name"]]

    rows = await tapped(sandbox, token, edited(named))[0].export_records(fields="name")
    assert [row["name"] for row in rows] == [row["name"] for row in named(everything, None)]


async def test_rows_that_are_added_or_deleted_meanwhile(sandbox, token, redcap, everything):
    async def change():
        await redcap.delete_records("1", event="month_6_arm_1")
        await redcap.import_records([{"study_id": "9", "redcap_event_name": "month_6_arm_1"}])

    rows = await tapped(sandbox, token, at_first_batch(change))[0].export_records()
    assert rows == sandbox.records(token) != everything


@pytest.mark.parametrize("wire", ["json", "csv"])
async def test_a_renamed_record_comes_at_the_end(sandbox, token, redcap, everything, wire):
    renaming = at_first_batch(lambda: redcap.rename_record("30", "0a"))
    seen = []
    with pytest.warns(ra.RedcapWarning, match="may repeat an earlier record"):
        rows = await tapped(sandbox, token, renaming, concurrency=1)[0].export_records(
            batch_size=10, wire=wire, progress=seen.append
        )
    assert ids(rows) == [*(record for record in ids(everything) if record != "30"), "0a"]
    assert seen[-1].done == seen[-1].total


async def test_a_renamed_record_that_was_asked_for_is_missed_aloud(
    sandbox, token, redcap, everything
):
    renaming = at_first_batch(lambda: redcap.rename_record("30", "0a"))
    with pytest.warns(ra.RedcapWarning, match="1 of the records asked for"):
        rows = await tapped(sandbox, token, renaming)[0].export_records(
            records=[29, 30], batch_size=1
        )
    assert ids(rows) == ["29"]


async def test_many_deletions_share_their_listings(sandbox, token, redcap, everything):
    deleting = at_first_batch(lambda: redcap.delete_records(range(3, 51)))
    meddled, tap = tapped(sandbox, token, deleting)
    assert ids(await meddled.export_records(batch_size=2)) == ["1", "2"]
    assert sum(f["content"] == "record" and "records[0]" not in f for f in tap.forms) == 3


@pytest.mark.parametrize("record_type", ["flat", "eav"])
@pytest.mark.parametrize("hashed", [False, True])
@pytest.mark.parametrize(
    ("options", "named"),
    [({"fields": ["name", "pulse", "symptoms"]}, "send name\\."), ({"forms": "vitals"}, "notes")],
)
async def test_withheld_columns_are_named(sandbox, token, options, named, hashed, record_type):
    limited = (
        await hashing(sandbox, token) if hashed else sandbox.add_user(token, "a", data_export=2)
    )
    with pytest.warns(ra.RedcapWarning, match=named):
        await sandbox.connect(limited).export_records(record_type=record_type, **options)


async def test_a_combined_checkbox_has_arrived(redcap):
    with warnings.catch_warnings(action="error"):
        rows = await redcap.export_records(fields="symptoms", combine_checkbox_options=True)
    assert rows[0]["symptoms"] == "1"


@pytest.mark.parametrize("name", [DAG, SURVEY_ID, "enrolment_timestamp"])
@pytest.mark.parametrize("records", ["1", []])
async def test_a_named_column_of_redcaps_own_comes_alone(redcap, tmp_path, name, records):
    await redcap.download_records(tmp_path / "a.csv", fields=[name, "pulse"], records=records)
    assert (tmp_path / "a.csv").read_text("utf-8").splitlines()[0].split(",")[4:] == [name, "pulse"]


async def test_a_named_column_that_the_project_lacks_is_named(redcap):
    with pytest.warns(ra.RedcapWarning, match="send vitals_timestamp\\."):
        rows = await redcap.export_records(fields="vitals_timestamp")
    assert len(rows[0]) == 4


@pytest.mark.parametrize("hashed", [False, True])
@pytest.mark.parametrize("records", [None, ["2", "3", "nobody"], ["2"]])
async def test_dates_and_ids_never_share_a_request(sandbox, token, everything, records, hashed):
    for name, record in sandbox._project(token).records.items():
        record.modified -= timedelta(days=9 * (name not in ("3", "4")))
    redcap, tap = tapped(sandbox, await hashing(sandbox, token) if hashed else token)
    rows = await redcap.export_records(records=records, date_begin=date.today() - timedelta(1))
    assert [row["pulse"] for row in rows] == ["63", "64"][: 2 if not records else len(records) // 3]
    assert not any("dateRangeBegin" in form and array(form, "records") for form in tap.forms)


@pytest.mark.parametrize("times", [1, 99])
async def test_an_unbatched_export_is_held_to_its_list_too(sandbox, token, everything, times):
    left = iter(range(times))

    async def drop(form, send):
        is_data = form["content"] == "record" and "fields[0]" not in form
        if is_data and next(left, None) is not None:
            return httpx.Response(200, json=(await send()).json()[:-1])

    redcap, _ = tapped(sandbox, await hashing(sandbox, token), drop)
    if times == 1:
        assert len(await redcap.export_records()) == len(everything)
    else:
        with pytest.raises(ra.ExportIncompleteError):
            await redcap.export_records()


@pytest.mark.parametrize("spare", [0, 700_000])
@pytest.mark.parametrize("at", [0, 1000, 1999])
async def test_one_fat_record_does_not_make_every_batch_small(sandbox, at, spare):
    token = await classic_project(sandbox, field("a"), field("b", form="form_2"))
    rows = [{"record_id": n} for n in range(1, 2001)]
    rows[at] |= {"a": "x" * 300_000, "b": "x" * (800_000 if spare else 699_850)}
    await sandbox.connect(token).import_records(rows)

    async def limit(form, send):
        reply = await send()
        return httpx.Response(200) if len(reply.content) > 1_000_000 else reply

    redcap, tap = tapped(sandbox, token, limit)
    assert await redcap.export_records() == sandbox.records(token)
    assert len(tap.forms) < 60


@pytest.mark.parametrize("end", [0, 1, 30, -1, -2])
@pytest.mark.parametrize("times", [1, 99])
async def test_a_report_with_label_headers_that_is_empty_or_cut(sandbox, token, redcap, end, times):
    await redcap.import_records([{"study_id": "2", **BASELINE, "smoker": "1"}])
    expected, left = await redcap.export_report(1, raw_or_label_headers="label"), iter(range(times))

    async def cut(form, send):
        if form["format"] == "csv" and next(left, None) is not None:
            return httpx.Response(200, content=(await send()).content[:end])

    call = tapped(sandbox, token, cut)[0].export_report(1, raw_or_label_headers="label")
    if times == 1 or end == -1:
        assert await call == expected != []
    else:
        with pytest.raises(ra.BadReplyError):
            await call


async def test_a_report_that_really_is_empty(sandbox):
    redcap = sandbox.connect(sandbox.add_project(records=False))
    assert await redcap.export_report(1, raw_or_label_headers="label") == []


async def test_label_headers_are_never_cut(sandbox, token, redcap):
    expected, cuts = await redcap.export_records(raw_or_label_headers="label"), [3]

    async def cut(form, send):
        if form.get("rawOrLabelHeaders") == "label" and cuts:
            return httpx.Response(200, text=(await send()).text.partition("\n")[0][: -cuts.pop()])

    rows = await tapped(sandbox, token, cut)[0].export_records(raw_or_label_headers="label")
    assert json.dumps(rows) == json.dumps(expected)


async def test_a_row_that_one_form_lacks_is_not_filled_with_blanks(sandbox, token):
    async def drop(form, send):
        if is_batch(form) and "fields[0]" not in form:
            return httpx.Response(413)
        if array(form, "forms") == ["vitals"]:
            return httpx.Response(200, json=(await send()).json()[1:])

    with pytest.raises(ra.ExportIncompleteError):
        await tapped(sandbox, token, drop)[0].export_records(records="1")


async def test_a_pdf_that_lacks_its_end_is_an_error(sandbox, token):
    async def cut(form, send):
        return httpx.Response(200, content=(await send()).content[:-20])

    with pytest.raises(ra.BadReplyError, match="cut short"):
        await tapped(sandbox, token, cut)[0].export_pdf(record="1")


@pytest.mark.parametrize(
    "damage", [lambda rows: rows[:40], lambda rows: rows + rows[:1] * (len(rows) > 40)]
)
async def test_eav_rows_are_held_to_the_list_too(sandbox, token, redcap, everything, damage):
    spoilt, _ = tapped(sandbox, token, edited(lambda rows, ids: damage(rows)))
    expected = await redcap.export_records(record_type="eav")
    assert await spoilt.export_records(record_type="eav") == expected


async def test_an_unbatched_export_that_stays_short_is_never_silent(sandbox, token, everything):
    async def cap(form, send):
        if form.get("type") == "eav":
            return httpx.Response(200, json=(await send()).json()[:20])

    redcap, _ = tapped(sandbox, await hashing(sandbox, token), cap)
    with pytest.warns(ra.RedcapWarning, match="fewer rows than it lists"):
        await redcap.export_records(record_type="eav", fields="pulse")


async def test_a_record_that_takes_a_deleted_ones_id(sandbox, token, redcap, everything):
    async def meddle(form, send):
        if is_batch(form) and (step := steps.pop(form["records[0]"], None)):
            await step()

    steps = {"1": lambda: redcap.delete_records(10), "41": lambda: redcap.rename_record(50, 10)}
    with pytest.warns(ra.RedcapWarning, match="renamed"):
        rows = await tapped(sandbox, token, meddle, concurrency=1)[0].export_records(batch_size=5)
    assert (len(ids(rows)), rows[-1]["study_id"], rows[-1]["name"]) == (49, "10", "Person 50")


@pytest.mark.parametrize("more", [[], ["pulse"]])
async def test_every_named_column_is_in_some_table(redcap, more):
    tables = await redcap.export_tables(fields=[SURVEY_ID, *more])
    assert [SURVEY_ID in table.column_names for table in tables.values()] == [True]

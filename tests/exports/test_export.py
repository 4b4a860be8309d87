import asyncio
import json
import logging
import re
from datetime import date, datetime, timedelta
from xml.etree import ElementTree

import httpx
import pytest

import redcap_async as ra
from redcap_async.testing import Faults
from tests.support import (
    BASELINE,
    array,
    classic_project,
    field,
    filled,
    is_batch,
    people,
    read_csv,
    tapped,
)
from tests.systems import is_private

AWKWARD = 'a "quoted", text\r\nline two\ttab <&> ]]> é 日本 😀 \\ '


@pytest.fixture
def token(sandbox):
    """The demo study with its two records."""
    return sandbox.add_project()


@pytest.fixture
async def everything(redcap, sandbox, token):
    rows = people(18, start=3)
    rows[0] |= {"notes": AWKWARD, "redcap_data_access_group": "north"}
    extra = {
        "study_id": "4",
        "redcap_event_name": "extra_visit_arm_1",
        "redcap_repeat_instance": "1",
    }
    await redcap.import_records([*rows, extra | {"pulse": "99"}, {"study_id": "21", **BASELINE}])
    return sandbox.records(token)


def edited(change):
    """A hook that rewrites the rows of each JSON batch."""

    async def hook(form, send):
        if is_batch(form) and form["format"] == "json":
            rows = (await send()).json()
            ids = array(form, "records") or [next(iter(row.values())) for row in rows]
            return httpx.Response(200, json=change(rows, list(dict.fromkeys(ids))))

    return hook


async def test_rows_come_in_the_projects_order_whatever_order_replies_take(
    sandbox, token, everything
):
    async def jumble(form, send):
        if is_batch(form):
            await asyncio.sleep(0.02 if int(form["records[0]"]) % 2 else 0)
            rows = (await send()).json()
            return httpx.Response(200, json=sorted(rows, key=lambda row: -int(row["study_id"])))

    redcap, tap = tapped(sandbox, token, jumble)
    assert await redcap.export_records(batch_size=3) == everything
    assert sorted(int(record) for batch in tap.batches for record in batch) == list(range(1, 22))


async def test_a_slow_reader_slows_the_fetching(sandbox, token, everything):
    redcap, tap = tapped(sandbox, token, concurrency=2)
    async with redcap.stream_records(batch_size=1) as rows:
        await anext(rows)
        for _ in range(300):
            await asyncio.sleep(0)
        assert len(tap.batches) == 5
        assert await redcap.export_version(), "the waiting batches hold no slot"
    with pytest.raises(ra.InputError, match="closed"):
        await anext(rows)


async def test_the_readers_own_error_arrives_bare(redcap):
    with pytest.raises(KeyError):
        async with redcap.stream_records(batch_size=1) as rows:
            async for row in rows:
                row["nope"]


async def test_a_failed_stream_never_looks_finished(sandbox, token):
    async def refuse(form, send):
        return httpx.Response(400, json={"error": "No."}) if is_batch(form) else None

    async with tapped(sandbox, token, refuse)[0].stream_records() as rows:
        for _ in range(2):
            with pytest.raises(ra.ApiError):
                await anext(rows)


async def test_batches_are_sized_by_cells(sandbox):
    token = await classic_project(sandbox, *(field(f"f{n}") for n in range(2998)))
    redcap, tap = tapped(sandbox, token, concurrency=1)
    await redcap.import_records([{"record_id": n} for n in range(1, 71)])
    assert len(await redcap.export_records()) == 70
    assert [len(batch) for batch in tap.batches] == [35, 35]
    wanted = [f"f{n}" for n in range(1500)]
    assert list((await redcap.export_records(records=1, fields=wanted))[0]) == [
        "record_id",
        *wanted,
    ]


async def test_selections(redcap, everything):
    async def ids(**options):
        return [row["study_id"] for row in await redcap.export_records(**options)]

    assert await ids(records=[]) == await ids(events=[]) == await ids(records=["nobody"]) == []
    assert await ids(records="12") == ["12"]
    assert await ids(records=[12, 5, 5, "nobody"]) == ["5", "12"]
    assert await ids(records=range(2000, 19, -1)) == ["20", "21"]
    assert await ids(events="month_6_arm_1") == ["1"]
    assert await ids(filter_logic="[pulse] > 79 and ([sex] = '2' or [study_id] = 4)") == ["2", "4"]
    assert await ids(filter_logic='[symptoms(1)] = "1"', batch_size=1) == ["1", "1"]
    assert await ids(date_end=date.today() - timedelta(1)) == []
    assert len(await ids(date_begin=datetime(2020, 1, 1), date_end=date.today())) == len(everything)
    rows = await redcap.export_records(fields=["sex", "redcap_event_name"], forms="medication")
    assert list(rows[0]) == [
        *("study_id", "redcap_event_name", "redcap_repeat_instrument", "redcap_repeat_instance"),
        *("sex", "drug", "dose", "medication_complete"),
    ]


@pytest.mark.parametrize("wire", ["json", "csv"])
async def test_options(redcap, everything, wire):
    async def first(record="1", **options):
        return (await redcap.export_records(records=record, wire=wire, **options))[0]

    labels = await first(raw_or_label="label")
    assert (labels["sex"], labels["symptoms___1"], labels["redcap_event_name"]) == (
        "Female",
        "Checked",
        "Baseline",
    )
    assert (await first(raw_or_label="label", export_checkbox_labels=True))[
        "symptoms___1"
    ] == "Cough"
    assert (await first(combine_checkbox_options=True))["symptoms"] == "1"
    assert (await first(decimal_character=",", csv_delimiter="tab"))["weight"] == "61,5"
    assert (await first("3", export_blank_for_gray_form_status=True))["vitals_complete"] == ""
    assert (await first("3", export_data_access_groups=True))["redcap_data_access_group"] == "north"
    assert "enrolment_timestamp" in await first(export_survey_fields=True)
    headed = await first(raw_or_label_headers="label")
    assert list(headed.values()) == list(everything[0].values())
    assert (headed["Event Name"], headed["Complete? (2)"]) == ("baseline_arm_1", "2")
    eav = await redcap.export_records(record_type="eav", fields="symptoms", wire=wire, batch_size=2)
    assert [(r["record"], r["value"]) for r in eav if r["field_name"] == "symptoms"] == [("1", "1")]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"filter_logic": "([pulse] > 1"}, "unbalanced"),
        ({"filter_logic": "[pulse > 1"}, "unbalanced"),
        ({"filter_logic": "[name] = 'a"}, "quote"),
        ({"filter_logic": "[baseline_arm_1][puls] > 1"}, "Did you mean 'pulse'"),
        ({"filter_logic": "[symptoms___1] = 1"}, r"\[symptoms\(code\)\]"),
        ({"forms": "vital"}, "Did you mean 'vitals'"),
        ({"date_end": "31/01/2024"}, "2024-01-31"),
        ({"records": [""]}, "blank"),
        ({"wire": "xml"}, "wire"),
        ({"batch_size": 0}, "batch_size"),
    ],
)
async def test_bad_selections_are_refused_before_sending(sandbox, token, options, message):
    redcap, tap = tapped(sandbox, token)
    with pytest.raises(ra.InputError, match=message):
        await redcap.export_records(**options)
    assert all(form["content"] in ("metadata", "instrument") for form in tap.forms)


async def test_a_misspelt_option_is_a_type_error(redcap):
    with pytest.raises(TypeError, match="'fields'"):
        await redcap.export_records(field=["sex"])


async def test_brackets_inside_quotes_are_text(redcap):
    assert await redcap.export_records(filter_logic='[name] = "it\'s [odd]("') == []


@pytest.mark.parametrize("suffix", ["csv", "json", "jsonl", "xml", "XLSX"])
async def test_downloads_hold_the_exact_rows(redcap, everything, tmp_path, suffix):
    path = tmp_path / f"study.{suffix}"
    result = await redcap.download_records(path, batch_size=4)
    assert (result.path, result.records, result.rows) == (path, 21, len(everything))
    assert list(ra.read_records(path)) == everything
    assert list(tmp_path.iterdir()) == [path]
    assert is_private(path)
    independent = {"csv": read_csv, "json": lambda path: json.loads(path.read_bytes())}
    if suffix in independent:
        assert independent[suffix](path) == everything


async def test_an_odm_download_is_one_document_whose_references_resolve(
    redcap, everything, tmp_path
):
    await redcap.download_records(tmp_path / "a.xml", batch_size=2, export_data_access_groups=True)
    root = ElementTree.parse(tmp_path / "a.xml").getroot()
    defined = {element.get("OID") for element in root.iter()}
    used = {
        v for e in root.iter() for k, v in e.attrib.items() if k.endswith("OID") and k != "FileOID"
    }
    assert used <= defined
    assert len(root.findall("{*}ClinicalData")) == 1
    assert len(root.findall("{*}ClinicalData/{*}SubjectData")) == 21
    assert AWKWARD in [item.get("Value") for item in root.findall(".//{*}ItemData")]


async def test_an_empty_project_still_has_a_header(sandbox, everything, tmp_path):
    async with sandbox.connect(sandbox.add_project(records=False)) as redcap:
        for suffix in ("csv", "json", "jsonl", "xml", "parquet", "xlsx"):
            await redcap.download_records(tmp_path / f"a.{suffix}")
            assert list(ra.read_records(tmp_path / f"a.{suffix}")) == []
    assert (tmp_path / "a.csv").read_text("utf-8").strip().split(",") == list(everything[0])


async def test_bad_destinations_fail_before_any_request(sandbox, redcap, tmp_path):
    with pytest.raises(ra.InputError, match=r"\.csv"):
        await redcap.download_records(tmp_path / "a.sav")
    with pytest.raises(ra.StorageError, match="folder exists"):
        await redcap.download_records(tmp_path / "no" / "a.csv")
    assert sandbox.traffic.requests == 0


async def test_formulas_warn_or_are_escaped(redcap, tmp_path):
    await redcap.import_records([{"study_id": "1", **BASELINE, "name": "=1+1", "weight": "-1.5"}])
    with pytest.warns(ra.RedcapWarning, match="formula, in name\\."):
        await redcap.download_records(tmp_path / "a.csv")
    assert read_csv(tmp_path / "a.csv")[0]["name"] == "=1+1"
    await redcap.download_records(tmp_path / "a.csv", escape_formulas=True)
    row = read_csv(tmp_path / "a.csv")[0]
    assert (row["name"], row["weight"]) == ("'=1+1", "-1.5")


async def test_dropped_records_are_fetched_again(sandbox, token, everything):
    redcap, _ = tapped(
        sandbox, token, edited(lambda rows, ids: [r for r in rows if r["study_id"] in ids[:3]])
    )
    assert await redcap.export_records() == everything


async def test_named_records_that_their_listing_drops_are_not_taken_for_unknown(
    sandbox, token, everything
):
    async def drop(form, send):
        if len(array(form, "records")) == 3 and not is_batch(form):
            return httpx.Response(200, json=(await send()).json()[1:])

    rows = await tapped(sandbox, token, drop)[0].export_records(records=[5, 6, 7])
    assert [row["study_id"] for row in rows] == ["5", "6", "7"]


async def test_records_that_were_not_asked_for_are_not_doubled(sandbox, token, everything):
    redcap, _ = tapped(sandbox, token, edited(lambda rows, ids: everything))
    assert await redcap.export_records(batch_size=5) == everything


async def test_a_record_deleted_meanwhile_is_no_error(sandbox, token, redcap, everything):
    async def delete(form, send):
        if is_batch(form) and len(sandbox.records(token)) == len(everything):
            await redcap.delete_records(["7", "8"])

    rows = await tapped(sandbox, token, delete, concurrency=1)[0].export_records(batch_size=5)
    assert rows == [row for row in everything if row["study_id"] not in ("7", "8")]


async def test_a_record_that_is_always_dropped_raises(sandbox, token, everything, tmp_path):
    async def drop(form, send):
        if "records[0]" in form:  # from the question whether it exists, too
            if form["format"] == "csv":
                return httpx.Response(200, text=re.sub(r"(?m)^7,.*\n", "", (await send()).text))
            rows = (await send()).json()
            return httpx.Response(200, json=[row for row in rows if row["study_id"] != "7"])

    with pytest.raises(ra.ExportIncompleteError) as raised:
        await tapped(sandbox, token, drop)[0].download_records(tmp_path / "a.csv", batch_size=5)
    assert raised.value.report.missing == ["7"]
    assert list(tmp_path.iterdir()) == []


async def test_a_csv_cut_anywhere_is_noticed(sandbox, token):
    expected = sandbox.records(token)
    plain, _ = tapped(sandbox, token)
    size = len(",".join(expected[0])) + sum(len(",".join(row.values())) + 1 for row in expected)
    for end in range(size - 260, size + 12):
        cuts = [end]

        async def cut(form, send, cuts=cuts):
            if is_batch(form) and cuts:
                return httpx.Response(200, content=(await send()).content[: cuts.pop()])

        assert await tapped(sandbox, token, cut)[0].export_records(wire="csv") == expected
    assert await plain.export_records(wire="csv") == expected


@pytest.mark.parametrize(
    "failure",
    [
        httpx.Response(200, text=""),
        httpx.Response(413),
        httpx.Response(500, json={"error": "REDCap ran out of server memory."}),
        httpx.ReadTimeout("slow"),
        httpx.Response(504),
    ],
)
async def test_oversized_batches_are_halved_and_stay_smaller(
    sandbox, token, everything, failure, caplog
):
    async def limit(form, send):
        if is_batch(form) and len(array(form, "records")) > 2:
            if isinstance(failure, Exception):
                raise failure
            return httpx.Response(failure.status_code, content=failure.content)

    redcap, tap = tapped(sandbox, token, limit, concurrency=1)
    with caplog.at_level(logging.WARNING):
        assert await redcap.export_records(batch_size=4) == everything
    assert max(map(len, tap.batches[-6:])) == 2
    assert "Splitting an export of 4 records" in caplog.text


@pytest.mark.parametrize("options", [{}, {"fields": ["name", "pulse"], "forms": "medication"}])
async def test_one_record_that_is_too_big_comes_by_form(sandbox, redcap, options):
    expected = await redcap.export_records(**options)
    sandbox.faults = Faults(max_cells=24 if options else 40)
    rows = await redcap.export_records(**options)
    assert rows == expected
    assert list(rows[0]) == list(expected[0])


@pytest.mark.parametrize(("cells", "cure"), [(3, "records="), (20, "a few fields")])
async def test_when_nothing_fits_the_error_says_what_to_do(sandbox, redcap, cells, cure):
    sandbox.faults = Faults(max_cells=cells)
    with pytest.raises(ra.TooLargeError, match=cure):
        await redcap.export_records()


async def test_hashed_ids_fall_back_to_one_request(sandbox, token, redcap, everything):
    fields = await redcap.export_metadata()
    await redcap.import_metadata([fields[0] | {"identifier": "y"}, *fields[1:]])
    hidden, tap = tapped(sandbox, sandbox.add_user(token, "analyst", data_export=2))
    rows = await hidden.export_records(batch_size=2)
    assert [row["pulse"] for row in rows] == [row["pulse"] for row in everything]
    assert {len(row["study_id"]) for row in rows} == {32}
    assert "name" not in rows[0]
    assert tap.batches == [[]]


async def test_real_ids_that_look_hashed_are_still_batched(sandbox):
    redcap, tap = tapped(sandbox, await classic_project(sandbox))
    await redcap.import_records([{"record_id": letter * 32} for letter in "abc"])
    assert len(await redcap.export_records(batch_size=1)) == len(tap.batches) == 3


async def test_batches_without_repeat_columns_give_one_table(sandbox, token, redcap, everything):
    def strip(rows, ids):
        repeats = any(row["redcap_repeat_instance"] for row in rows)
        return [{k: v for k, v in row.items() if repeats or "repeat" not in k} for row in rows]

    varying, _ = tapped(sandbox, token, edited(strip))
    async with varying.stream_records(records=range(2, 9), batch_size=1) as stream:
        rows = [row async for row in stream]
    assert [list(row.items()) for row in rows] == [list(r.items()) for r in everything[3:11]]


async def test_a_column_that_appears_late_is_not_lost(sandbox, token, everything, tmp_path):
    def late(rows, ids):
        return [row | {"added": "x"} if ids == ["21"] else row for row in rows]

    expected = [row | {"added": "x" * (row["study_id"] == "21")} for row in everything]
    redcap, _ = tapped(sandbox, token, edited(late))
    with pytest.warns(ra.RedcapWarning, match="came without added"):
        assert await redcap.export_records(batch_size=4) == expected
        await redcap.download_records(tmp_path / "a.csv", batch_size=4, wire="json")
    assert read_csv(tmp_path / "a.csv") == expected


async def test_progress_counts_records(redcap, everything):
    seen = []
    await redcap.export_records(batch_size=10, progress=seen.append)
    assert [(now.done, now.total) for now in seen] == [(0, 21), (10, 21), (20, 21), (21, 21)]


async def test_a_changed_dictionary_is_noticed_at_the_next_call(redcap):
    await redcap.export_records()
    await redcap.import_metadata([*await redcap.export_metadata(), field("new", form="medication")])
    row = {"study_id": "9", **BASELINE, "redcap_repeat_instrument": "medication"}
    row |= {"redcap_repeat_instance": "1", "new": "x"}
    await redcap.import_records([row])
    assert filled(await redcap.export_records(filter_logic="[new] = 'x'")) == [row]

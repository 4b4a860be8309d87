"""An id is judged against the project."""

import httpx
import pandas as pd
import pytest

import redcap_async as ra
from tests.support import people, tapped


def listings(tap):
    return sum(form["content"] == "record" and "data" not in form for form in tap.forms)


@pytest.mark.parametrize("kind", ["file", "frame", "stream", "long list"])
@pytest.mark.parametrize(
    ("stored", "given"), [("001", "1"), ("1", "001"), ("2.10", "2.1"), ("2.1", "2.10"), ("0", "00")]
)
async def test_the_same_number_with_other_zeros_makes_no_new_record(study, kind, stored, given):
    await study.holding(stored)
    rows = [{"record_id": record, "note": "x"} for record in (given, *map(str, range(500, 620)))]
    frame = pd.DataFrame(rows)
    sources = {"file": study.file(frame.to_csv(index=False)), "frame": frame, "stream": iter(rows)}
    report = await study.redcap.import_records(sources.get(kind, rows), on_invalid="skip")
    assert ([r.record for r in report.rejected], report.count) == ([given], 120)
    assert given not in study.stored("note")
    assert listings(study.tap) == 1


@pytest.mark.parametrize("record", ["1.0", "01-Mar", "Total", "Mean", "1.2E+11"])
async def test_an_id_that_the_project_has_is_right_however_it_looks(study, record):
    path = study.file(f"record_id,note\n{record},new\n")
    assert await study.redcap.validate_records(path)
    await study.holding(record)
    assert (await study.redcap.import_records(path)).ids == [record]


async def test_twins_that_both_exist_are_both_right(study):
    for record in ("1", "01"):
        await study.holding(record)
    await study.redcap.import_records(study.file("record_id,note\n1,a\n01,b\n"))
    assert study.stored("note") == {"1": "a", "01": "b"}


async def test_a_twin_can_be_made_on_purpose(study):
    await study.holding("001")
    await study.redcap.import_records(study.file("record_id,note\n1,a\n"), validate=False)
    assert study.stored("note") == {"001": "", "1": "a"}


async def test_ids_that_are_no_numbers_cost_no_listing(study):
    await study.redcap.import_records(study.file("record_id,note\nP1,a\n"))
    assert not listings(study.tap)


async def test_small_writes_list_only_for_spare_zeros_and_share_that_listing(study):
    await study.holding("001")
    await study.redcap.import_records([{"record_id": 7}])
    assert not listings(study.tap)
    for record in ("001", "002", "001"):
        await study.redcap.import_records([{"record_id": record}])
    assert listings(study.tap) == 1
    with pytest.raises(ra.ImportIncompleteError, match="but for zeros"):
        await study.redcap.import_records([{"record_id": "007"}])


async def test_a_small_write_is_never_rejected_on_an_old_listing(study):
    await study.holding("1")
    await study.redcap.import_records([{"record_id": "02"}])
    await study.redcap.delete_records(["1"])
    assert (await study.redcap.import_records([{"record_id": "01"}])).ids == ["01"]


async def test_auto_numbered_rows_have_no_twins(sandbox, token, redcap):
    await redcap.import_records([people(1)[0] | {"study_id": "001"}])
    report = await redcap.import_records(pd.DataFrame(people(1)), force_auto_number=True)
    assert report.count == 1


async def test_a_token_that_cannot_list_is_told_so(sandbox, token):
    async def refuse(form, send):
        if form["content"] == "record" and "data" not in form:
            return httpx.Response(400, json={"error": "No Access"})

    redcap, _ = tapped(sandbox, token, refuse)
    with pytest.warns(ra.RedcapWarning, match="cannot list the records"):
        await redcap.import_records([people(1)[0] | {"study_id": "001"}])


@pytest.mark.parametrize(
    ("stored", "given"), [("001", 1), ("12345678901234567", 12345678901234568)]
)
async def test_a_small_list_that_is_compared_has_its_ids_judged(study, stored, given):
    await study.holding(stored)
    rows = [{"record_id": given, "note": "x"}]
    report = await study.redcap.import_records(rows, only_changed=True, on_invalid="skip")
    assert [rejection.record for rejection in report.rejected] == [str(given)]

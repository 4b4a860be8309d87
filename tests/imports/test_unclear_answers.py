"""An answer that proves nothing makes no row saved, and none safe to send twice."""

import httpx
import pytest

from tests.imports.test_import import failing, report_of
from tests.support import filled, is_import, people, tapped

MAY_STILL_RUN = {
    "timeout": httpx.ReadTimeout("slow"),
    "reset": httpx.ReadError("reset"),
    "500": httpx.Response(500),
    "502": httpx.Response(502),
    "504": httpx.Response(504),
}


@pytest.mark.parametrize("failure", MAY_STILL_RUN)
async def test_auto_numbered_rows_that_may_yet_be_saved_are_not_resent(sandbox, token, failure):
    """The next id has not moved when the client looks, because the write is still running."""
    fail, running = failing({1}, MAY_STILL_RUN[failure], after_write=False), []

    async def save_late(form, send):
        if is_import(form):
            running.append(send)
        return await fail(form, send)

    redcap, _ = tapped(sandbox, token, save_late)
    report = await report_of(redcap.import_records(people(2), force_auto_number=True))
    assert (report.ids, report.unknown) == ([], ["1", "2"])
    await running[0]()
    assert filled(sandbox.records(token)) == people(2)


def counting(count):
    """A hook that answers every import with this count, in place of ids."""
    return failing(range(99), httpx.Response(200, json={"count": count}), after_write=False)


@pytest.mark.parametrize("count", [3, "3"], ids=repr)
async def test_a_count_of_the_records_that_were_sent_confirms_them(sandbox, token, count):
    rows = [*people(3), {"study_id": "1", "redcap_event_name": "month_6_arm_1", "pulse": "70"}]
    report = await tapped(sandbox, token, counting(count))[0].import_records(rows)
    assert report.ids == ["1", "2", "3"]


@pytest.mark.parametrize("count", [0, 2, 4, "", None])
async def test_any_other_count_confirms_nothing(sandbox, token, count):
    report = await report_of(tapped(sandbox, token, counting(count))[0].import_records(people(3)))
    assert (report.ids, report.unknown) == ([], ["1", "2", "3"])


async def test_no_count_confirms_auto_numbered_rows(sandbox, token):
    redcap, tap = tapped(sandbox, token, counting(3))
    report = await report_of(redcap.import_records(people(3), force_auto_number=True))
    assert (report.ids, report.unknown, len(tap.imports)) == ([], ["1", "2", "3"], 1)

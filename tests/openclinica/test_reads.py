"""A read falls back until it fits, is labelled truly, and says why it brings nothing."""

import io
import re

import anyio
import httpx
import pytest

import redcap_async as ra
from redcap_async.openclinica.reading import fetcher
from redcap_async.openclinica.reading.filters import EVERYTHING
from redcap_async.testing import Faults
from tests.openclinica.support import adverse, imported, pulse, refuse_the_design, tapped

SITES = ["NORTH", "NORTH", "SOUTH", "SOUTH", "S"]
ONE = {"participant": "1", "event": "SE_BASE"}


@pytest.fixture(autouse=True)
async def data(clinic):
    await imported(clinic, [*(pulse(f"7{who}", who) for who in "12345"), adverse("rash")])


@pytest.mark.parametrize(("most", "requests"), [(6, 1), (3, 4), (2, 6)])
async def test_a_read_falls_back_no_further_than_it_must(server, clinic, tmp_path, most, requests):
    whole, shown = await clinic.export_clinical_data("S"), []
    server.faults = Faults(max_cells=most)
    oc, paths = tapped(server)
    assert await oc.export_clinical_data("S", progress=shown.append) == whole
    assert sum(path.endswith("/*") for path in paths) == requests
    assert (shown[-1].done, shown[-1].total) == (5, 5)
    paths.clear()
    path = await oc.download_clinical_data("S", tmp_path / "a.xml", include_metadata=True)
    assert list(ra.read_odm(path)) == whole
    assert path.read_text("utf-8").count("<FormDef") == 3
    assert sum(path.endswith("design") for path in paths) <= 1


@pytest.mark.parametrize("backend", ["asyncio", "trio"])
def test_a_split_stream_can_be_left_at_any_item(server, backend):
    async def first():
        async with tapped(server)[0] as oc, oc.stream_clinical_data("S") as items:
            return await anext(items)

    server.faults = Faults(max_cells=2)
    assert anyio.run(first, backend=backend).value == "71"


async def test_a_participant_who_is_too_big_is_an_error(server, clinic):
    server.faults = Faults(max_cells=1)
    with pytest.raises(ra.RequestTimeoutError):
        await clinic.export_clinical_data("S")


async def test_an_outage_is_not_taken_for_size(server):
    oc, paths = tapped(server, lambda *_: httpx.Response(503))
    with pytest.raises(ra.ServerBusyError):
        await oc.export_clinical_data("S")
    assert set(paths) == {"clinicaldata/S/*/*/*"}


def without_participant_3(*, when):
    def tap(request, reply):
        if when in request.url.path:
            subject = r'<SubjectData SubjectKey="SS_3_3".*?</SubjectData>'
            return httpx.Response(reply.status_code, text=re.sub(subject, "", reply.text))

    return tap


async def test_a_split_read_is_checked_against_the_list(server):
    server.faults = Faults(max_cells=3)
    oc, _ = tapped(server, without_participant_3(when="SOUTH/*"))
    assert len(await oc.export_clinical_data("S")) == 6
    oc, _ = tapped(server, without_participant_3(when="SOUTH/"))
    with pytest.raises(ra.ExportIncompleteError, match="SS_3_3") as raised:
        await oc.export_clinical_data("S")
    assert raised.value.report.missing == ["SS_3_3"]


async def test_a_key_that_a_block_cuts_short_is_nobodys(monkeypatch):
    monkeypatch.setattr(fetcher, "_BLOCK", 30)
    for indent in range(30):
        file = io.BytesIO(b" " * indent + b'<SubjectData SubjectKey="SS_12"/>')
        assert await fetcher.Piece(file, EVERYTHING, True).subjects() == {"SS_12"}


async def test_someone_who_changes_site_during_a_read_comes_once(server):
    def move(request, reply):
        if request.url.path.endswith("NORTH/*/*/*"):
            server._routes.studies["S"].people["2"].site = "SOUTH"

    server.faults = Faults(max_cells=3)
    oc, _ = tapped(server, move, concurrency=1)
    items = await oc.export_clinical_data("S", form="F_VITALS")
    assert [item.value for item in items] == ["71", "72", "73", "74", "75"]


@pytest.mark.parametrize(
    ("study", "options", "sites"),
    [
        ("S", {}, SITES),
        ("S", {"by_participant": True}, SITES),
        ("S", {"participant": "3"}, ["SOUTH"]),
        ("S", {"participant": "SS_5_5"}, ["S"]),
        ("S", {"site": "SOUTH", "by_participant": True}, ["SOUTH", "SOUTH"]),
        ("SOUTH", {"by_participant": True}, ["SOUTH", "SOUTH"]),
    ],
)
async def test_the_site_is_the_participants_own(server, tmp_path, study, options, sites):
    oc, paths = tapped(server)
    tables = await oc.export_tables(study, form="F_VITALS", **options)
    assert tables["F_VITALS"]["site"].to_pylist() == sites
    assert sum(path.endswith("design") for path in paths) == 1
    path = await oc.download_clinical_data(study, tmp_path / "a.xml", **options)
    assert ra.read_odm_tables(path)["F_VITALS"]["site"].to_pylist() == sites


async def test_a_known_site_is_tried_first_and_never_trusted(server):
    oc, paths = tapped(server)
    await oc.export_clinical_data("S", participant="3")
    paths.clear()
    await oc.export_clinical_data("S", participant="4")
    assert not any("NORTH" in path for path in paths)
    server._routes.studies["S"].people["4"].site = "NORTH"
    assert [item.study for item in await oc.export_clinical_data("S", participant="4")] == ["NORTH"]


async def test_a_participant_is_not_given_under_another_site(server):
    def list_nobody(request, reply):
        if request.url.path.endswith("participants"):
            return httpx.Response(200, json={"studyParticipants": []})

    with pytest.raises(ra.InputError, match="not at that site"):
        await tapped(server, list_nobody)[0].export_clinical_data("S", site="NORTH", **ONE)


async def test_without_the_design_a_doubt_is_a_warning(server):
    oc, _ = tapped(server, refuse_the_design)
    assert len(await oc.export_clinical_data("S", form="F_AE")) == 1
    with pytest.warns(ra.RedcapWarning, match="No data has the form 'F_EA'"):
        assert await oc.export_clinical_data("S", form="F_EA") == []
    with pytest.warns(ra.RedcapWarning, match="not their site's"):
        assert len(await oc.export_clinical_data("S", by_participant=True)) == 6


@pytest.mark.parametrize(
    ("options", "meant"),
    [
        ({"form": "F_VITAL"}, "F_VITALS"),
        ({"event": "Base"}, "SE_BASE"),
        ({"form": "F_VITALS_1"}, "F_VITALS"),
        (ONE | {"form": "F_VITAL"}, "F_VITALS"),
        (ONE | {"form": "VITALS"}, "F_VITALS"),
    ],
)
async def test_a_mistyped_name_gets_a_suggestion(clinic, tmp_path, options, meant):
    with pytest.raises(ra.InputError, match=f"Did you mean '{meant}'"):
        await clinic.export_clinical_data("S", **options)
    with pytest.raises(ra.InputError, match=f"Did you mean '{meant}'"):
        await clinic.download_clinical_data("S", tmp_path / "a.xml", **options)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("form", ["F_VITALS", "F_VITALS_1"])
async def test_one_form_comes_by_its_oid_or_its_versions(clinic, tmp_path, form):
    path = tmp_path / "a.xml"
    await clinic.download_clinical_data("S", path, **ONE, form=form, include_metadata=True)
    assert [item.value for item in ra.read_odm(path)] == ["71"]


async def test_what_is_truly_empty_says_why(server, clinic, tmp_path):
    with pytest.warns(ra.RedcapWarning, match="the form's version"):
        await clinic.download_clinical_data("S", tmp_path / "a.json", **ONE, form="F_VITALS")
    with pytest.warns(ra.RedcapWarning, match="No participant there"):
        assert await clinic.export_clinical_data("S", participant="9") == []
    server.add_study("EMPTY", sites=[], forms={})
    server.limit_role("NORTH")
    for split in (False, True):
        with pytest.warns(ra.RedcapWarning, match="nobody is listed"):
            assert await clinic.export_clinical_data("EMPTY", by_participant=split) == []


@pytest.mark.parametrize(
    ("name", "options"),
    [("a.xml", {}), ("a.json", {}), ("a.xml", {"by_participant": True}), ("a.xml", ONE)],
)
async def test_a_user_with_no_role_keeps_the_old_download(server, clinic, tmp_path, name, options):
    (tmp_path / name).write_text("old")
    server.limit_role("ELSEWHERE")
    with pytest.raises(ra.OpenClinicaError, match="no role"):
        await clinic.download_clinical_data("S", tmp_path / name, **options)
    assert (tmp_path / name).read_text("utf-8") == "old"


async def test_a_sites_user_reads_and_lists_jobs_there(server, clinic):
    job = await clinic.import_clinical_data([pulse(study="NORTH")])
    server.limit_role("NORTH")
    assert len(await clinic.export_clinical_data("S", site="NORTH")) == 3
    assert [one["uuid"] for one in await clinic.list_jobs("S", site="NORTH")] == [job.id]


async def test_an_archived_form_comes_only_when_asked_for_and_is_marked(server, clinic):
    server.archive_form("S", "F_AE")
    assert await clinic.export_clinical_data("S", form="F_AE") == []
    tables = await clinic.export_tables("S", show_archived=True)
    assert tables["F_AE"]["removed"].to_pylist() == [True]


async def test_a_version_of_a_form_that_the_participant_lacks_is_no_mistake(clinic):
    with pytest.warns(ra.RedcapWarning, match="taken for a version of F_AE"):
        assert await clinic.export_clinical_data("S", **ONE, form="F_AE_1") == []
    with pytest.raises(ra.InputError, match="Did you mean 'F_VITALS'"):
        await clinic.export_clinical_data("S", **ONE, form="F_VITALS_9")

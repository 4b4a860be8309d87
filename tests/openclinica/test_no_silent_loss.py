"""What OpenClinica would lose or misstate in silence, and its tables."""

import asyncio
import base64
import csv
import json
import time
from dataclasses import replace

import httpx
import pyarrow.parquet as pq
import pytest
from typer.testing import CliRunner

import redcap_async as ra
from redcap_async.cli.app import app
from redcap_async.testing import Faults, OpenClinicaSandbox
from tests.openclinica.test_study import PATIENT, persist
from tests.processes import command

STUDY, SITE = "S_DEMO(TEST)", "S_NORTH(TEST)"
PULSE = ra.OdmItem(
    "", "SE_A", "F_V", "IG_V", "I_PULSE", "72", study=SITE, participant_id="P1",
    event_start_date="2024-01-31", form_status="complete", form_layout="2",
)  # fmt: skip
EVENT = replace(PULSE, event="SE_B", form="F_AE", group="IG_AE", item="I_TERM", group_repeat="1")


@pytest.fixture
def site():
    site = OpenClinicaSandbox(job_seconds=0)
    forms = {"F_V": ["I_PULSE"], "F_AE": ["I_TERM"]}
    site.add_study(
        STUDY, sites=[SITE], events=["SE_A", "SE_B"], forms=forms, repeating_groups=["IG_AE"]
    )
    return site


@pytest.fixture
async def oc(site):
    async with site.connect(retry=PATIENT) as oc:
        await oc.add_participant(STUDY, SITE, "P1")
        await save(oc, [PULSE, EVENT])
        yield oc


async def save(oc, source):
    assert not (await (await oc.import_clinical_data(source)).wait()).failed


async def values(oc, **options):
    return [item.value for item in await oc.export_clinical_data(STUDY, **options)]


def odm_file(folder, groups, event="", form=""):
    (folder / "in.xml").write_text(
        '<ODM xmlns:OpenClinica="http://www.openclinica.org/ns/odm_ext_v130/v3.1">'
        f'<ClinicalData StudyOID="{SITE}"><SubjectData OpenClinica:StudySubjectID="P1">'
        f'<StudyEventData StudyEventOID="SE_A" {event}><FormData FormOID="F_V" {form}>'
        + "".join(f'<ItemGroupData ItemGroupOID="IG_V">{g}</ItemGroupData>' for g in groups)
        + "</FormData></StudyEventData></SubjectData></ClinicalData></ODM>"
    )
    return folder / "in.xml"


@pytest.mark.parametrize("via_items", [False, True])
@pytest.mark.parametrize(
    ("rest", "stored"),
    [
        ("/>", "72"),
        ('Value=""/>', ""),
        ('IsNull="Yes"/>', ""),
        ("><Value>8</Value></ItemData>", "8"),
    ],
)
async def test_only_a_blank_or_a_null_erases(oc, tmp_path, rest, stored, via_items):
    path = odm_file(tmp_path, [f'<ItemData ItemOID="I_PULSE" {rest}'])
    await save(oc, ra.read_odm(path) if via_items else path)
    await save(oc, [replace(PULSE, value=None)])
    assert await values(oc, form="F_V") == [stored]


@pytest.mark.parametrize("participant", ["*", "P1"])
@pytest.mark.parametrize(("event", "form"), [("*", "F_AE"), ("SE_B", "*"), ("SE_B", "F_AE")])
@pytest.mark.parametrize("split", [False, True])
async def test_every_mix_of_filters_is_served(oc, tmp_path, participant, event, form, split):
    options = {"participant": participant, "event": event, "form": form, "by_participant": split}
    path = await oc.download_clinical_data(STUDY, tmp_path / "out.xml", **options)
    for found in await oc.export_clinical_data(STUDY, **options), ra.read_odm(path):
        assert [item.item for item in found] == ["I_TERM"]


async def test_a_download_that_cannot_be_filtered_is_refused(oc, tmp_path):
    with pytest.raises(ra.InputError, match="only with a participant"):
        await oc.download_clinical_data(STUDY, tmp_path / "out.json", form="F_AE")


async def test_a_deleted_row_stays_deleted(oc):
    await save(oc, [replace(EVENT, group_repeat="2", value="rash", removed=True)])
    assert await values(oc, form="F_AE") == ["72"]
    _, deleted = await oc.export_clinical_data(STUDY, form="F_AE", show_archived=True)
    await save(oc, [replace(deleted, group_repeat="3")])
    table = (await oc.export_tables(STUDY, show_archived=True))["IG_AE"]
    assert table["removed"].to_pylist() == [False, True, True]


async def test_two_values_need_a_key_unless_the_group_repeats(oc, tmp_path):
    twice = odm_file(tmp_path, [f'<ItemData ItemOID="I_PULSE" Value="{n}"/>' for n in (1, 2)])
    for source in [PULSE, replace(PULSE, value="80")], twice:
        with pytest.raises(ra.InputError, match="repeat key"):
            await oc.import_clinical_data(source)
    await save(oc, [replace(EVENT, group_repeat=None, value=term) for term in "ab"])
    assert await values(oc) == ["72", "72", "a", "b"]


async def test_what_is_written_back_takes_the_form_of_an_import(oc, tmp_path):
    await oc.add_participant(STUDY, SITE, "P2")
    item = '<ItemData ItemOID="I_PULSE" Value="1"><OpenClinica:DiscrepancyNote/></ItemData>'
    date, status = 'OpenClinica:StartDate="05-Mar-2024 10:30"', 'OpenClinica:Status="locked"'
    (read,) = ra.read_odm(odm_file(tmp_path, [item], date, status))
    with pytest.warns(ra.RedcapWarning, match="times of day; form statuses.*; queries"):
        await save(oc, [replace(read, participant_id="P2")])
    (stored,) = await oc.export_clinical_data(STUDY, participant="P2")
    assert stored.event_start_date == "2024-03-05"


async def test_a_study_reaches_its_tables_unchanged_under_faults(oc, site):
    terms = ['a\r\n"é" <日本> & 😀\t', " 007 ", "=1+1"]
    items = [replace(EVENT, group_repeat=str(n), value=t) for n, t in enumerate(terms, 1)]
    site.faults = Faults.mixed(0.25, seed=1, stall_seconds=0)
    for _ in range(4):
        assert not (await persist(lambda: oc.import_clinical_data(items))).failed
        tables = await oc.export_tables(STUDY, by_participant=True)
        assert tables["IG_AE"]["I_TERM"].to_pylist() == terms
    (row,) = tables["F_V"].to_pylist()
    assert (row["I_PULSE"], row["event_start_date"]) == ("72", "2024-01-31")
    assert (row["participant_id"], row["form_status"]) == ("P1", "complete")


async def test_the_design_and_the_jobs_can_be_listed(oc):
    design = await oc.export_metadata(STUDY)
    assert (design.groups["IG_AE"].repeating, design.groups["IG_V"].repeating) == (True, False)
    assert design.events["SE_A"].forms == ["F_V", "F_AE"]
    (job,) = await oc.list_jobs(STUDY)
    assert len((await oc.job(job["uuid"]).wait()).rows) == 2
    with pytest.raises(ra.InputError, match="OdmItem"):
        await oc.import_clinical_data("visits.csv")


@pytest.mark.parametrize(("left", "renewed"), [(-10, True), (3600, False)])
async def test_a_ready_token_is_renewed_by_its_exp(left, renewed):
    claims = base64.urlsafe_b64encode(json.dumps({"exp": time.time() + left}).encode())
    token, sent = f"a.{claims.decode().rstrip('=')}.c", []

    def answer(request):
        if request.url.path.endswith("token"):
            return httpx.Response(200, text="fresh")
        sent.append(request.headers["authorization"])
        return httpx.Response(200, json=[])

    client = httpx.AsyncClient(transport=httpx.MockTransport(answer))
    url = f"https://exp{left}.openclinica.io"
    async with ra.AsyncOpenClinica(
        url, username="u", password="secret", token=token, http_client=client
    ) as oc:
        await oc.list_jobs(STUDY)
    assert sent == [f"Bearer {'fresh' if renewed else token}"]


async def test_the_commands(oc, site, tmp_path):
    token = await oc._api.tokens.get()
    items = '<ItemData ItemOID="I_PULSE" Value="64"/><ItemData ItemOID="I_ODD" Value="1"/>'
    with site.serve() as (url, _):
        env = {"OPENCLINICA_URL": url, "OPENCLINICA_TOKEN": token}
        done = command("openclinica", "import", odm_file(tmp_path, [items]), env=env)
        assert (done.code, "itemNotFound" in done.out) == (3, True), done.err
        assert "1 row saved, 1 failed." in done.out
        for kind in ("csv", "parquet", "xlsx"):
            export = ["openclinica", "export", str(tmp_path / "out"), "--study", STUDY]
            done = await asyncio.to_thread(
                CliRunner(env=env).invoke, app, [*export, "--format", kind]
            )
            assert done.exit_code == 0, done.output
    lines = (tmp_path / "out" / "F_V.csv").read_text("utf-8-sig").splitlines()
    assert [row["I_PULSE"] for row in csv.DictReader(lines)] == ["64"]
    assert pq.read_table(tmp_path / "out" / "F_V.parquet")["I_PULSE"].to_pylist() == ["64"]
    assert [row["I_PULSE"] for row in ra.read_records(tmp_path / "out" / "F_V.xlsx")] == ["64"]


@pytest.mark.parametrize(
    "keys", [{"form_repeat": "2"}, {"group_repeat": "1"}, {"group_repeat": "2"}], ids=str
)
@pytest.mark.parametrize("first", [None, "3"])
async def test_no_key_makes_a_second_place_where_there_is_one(oc, keys, first):
    with pytest.raises(ra.InputError, match="Nothing was sent"):
        await oc.import_clinical_data([replace(PULSE, group_repeat=first), replace(PULSE, **keys)])


async def test_nothing_is_erased_or_dropped_by_accident(oc, tmp_path):
    typed = (
        '<ItemDataString ItemOID="I_PULSE">9<AuditRecord><A>r</A></AuditRecord></ItemDataString>'
    )
    path = odm_file(tmp_path, [typed])
    assert [item.value for item in ra.read_odm(path)] == ["9"]
    await save(oc, path)
    await save(oc, [replace(PULSE, value=float("nan"))])
    assert await values(oc, form="F_V") == ["9"]
    path.write_text(path.read_text("utf-8").replace("</SubjectData>", "</SubjectData>" + typed))
    with pytest.raises(ra.InputError, match="under no subject"):
        await oc.import_clinical_data(path)

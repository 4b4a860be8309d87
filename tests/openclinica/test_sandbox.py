"""The sandbox has the server's traps. These requests go past the client, which avoids them."""

from xml.etree import ElementTree

import httpx
import pytest

import redcap_async as ra
from redcap_async.testing import OpenClinicaSandbox


@pytest.fixture
async def raw():
    sandbox = OpenClinicaSandbox(job_seconds=0, max_upload_bytes=2000)
    sandbox.add_study(
        "S",
        sites=["NORTH", "SOUTH"],
        forms={"F": ["I"]},
        events=["ONCE"],
        common_events=["LOG"],
        repeating_groups=[],
    )
    async with sandbox.connect() as oc:
        await oc.add_participant("S", "SOUTH", "P")
        with pytest.raises(ra.OpenClinicaError, match="Only visits"):
            await oc.create_event("S", "SOUTH", "P", "LOG", "2024-01-31")
        headers = {"Authorization": f"Bearer {await oc._api.tokens.get()}"}
    api = "http://sandbox.invalid/OpenClinica/pages/auth/api/"
    return httpx.AsyncClient(transport=httpx.ASGITransport(sandbox), base_url=api, headers=headers)


async def submit(raw, event, key, forms):
    form = (
        '<FormData FormOID="F"><ItemGroupData ItemGroupOID="G" ItemGroupRepeatKey="7">'
        '<ItemData ItemOID="I" Value="1"/></ItemGroupData></FormData>'
    )
    document = (
        '<ODM xmlns:oc="http://www.openclinica.org/ns/odm_ext_v130/v3.1">'
        '<ClinicalData StudyOID="S"><SubjectData oc:StudySubjectID="P">'
        f'<StudyEventData StudyEventOID="{event}" StudyEventRepeatKey="{key}" '
        f'oc:StartDate="2024-01-31">{form * forms}</StudyEventData></SubjectData>'
        "</ClinicalData></ODM>"
    )
    return await raw.post("clinicaldata/import/xml", files={"file": ("a.xml", document)})


@pytest.mark.parametrize(
    ("event", "key", "forms", "logged"),
    [
        ("ONCE", "2", 1, "ONCE,1,F,G,1,I,Item,Inserted"),
        ("LOG", "1", 2, "formMissingStudyEventConstruct"),
        ("LOG", "2", 1, "repeatKeyTooLarge"),
        ("LOG", "1.0", 1, "invalidRepeatKey"),
    ],
)
async def test_keys_are_forced_or_refused(raw, event, key, forms, logged):
    job = (await submit(raw, event, key, forms)).text.split()[-1]
    assert logged in (await raw.get(f"jobs/{job}/downloadFile")).text


async def test_a_big_upload_is_refused(raw):
    assert (await submit(raw, "ONCE", "1", 20)).status_code == 413


@pytest.mark.parametrize(
    ("path", "heading", "items"),
    [("*/*/*", "SOUTH", 1), ("P/*/*", "S", 1), ("P/ONCE/F", "S", 0), ("P/ONCE/F_1", "S", 1)],
)
async def test_a_read_of_one_hides_their_site_and_takes_a_version(raw, path, heading, items):
    await submit(raw, "ONCE", "1", 1)
    root = ElementTree.fromstring((await raw.get(f"clinicaldata/S/{path}")).text)
    assert root.find("{*}ClinicalData").get("StudyOID") == heading
    assert len(root.findall(".//{*}ItemData")) == items

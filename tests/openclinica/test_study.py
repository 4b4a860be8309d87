"""A whole study on the sandbox."""

import zipfile
from dataclasses import replace

import pytest

import redcap_async as ra
from redcap_async.testing import Faults, OpenClinicaSandbox
from redcap_async.testing.openclinica import sandbox as sandbox_module

STUDY, SITE = "S_DEMO(TEST)", "S_NORTH(TEST)"
NAMES = [f"P-{n}" for n in range(6)]
PATIENT = ra.RetryPolicy(attempts=12, initial_wait=0, max_wait=0)


@pytest.fixture
def site(clock, monkeypatch):
    for module in (sandbox_module, ra.openclinica.tokens, ra.openclinica.jobs):
        monkeypatch.setattr(module, "time", clock)
    site = OpenClinicaSandbox(job_seconds=2, token_seconds=90)
    forms = {"F_VISIT": ["I_NOTE", "I_SCAN"]}
    site.add_study(
        STUDY,
        sites=[SITE],
        events=["SE_BASE"],
        repeating_events=["SE_EXTRA"],
        forms=forms,
        file_items=["I_SCAN"],
    )
    return site


@pytest.fixture
def scans(tmp_path):
    with zipfile.ZipFile(tmp_path / "scans.zip", "w") as archive:
        for name in NAMES:
            archive.writestr(f"{name}.png", name)
    return tmp_path / "scans.zip"


def items(names=NAMES):
    return [
        ra.OdmItem("", "SE_BASE", "F_VISIT", "IG_1", item, value, "1", None, "1", SITE, name)
        for name in names
        for item, value in [("I_NOTE", f'{name}\r\n"é" <日本> & 😀\t'), ("I_SCAN", f"{name}.png")]
    ]


def essence(found):
    return [(item.participant_id, item.event, item.item, item.value) for item in found]


async def persist(call):
    """What a careful user does with work that is safe to repeat by its nature."""
    while True:
        try:
            return await (await call()).wait()
        except (ra.OutcomeUnknownError, ra.JobIncompleteError):
            continue


@pytest.mark.parametrize("seed", [None, *range(6)])
async def test_a_whole_study(site, scans, tmp_path, seed):
    site.faults = Faults() if seed is None else Faults.mixed(0.25, seed=seed, stall_seconds=0)
    with site.serve() as (url, token_url):
        login = {"username": site.username, "password": site.password, "token_url": token_url}
        async with ra.AsyncOpenClinica(url, **login, retry=PATIENT) as oc:
            await oc.add_participant(STUDY, SITE, NAMES[0], first_name="Zoë", register=True)
            await persist(
                lambda: oc.add_participants(STUDY, SITE, [{"ParticipantID": n} for n in NAMES[1:]])
            )
            visits = [
                {"participant_id": n, "event": "SE_BASE", "start_date": "2024-01-31"} for n in NAMES
            ]
            await persist(lambda: oc.import_events(STUDY, SITE, visits))
            log = await persist(
                lambda: oc.import_clinical_data(items(), attachments=scans, participants_per_job=4)
            )
            assert (len(log.rows), log.failed) == (12, [])
            assert essence(await oc.export_clinical_data(STUDY)) == essence(items())
            assert essence(
                await oc.export_clinical_data(STUDY, site=SITE, by_participant=True)
            ) == essence(items())
            for split in (False, True):
                path = await oc.download_clinical_data(
                    STUDY, tmp_path / "a.xml", by_participant=split
                )
                assert essence(ra.read_odm(path)) == essence(items())
            contacts = await oc.export_contacts(STUDY, SITE, access_codes=True)
            assert [row["First Name"] for row in contacts] == ["Zoë", *[""] * 5]
    assert site.attachments(STUDY) == {f"{name}.png": name.encode() for name in NAMES}
    assert bool(site.traffic.faults) == (seed is not None)


@pytest.fixture
async def oc(site):
    async with site.connect() as session:
        await session.add_participant(STUDY, SITE, "P-0")
        await session.create_event(STUDY, SITE, "P-0", "SE_BASE", "2024-01-31")
        yield session


async def test_what_was_read_can_be_written_back(site, oc, scans):
    await (await oc.import_clinical_data(items(["P-0"]), attachments=scans)).wait()
    await oc.add_participant(STUDY, SITE, "P-1")
    async with oc.stream_clinical_data(STUDY) as stream:
        moved = (replace(item, subject="", participant_id="P-1") async for item in stream)
        job = await oc.import_clinical_data(moved, attachments=scans)
    async with site.connect() as elsewhere:
        assert (await elsewhere.job(job.id).wait()).failed == []
    note, _ = await oc.export_clinical_data(STUDY, participant="P-1")
    assert note.value == items()[0].value
    await (await oc.import_clinical_data([replace(note, value="new")])).wait()
    note, _ = await oc.export_clinical_data(STUDY, participant="P-1", include_audits=True)
    assert [entry.details["NewValue"] for entry in note.entries] == [items()[0].value, "new"]
    async with oc.stream_audit_trail(STUDY) as entries:
        assert len([entry async for entry in entries]) == 5


async def test_partial_failure_is_plain_to_see(oc):
    note = items(["P-0"])[0]
    log = await (
        await oc.import_clinical_data(
            [note, replace(note, form="F_NO"), replace(note, participant_id="X")]
        )
    ).wait()
    assert [row["Message"] for row in log.failed] == [
        "errorCode.formOIDNotFound",
        "errorCode.participantNotFound",
    ]
    assert len(log.rows) == 3


async def test_groups_without_repeat_keys_stay_apart(oc):
    note = replace(items(["P-0"])[0], group_repeat=None)
    await (await oc.import_clinical_data([replace(note, value=value) for value in "ab"])).wait()
    assert [(i.group_repeat, i.value) for i in await oc.export_clinical_data(STUDY)] == [
        ("1", "a"),
        ("2", "b"),
    ]


async def test_missing_attachments_are_reported_before_upload(site, oc, scans):
    before = site.traffic.requests
    with pytest.raises(ra.InputError, match=r"Q\.png"):
        await oc.import_clinical_data(
            items(["P-0", "Q"]), attachments=scans, participants_per_job=1
        )
    with pytest.raises(ra.InputError, match=r"P-0\.png"):
        await oc.import_clinical_data(items(["P-0"]), file_items="I_SCAN")
    assert site.traffic.requests == before


async def test_events_and_an_expired_token(oc, clock):
    clock.now += 100
    event = await oc.update_event(STUDY, SITE, "P-0", "SE_BASE", 1, status="completed")
    assert (event["startDate"], event["eventStatus"]) == ("2024-01-31", "completed")
    with pytest.raises(ra.OpenClinicaError, match="Update it instead") as raised:
        await oc.create_event(STUDY, SITE, "P-0", "SE_BASE", "2024-02-01")
    assert raised.value.params == {"studyOid": STUDY, "siteOid": SITE}
    keys = [
        (await oc.create_event(STUDY, SITE, "P-0", "SE_EXTRA", "2024-02-01"))["studyEventRepeatKey"]
        for _ in "12"
    ]
    assert keys == ["1", "2"]


def test_the_sandbox_limits_logins(site):
    given = {"username": site.username, "password": site.password}
    assert [site._log_in(given).status for _ in range(3)] == [200, 200, 429]

"""Each endpoint's request, written from OpenClinica's documentation, and the token's life."""

import asyncio
import json
import logging
from datetime import date, datetime
from xml.etree import ElementTree

import httpx
import pytest

import redcap_async as ra
from tests.support import NO_WAIT, form_of

API = "https://xyz.eu.openclinica.io/OpenClinica/pages/auth/api"
LOGIN = "https://xyz.build.openclinica.io/user-service/api/oauth/token"
STUDY, SITE = "S_JUNO(PROD)", "S_OHIO(TEST)"
AT_STUDY = f"{API}/clinicaldata/studies/S_JUNO%28PROD%29"
AT_SITE = f"{AT_STUDY}/sites/S_OHIO%28TEST%29"
PASSWORD = 'pass"word'
JOB = "job uuid: 6c325687-c3c3-41f6-hj98-154ef3352cb1"
NOBODY = httpx.Response(200, json={"studyParticipants": []})
DESIGN = '<ODM><Study><MetaDataVersion><FormDef OID="F"/></MetaDataVersion></Study></ODM>'
ODM = (
    '<ODM><ClinicalData StudyOID="S"><SubjectData SubjectKey="SS_1">'
    '<StudyEventData StudyEventOID="E">'
    '<FormData FormOID="F"><ItemGroupData ItemGroupOID="G"><ItemData ItemOID="I" Value="a\nb"/>'
    "</ItemGroupData></FormData></StudyEventData></SubjectData></ClinicalData></ODM>"
)


@pytest.fixture
def login(respx_mock):
    return respx_mock.post(LOGIN).mock(
        side_effect=[httpx.Response(200, text=f"jwt.{n}") for n in range(9)]
    )


@pytest.fixture
def server(respx_mock):
    respx_mock.get(url__startswith=API, params={"clinicaldata": "n"}).respond(text=DESIGN)
    return respx_mock.route(url__startswith=API)


@pytest.fixture
async def oc(login):
    url = "https://xyz.eu.openclinica.io/OpenClinica/"
    async with ra.AsyncOpenClinica(
        url, username="ann", password=PASSWORD, retry=NO_WAIT
    ) as session:
        yield session


def last(route):
    request = route.calls.last.request
    return request.method, str(request.url)


async def test_100_first_calls_fetch_one_token(oc, login, server):
    server.mock(NOBODY)
    await asyncio.gather(*(oc.list_participants(STUDY) for _ in range(100)))
    assert login.call_count == 1
    assert json.loads(login.calls.last.request.content) == {"username": "ann", "password": PASSWORD}
    assert {call.request.headers["authorization"] for call in server.calls} == {"Bearer jwt.0"}
    assert last(server) == ("GET", f"{AT_STUDY}/participants")


@pytest.fixture
def time(clock, monkeypatch):
    for module in (ra.openclinica.tokens, ra.openclinica.jobs):
        monkeypatch.setattr(module, "time", clock)
    return clock


async def test_the_token_is_renewed_shortly_before_it_ends(oc, login, server, time):
    server.mock(NOBODY)
    for hours, logins in [(0, 1), (3.8, 1), (0.15, 2)]:
        time.now += hours * 3600
        await oc.list_participants(STUDY, SITE)
        assert login.call_count == logins
    assert last(server) == ("GET", f"{AT_SITE}/participants")


async def test_a_401_renews_once_and_never_more_than_twice_a_minute(oc, login, server, time):
    server.respond(401)
    for logins, waited in [(2, 0), (3, 60)]:
        with pytest.raises(ra.AuthenticationError):
            await oc.list_participants(STUDY)
        assert (login.call_count, sum(time.sleeps)) == (logins, waited)
    assert server.call_count == 4


async def test_a_429_for_the_token_is_waited_out(oc, login, server, time):
    login.side_effect = [httpx.Response(429), httpx.Response(429), httpx.Response(200, text="jwt")]
    server.mock(NOBODY)
    assert await oc.list_participants(STUDY) == []
    assert sum(time.sleeps) == 60


@pytest.mark.parametrize("status", [401, 404, 307])
async def test_a_failed_login_is_tried_once_and_never_shows_the_password(oc, login, status):
    echo = {"headers": {"location": "https://other.invalid/"}, "json": {"got": PASSWORD}}
    login.side_effect = [httpx.Response(status, **echo)]
    errors = await asyncio.gather(
        *(oc.list_participants(STUDY) for _ in range(20)), return_exceptions=True
    )
    assert all(
        isinstance(e, ra.RedcapError) and "word" not in str(e).replace("password", "")
        for e in errors
    )
    assert login.call_count == 1


async def test_a_ready_token_and_addresses_that_cannot_be_derived(server):
    server.respond(401)
    async with ra.AsyncOpenClinica("https://xyz.eu.openclinica.io", token="ready\n") as oc:
        with pytest.raises(ra.AuthenticationError):
            await oc.list_participants(STUDY)
    assert [call.request.headers["authorization"] for call in server.calls] == ["Bearer ready"]
    with pytest.raises(ra.InputError, match="token_url"):
        ra.AsyncOpenClinica("https://oc.hospital.invalid/OpenClinica", username="a", password="b")


@pytest.mark.parametrize(
    ("status", "body", "code", "params"),
    [
        (
            400,
            {"message": "errorCode.studyNotExist", "params": {"siteOid": None}},
            "studyNotExist",
            {"siteOid": None},
        ),
        (
            400,
            {"message": ["errorCode.noRoleSetUp"], "params": ["studyOID S(1)"]},
            "noRoleSetUp",
            {"studyOID": "S(1)"},
        ),
        (200, "error.someNewCode\nmore", "someNewCode", {"detail": "more"}),
        (404, "<html><title>Not here</title>", "webPage", {}),
    ],
)
async def test_all_four_error_shapes(oc, server, status, body, code, params):
    server.respond(status, text=body if isinstance(body, str) else json.dumps(body))
    with pytest.raises(ra.OpenClinicaError) as raised:
        await oc.list_participants(STUDY)
    assert (raised.value.status, raised.value.code, raised.value.params) == (status, code, params)
    assert len(str(raised.value).split()) > 5
    assert server.call_count == 1


async def test_reading(oc, server, tmp_path, caplog):
    server.respond(text=ODM)
    with caplog.at_level(logging.INFO):
        (item,) = await oc.export_clinical_data(
            STUDY, participant="Doe/1?", form="F", include_notes=True
        )
    assert (item.subject, item.item, item.value) == ("SS_1", "I", "a\nb")
    flags = "includeMetadata=n&includeAudits=n&includeDNs=y&showArchived=n"
    assert last(server) == ("GET", f"{API}/clinicaldata/S_JUNO%28PROD%29/Doe%2F1%3F/*/*?{flags}")
    assert "clinicaldata" in caplog.text
    assert "Doe" not in caplog.text
    server.respond(json={"ClinicalData": []})
    path = await oc.download_clinical_data(
        STUDY, tmp_path / "a.json", site=SITE, include_metadata=True, show_archived=True
    )
    flags = "includeMetadata=y&includeAudits=n&includeDNs=n&showArchived=y"
    assert last(server) == ("GET", f"{API}/clinicaldata/S_OHIO%28TEST%29/*/*/*?{flags}")
    assert server.calls.last.request.headers["accept"] == "application/json"
    assert json.loads(path.read_bytes()) == {"ClinicalData": []}


async def test_an_import_is_ascii_on_whole_lines_with_plain_items(oc, server, tmp_path):
    typed = '<ItemDataString ItemOID="J">é\n日</ItemDataString><ItemData ItemOID="K" IsNull="Yes"/>'
    odm = ODM.replace("</ItemGroupData>", f"{typed}</ItemGroupData>")
    (tmp_path / "A.XML").write_bytes(odm.encode())
    server.respond(text=JOB)
    assert (await oc.import_clinical_data(tmp_path / "A.XML")).id == JOB[10:]
    assert last(server) == ("POST", f"{API}/clinicaldata/import/xml")
    name, content = form_of(server.calls.last.request)["file"]
    root = ElementTree.fromstring("".join(content.decode("ascii").splitlines()))
    assert name.endswith(".xml")
    assert [item.get("Value") for item in root.findall(".//{*}ItemData")] == ["a\nb", "é\n日", ""]


@pytest.mark.parametrize("failure", [httpx.ReadTimeout("slow"), httpx.Response(500, html="<html>")])
async def test_a_submission_is_never_resent(oc, server, failure):
    items = [ra.OdmItem(subject, "E", "F", "G", "I", "1", study="S") for subject in "abc"]
    server.side_effect = [failure, failure, httpx.Response(200, text=JOB), failure]
    with pytest.raises(ra.OutcomeUnknownError):
        await oc.import_clinical_data(items)
    with pytest.raises(ra.OutcomeUnknownError):
        await oc.create_event(STUDY, SITE, "1", "E", "2024-01-31")
    with pytest.raises(ra.JobIncompleteError, match=r"first 1 .* next 1 may have been") as raised:
        await oc.import_clinical_data(items, participants_per_job=1)
    assert (raised.value.job_id, server.call_count) == (JOB[10:], 4)


async def test_jobs(oc, server, time):
    log = (
        "SubjectKey, ParticipantID, StudyEventOID, Status, Timestamp, Message\n"
        'SS_1, "A, SE_1, Inserted, 2019-06-07T23:20:32.690Z,\n'
        "SS_1,A,SE_2,Failed,,errorCode.formOIDNotFound\n"
        "SS_2,Doe, J,SE_1,Failed,,errorCode.x\n\n"
    )
    replies = [
        (404, "error.invalidUuid"),
        (200, "errorCode.jobInProgress"),
        (200, "error.jobInProgress"),
        (200, log),
    ]
    server.side_effect = [httpx.Response(status, text=text) for status, text in replies]
    result = await oc.job("abc").wait()
    assert last(server) == ("GET", f"{API}/jobs/abc/downloadFile")
    assert (result.rows[0]["ParticipantID"], result.rows[0]["Status"]) == ('"A', "Inserted")
    assert result.failed == result.rows[1:]
    assert time.sleeps == sorted(set(time.sleeps))


@pytest.mark.parametrize(
    ("status", "text", "error"),
    [
        (200, "error.jobInProgress", ra.JobIncompleteError),
        (404, "error.invalidUuid", ra.OpenClinicaError),
        (200, "errorCode.noSufficientPrivileges", ra.OpenClinicaError),
        (200, "", ra.BadReplyError),
    ],
)
async def test_waiting_ends(oc, server, time, status, text, error):
    server.respond(status, text=text)
    with pytest.raises(error):
        await oc.job("abc").wait(timeout=20)
    assert time.now <= 1020.001


async def test_participants(oc, server):
    reply = {"subjectKey": "OHIO-5", "subjectOid": "SS_OHIO5", "participateStatus": "Created"}
    server.respond(json=reply)
    contact = {
        "first_name": "A",
        "last_name": "B",
        "email": "a@b.example",
        "phone": "+1 1234567890",
    }
    assert await oc.add_participant(STUDY, SITE, "OHIO-5", **contact, register=True) == reply
    assert last(server) == ("POST", f"{AT_SITE}/participants?register=y")
    assert json.loads(server.calls.last.request.content) == {
        "subjectKey": "OHIO-5",
        "firstName": "A",
        "lastName": "B",
        "emailAddress": "a@b.example",
        "phoneNumber": "+1 1234567890",
    }
    await oc.add_participant(STUDY, None, "OHIO-5")
    assert last(server) == ("POST", f"{AT_STUDY}/participants?register=n")


async def test_bulk_participants_from_a_spreadsheets_csv(oc, server, tmp_path):
    (tmp_path / "a.csv").write_text(
        "Our list\n\nlastname;PARTICIPANTID\nZoë; J-5\n;J-6\n", "utf-16"
    )
    server.respond(text=JOB)
    await oc.add_participants(STUDY, SITE, tmp_path / "a.csv", register=True)
    assert last(server) == ("POST", f"{AT_SITE}/participants/bulk?register=y")
    lines = "ParticipantID,FirstName,LastName,EmailAddress,MobileNumber\nJ-5,,Zoë,,\nJ-6,,,,\n"
    assert form_of(server.calls.last.request) == {"file": ("bulk.csv", lines.encode())}


@pytest.mark.parametrize(
    ("count", "paged", "jobs"), [(250, True, 3), (100, True, 2), (100, False, 2), (250, False, 1)]
)
async def test_contacts_come_from_every_page(oc, server, count, paged, jobs):
    def answer(request):
        if request.method == "POST":
            assert str(request.url).startswith(
                f"{AT_SITE}/participants/extractParticipantsInfo?register=y"
            )
            assert request.url.params["includeParticipateInfo"] == "y"
            return httpx.Response(200, text=f"job uuid: {request.url.params['page_number']}")
        start = 100 * (int(request.url.path.split("/")[-2]) - 1)
        numbers = range(count)[start : start + 100] if paged else range(count)
        return httpx.Response(
            200, text="ParticipantId,Email\n" + "".join(f"{n},x\n" for n in numbers)
        )

    server.side_effect = answer
    contacts = await oc.export_contacts(STUDY, SITE, access_codes=True)
    assert [row["ParticipantId"] for row in contacts] == [str(n) for n in range(count)]
    assert server.call_count == 2 * jobs


async def test_events(oc, server):
    server.respond(json={"subjectKey": "MGH-001", "eventStatus": "SCHEDULED"})
    keys = {"subjectKey": "MGH-001", "studyEventOID": "SE_1"}
    await oc.create_event(
        STUDY, SITE, "MGH-001", "SE_1", datetime(2000, 1, 1, 14, 30), end_date=date(2000, 1, 1)
    )
    assert last(server) == ("POST", f"{AT_SITE}/events")
    assert json.loads(server.calls.last.request.content) == keys | {
        "startDate": "2000-01-01 14:30",
        "endDate": "2000-01-01",
    }
    await oc.update_event(STUDY, SITE, "MGH-001", "SE_1", 1, status="stopped")
    assert last(server) == ("PUT", f"{AT_SITE}/events")
    assert json.loads(server.calls.last.request.content) == keys | {
        "studyEventRepeatKey": "1",
        "eventStatus": "stopped",
    }
    server.respond(text=JOB)
    await oc.import_events(
        STUDY,
        SITE,
        [{"participant_id": 1, "StudyEventOID": "SE_1", "start_date": date(2000, 1, 1)}],
    )
    assert last(server) == ("POST", f"{AT_SITE}/events/bulk")
    assert form_of(server.calls.last.request)["file"][1] == (
        b"ParticipantID,StudyEventOID,StudyEventRepeatKey,StartDate,EndDate,StudyEventStatus\n1,SE_1,,2000-01-01,,\n"
    )


@pytest.mark.parametrize(
    ("method", "row", "message"),
    [
        ("add_participants", {"participant_id": "x" * 31}, "at most 30"),
        ("add_participants", {"participant_id": "<a>"}, "< or >"),
        ("add_participants", {"participant_id": None}, "missing"),
        ("add_participants", {"first_name": "x" * 36}, "at most 35"),
        ("add_participants", {"email": "nobody"}, "email address"),
        ("add_participants", {"phone": "617-555-0100"}, r"\+1 "),
        ("add_participants", {"last_name": "Doe, Jr"}, "comma"),
        ("add_participants", {"last_name": "a\nb"}, "line break"),
        ("add_participants", {"emial": "a"}, "Did you mean 'email'"),
        ("import_events", {"start_date": "2023-02-29"}, "real date"),
        ("import_events", {"start_date": ""}, "needs a start_date"),
        ("import_events", {"end_date": "2023-12-31"}, "before"),
        ("import_events", {"repeat_key": "x"}, "whole number"),
        ("import_events", {"repeat_key": 1, "status": "done"}, "one of"),
    ],
)
async def test_limits_are_checked_before_sending(oc, respx_mock, method, row, message):
    good = {"participant_id": "1"}
    if method == "import_events":
        good |= {"event": "SE_1", "start_date": "2024-01-01"}
    with pytest.raises(ra.InputError, match=f"Row 2: .*{message}"):
        await getattr(oc, method)(STUDY, SITE, [good, good | row])
    assert not respx_mock.calls

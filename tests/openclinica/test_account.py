"""A big import goes in parts, and every item that was sent is accounted for."""

import json
import pickle
import zipfile

import httpx
import pytest
from typer.testing import CliRunner

import redcap_async as ra
from redcap_async.cli import terminal
from redcap_async.cli.app import app
from redcap_async.openclinica import JobLog
from tests.openclinica.support import adverse, imported, new_sandbox, pressure, pulse, tapped
from tests.openclinica.test_places import event, form, odm_file

EVERYONE = [pulse(f"7{who}", who) for who in "12345"]


def dropping(text):
    """Take the lines that have this text out of every log."""

    def tap(request, reply):
        if request.url.path.endswith("downloadFile"):
            lines = [line for line in reply.text.split("\n") if text not in line]
            return httpx.Response(200, text="\n".join(lines))

    return tap


def failing_submission(number, status):
    submissions = []

    def tap(request, reply):
        if request.method == "POST":
            submissions.append(request)
            return httpx.Response(status) if len(submissions) == number else None

    return tap


async def test_an_import_is_split_by_bytes_between_participants(clinic, monkeypatch):
    monkeypatch.setattr(ra.openclinica.imports.sending, "_MOST_BYTES", 2000)
    items = [*EVERYONE, *(pressure("x" * 400, 1, who=who) for who in "12345")]
    shown = []
    log = await imported(clinic, items, progress=shown.append)
    assert [(now.done, now.total) for now in shown] == [(0, 5), (2, 5), (4, 5), (5, 5)]
    assert [row["ParticipantID"] for row in log.rows] == list("1122334455")
    assert log == JobLog(log.rows) == pickle.loads(pickle.dumps(log))


class TestPastAGatewaysLimit:
    @pytest.fixture
    def server(self):
        return new_sandbox(max_upload_bytes=1400)

    async def test_the_size_halves_and_nothing_is_doubled(self, clinic):
        await imported(clinic, [adverse("rash", who=who) for who in "12345"])
        assert len(await clinic.export_clinical_data("S")) == 5

    async def test_each_part_takes_only_its_own_files(self, clinic, tmp_path):
        with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
            for item in EVERYONE:
                archive.writestr(item.value, bytes(range(250)))
        assert len((await imported(clinic, EVERYONE, attachments=tmp_path / "a.zip")).rows) == 5

    async def test_a_participant_who_is_too_big_is_named(self, clinic):
        with pytest.raises(ra.JobIncompleteError, match="participant 2 alone") as raised:
            await clinic.import_clinical_data([pulse(), pulse("x" * 2000, "2"), pulse(who="3")])
        assert (raised.value.unknown, raised.value.remaining) == ([], ["2", "3"])


@pytest.mark.parametrize("status", [500, 503, 504])
async def test_a_part_in_doubt_is_neither_resent_nor_split(server, clinic, status):
    oc, _ = tapped(server, failing_submission(2, status))
    server.crash_job()
    with pytest.raises(ra.JobIncompleteError) as raised:
        await oc.import_clinical_data(EVERYONE, participants_per_job=2)
    error = pickle.loads(pickle.dumps(raised.value))
    assert (error.unknown, error.remaining) == (["3", "4"], ["5"])
    assert len(await clinic.list_jobs("S")) == 2
    with pytest.raises(ra.OpenClinicaError, match=r"No log mentions 2 value\(s\), of 1, 2"):
        await oc.job(error.job_id).wait()


async def test_a_crashed_part_is_named_and_the_other_logs_are_kept(server, clinic):
    server.crash_job(after=1)
    items = [pulse(who="nobody"), pulse("80", "2"), pulse(who="3")]
    job = await clinic.import_clinical_data(items, participants_per_job=1)
    with pytest.raises(ra.OpenClinicaError, match=f"Job {job.id.split(',')[1]}: ") as raised:
        await job.wait()
    log = raised.value.log
    assert [row["Status"] for row in log.rows] == ["Failed", "Inserted"]
    assert not (await imported(clinic, log.missing)).failed
    assert [item.value for item in await clinic.export_clinical_data("S")] == ["80", "72"]


async def test_a_part_that_goes_on_is_not_called_missing(server, clinic):
    def first_goes_on(request, reply):
        return "SS_2_2" in reply.text and httpx.Response(200, text="error.jobInProgress")

    server.crash_job()
    job = await tapped(server, first_goes_on)[0].import_clinical_data(
        EVERYONE[:3], participants_per_job=1
    )
    with pytest.raises(ra.JobIncompleteError, match=r"no log.*not finished") as raised:
        await job.wait(timeout=0)
    assert [item.value for item in raised.value.log.missing] == ["71"]
    assert len(raised.value.log.rows) == 1


@pytest.mark.parametrize(
    ("items", "dropped", "missing"),
    [
        ([pulse(), pulse("lost", "2")], "SS_2_2", "lost"),
        ([pressure("lost", 1), pressure("kept", 2)], "IG_BP,1", "lost"),
        ([pressure("kept", 1), pressure("lost")], "IG_BP,2", "lost"),
        ([adverse("kept"), adverse("lost")], "SE_LOG,2", "lost"),
        ([pulse(""), pressure("1", 2)], "I_PULSE", ""),
    ],
)
async def test_a_value_that_the_log_leaves_out_is_missing(server, clinic, items, dropped, missing):
    with pytest.warns(ra.RedcapWarning, match="does not mention 1 value"):
        log = await imported(tapped(server, dropping(dropped))[0], items)
    assert [item.value for item in log.missing] == [missing]


async def test_a_refusal_answers_for_all_that_it_holds(clinic):
    await clinic.add_participant("S", "NORTH", "Doe, J")
    items = [pulse(who="nobody"), pulse(event="SE_NO"), pulse(form="F_NO"), pressure("1", 3)]
    log = await imported(clinic, [*items, pulse(who="Doe, J"), pulse(who="No, one")])
    assert (len(log.failed), log.missing) == (5, [])
    assert [row["ParticipantID"] for row in log.rows if row["Status"] == "Inserted"] == ["Doe, J"]


@pytest.fixture
def command(server, monkeypatch):
    monkeypatch.setattr(terminal, "_warnings", [])

    def run(*arguments, tap=lambda *_: None):
        monkeypatch.setattr(ra.AsyncOpenClinica, "from_env", lambda **_: tapped(server, tap)[0])
        done = CliRunner().invoke(app, ["openclinica", *map(str, arguments), "--json"])
        return done.exit_code, json.loads(done.stdout)

    return run


@pytest.mark.filterwarnings("default::redcap_async.RedcapWarning")
def test_the_command_counts_by_status(server, clinic, command, tmp_path):
    skipped = form(pressure("1")).replace("Value", "value")
    visit = event("SE_BASE", form(pulse()), skipped)
    path = odm_file(tmp_path, ('SubjectKey="SS_1_1"', visit))

    def counts(**options):
        code, result = command("import", path, **options)
        return code, result["saved"], result["unchanged"], result["skipped"], len(result["missing"])

    assert counts() == (0, 1, 0, 1, 0)
    assert counts() == (0, 0, 1, 1, 0)
    assert counts(tap=dropping("I_PULSE")) == (3, 0, 0, 1, 1)
    server.crash_job()
    assert counts() == (1, 0, 0, 0, 1)


@pytest.mark.parametrize("kind", ["csv", "parquet", "xlsx"])
def test_the_command_never_empties_a_full_table(server, clinic, command, tmp_path, kind):
    path = odm_file(tmp_path, ('SubjectKey="SS_1_1"', event("SE_BASE", form(pulse()))))
    export = "export", tmp_path / "out", "--study", "S", "--format", kind
    assert [command(*one)[0] for one in (export, export, ("import", path), export)] == [0] * 4
    server.archive_form("S", "F_VITALS")
    code, result = command(*export)
    assert (code, f"no rows for F_VITALS.{kind}" in result["error"]) == (1, True)
    assert len(list(ra.read_records(tmp_path / "out" / f"F_VITALS.{kind}"))) == 1


@pytest.mark.parametrize(
    ("items", "refusal", "missing"),
    [
        ([pressure(n) for n in "123"], "SE_BASE,1,F_VITALS,IG_BP,1", ["2", "3"]),
        ([pressure(n) for n in "123"], "SE_BASE,1,F_VITALS,,", []),
        ([adverse(n) for n in "123"], "SE_LOG,1,F_AE,,", ["2", "3"]),
        ([adverse(n) for n in "123"], ",,,,", []),
    ],
)
@pytest.mark.filterwarnings("ignore:The log does not mention")
async def test_a_refusal_answers_for_one_repeat_only(server, clinic, items, refusal, missing):
    def tap(request, reply):
        if request.url.path.endswith("downloadFile"):
            header = reply.text.partition("\n")[0]
            return httpx.Response(200, text=f"{header}\nSS_1_1,1,{refusal},,,Failed,,no\n")

    log = await imported(tapped(server, tap)[0], items)
    assert [item.value for item in log.missing] == missing

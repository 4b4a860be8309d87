"""Every command as a subprocess, against a served sandbox."""

import ast
import json
import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import httpx
import pytest

from redcap_async.cli import options
from redcap_async.cli.flag_names import in_flags
from redcap_async.cli.sandbox import settings
from redcap_async.testing import Faults
from redcap_async.testing.redcap.site import Site
from tests.processes import command, heed_ctrl_c
from tests.support import BASELINE, ROOT, TOKEN, read_csv
from tests.systems import ON_WINDOWS, is_private

COMMAND = str(Path(sys.executable).with_name("redcap-async"))
HEADER = "study_id,redcap_event_name,name,born,pulse\n"


@pytest.fixture
def token(redcap_sandbox):
    return redcap_sandbox.add_project()


@pytest.fixture
def variables(redcap_url, token):
    return {"REDCAP_URL": redcap_url, "REDCAP_TOKEN": token, "COLUMNS": "200"}


@pytest.fixture
def start(variables, tmp_path):
    """The installed program, for tests that send it Ctrl-C."""
    if ON_WINDOWS:
        pytest.skip("Ctrl-C cannot be sent to one process on Windows")

    def start(*arguments):
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "encoding": "utf-8"}
        settings = {"env": os.environ | variables, "cwd": tmp_path, "preexec_fn": heed_ctrl_c}
        return subprocess.Popen([COMMAND, *arguments], **settings, **pipes)

    return start


@pytest.fixture
def run(variables, token, tmp_path):
    def run(code, *arguments, **env):
        ended = command(*arguments, cwd=tmp_path, env=variables | env)
        assert ended.code == code, ended.out + ended.err
        for unwanted in ("Traceback", "\x1b", token, TOKEN):
            assert unwanted not in ended.out + ended.err
        return ended.out, ended.err

    return run


def test_check(run, token, tmp_path):
    assert "Demo study\n2 records, 14 fields, 3 instruments" in run(0, "check")[0]
    (tmp_path / "token").write_text(f"{token}\n")
    out, _ = run(0, "check", "--json", "--token-file", "token", REDCAP_TOKEN="")
    assert json.loads(out)["version"] == "16.1.3"


def test_check_in_depth(run, redcap_sandbox):
    out, _ = run(0, "check", "--deep")
    assert (out[:13], out.count(": agrees.")) == ("REDCap 16.1.3", 6)
    empty = redcap_sandbox.add_project(records=False)
    assert json.loads(run(1, "check", "--deep", "--json", REDCAP_TOKEN=empty)[0])["records"] == 0


def test_a_ban_stops_later_commands_until_check_finds_it_lifted(run, redcap_sandbox):
    redcap_sandbox.faults = Faults(ban_above=0)
    assert "banned" in run(1, "export", "a.csv")[1]
    redcap_sandbox.faults, requests = Faults(), redcap_sandbox.traffic.requests
    assert "another process" in run(1, "export", "a.csv")[1]
    assert redcap_sandbox.traffic.requests == requests
    run(0, "check")
    run(0, "export", "a.csv")


def test_a_dry_run_counts_what_would_be_erased(run, redcap_sandbox, token, tmp_path):
    (tmp_path / "a.csv").write_text(f"{HEADER}1,baseline_arm_1,=1+1,,\n7,baseline_arm_1,New,,\n")
    out, err = run(0, "import", "a.csv", "--overwrite", "--dry-run", "--changes", "c.csv")
    assert "1 new, 1 changed, 0 unchanged.\n2 cells would be erased." in out
    assert not [text for text in ("No problems", "Sample One") if text in out + err]
    assert [row["new"] for row in read_csv(tmp_path / "c.csv")] == ["'=1+1", "", ""]
    assert is_private(tmp_path / "c.csv")
    blind = redcap_sandbox.add_user(token, "blind", data_export=0)
    assert "only validated" in run(0, "import", "a.csv", "--dry-run", REDCAP_TOKEN=blind)[1]
    run(0, "import", "a.csv", "--read-back")
    assert "Left 2 unchanged records alone" in run(0, "import", "a.csv", "--only-changed")[0]


def test_version_help_and_the_names_that_other_commands_need(run):
    assert re.fullmatch(r"redcap-async [\d.]+\n", run(0, "--version")[0])
    assert "--overwrite" in run(0, "files", "upload", "-h")[0]
    assert "Forms: enrolment, vitals, medication\nEvents: baseline_arm_1," in run(0, "check")[0]


def test_sync(run, tmp_path):
    assert "Loaded every record: 2 records added" in run(0, "sync", "a.sqlite")[0]
    out, _ = run(0, "sync", "--json", REDCAP_DATABASE_URL=f"sqlite:///{tmp_path}/a.sqlite")
    nothing = {name: [] for name in ("added", "updated", "deleted", "dropped", "broken_views")}
    assert json.loads(out) == nothing | {"full": False, "misfits": 0, "reason": None}
    _, err = run(2, "sync", "postgresql://me:hunter2@127.0.0.1:1/a")
    assert ("REDCAP_DATABASE_URL" in err, "hunter2" in err) == (True, False)


def test_files(run, tmp_path):
    (tmp_path / "a.csv").write_text(
        "record,event,field,path\n1,baseline_arm_1,consent_form,a.pdf\n"
    )
    assert "is missing" in run(3, "files", "upload", "a.csv")[0]
    (tmp_path / "a.pdf").write_bytes(b"a")
    assert "Uploaded 1 file." in run(0, "files", "upload", "a.csv")[0]
    (saved,) = json.loads(run(0, "files", "download", "out", "--json")[0])["saved"]
    assert (tmp_path / saved["path"]).read_bytes() == b"a"


async def test_the_other_parts_of_a_project(run, redcap_sandbox, token, tmp_path):
    run(0, "dictionary", "d.csv")
    assert next(iter(read_csv(tmp_path / "d.csv")[0])) == "Variable / Field Name"
    redcap = redcap_sandbox.connect(token)
    before = await redcap.export_metadata()
    await redcap.import_metadata(tmp_path / "d.csv")
    assert await redcap.export_metadata() == before
    run(0, "project-xml", "p.xml")
    copy = redcap_sandbox.add_project(tmp_path / "p.xml")
    assert redcap_sandbox.records(copy) == redcap_sandbox.records(token)
    assert "Female" in run(0, "report", "1", "-", "--labels")[0]
    run(0, "log", "log.json", "--begin", "2020-01-01")
    assert "Data export (API)" in [
        e["action"] for e in json.loads((tmp_path / "log.json").read_text("utf-8"))
    ]


def test_check_says_what_to_fix(run, redcap_url):
    assert "REDCAP_URL" in run(2, "check", REDCAP_URL="")[1]
    assert "--allow-http" in run(2, "check", REDCAP_URL="http://redcap.invalid/api/")[1]
    assert "--token-file" in run(2, "check", "--token-file", TOKEN)[1]
    assert "copy it again" in json.loads(run(1, "check", "--json", REDCAP_TOKEN=TOKEN)[0])["error"]
    assert "ends in /api/" in run(1, "check", REDCAP_URL=redcap_url + "wrong/")[1]


def test_export(run, redcap_sandbox, token, tmp_path):
    out, err = run(0, "export", "a.csv")
    assert (out, err[:22]) == ("Exported 2 records (4 rows) to a.csv.\n", "Exporting: 2/2 records")
    assert read_csv(tmp_path / "a.csv") == redcap_sandbox.records(token)
    out, _ = run(0, "export", "-", "--records", "2,9", "--fields", "sex", "--labels")
    assert out.splitlines()[1:] == ["2,Baseline,,,Male"]
    assert (
        json.loads(run(0, "export", "a.parquet", "--filter", "[sex]=2", "--json")[0])["rows"] == 1
    )


def test_export_failures(run, redcap_sandbox, tmp_path):
    assert ".xlsx" in run(2, "export", "a.sav")[1]
    assert "--filter has unbalanced" in run(2, "export", "a.csv", "--filter", "(")[1]
    redcap_sandbox.faults = Faults(database_down=1)
    assert "database" in run(1, "export", "a.csv", "--attempts", "1")[1]
    assert list(tmp_path.iterdir()) == []


def test_import(run, redcap_sandbox, token, tmp_path):
    (tmp_path / "a.csv").write_bytes(f"{HEADER}1,baseline_arm_1,Zoë,01/02/2003,\n".encode("cp1252"))
    assert "--encoding cp1252" in run(3, "import", "a.csv")[1]
    assert "--date-format DMY or MDY" in run(3, "import", "a.csv", "--encoding", "cp1252")[0]
    options = ("import", "a.csv", "--encoding", "cp1252", "--date-format", "dmy")
    assert "No problems" in run(0, *options, "--dry-run")[0]
    assert redcap_sandbox.records(token)[0]["name"] == "Sample One"
    assert run(0, *options, "--overwrite")[0] == "Project 1: Demo study\nSaved 1 record.\n"
    row = redcap_sandbox.records(token)[0]
    assert (row["name"], row["born"], row["pulse"]) == ("Zoë", "2003-02-01", "")
    assert json.loads(run(0, *options, "--auto-number", "--json")[0])["auto_ids"] == {"1": "3"}


def test_rejections_are_grouped_and_stay_text(run, redcap_sandbox, token, tmp_path):
    values = ["\x1b[2J[/red]", *["=1+1"] * 30, "70"]
    lines = (f"{n},baseline_arm_1,,,{value}\n" for n, value in enumerate(values, 10))
    (tmp_path / "a.csv").write_text(HEADER + "".join(lines))
    out, _ = run(3, "import", "a.csv")
    assert "\\x1b[2J[/red]" in out
    assert out.count("whole number") == 1
    assert len(redcap_sandbox.records(token)) == 4
    assert (
        "Saved 1 record." in run(3, "import", "a.csv", "--skip-invalid", "--rejects", "bad.csv")[0]
    )
    assert [row["value"] for row in read_csv(tmp_path / "bad.csv")] == [values[0], *["'=1+1"] * 30]


def test_import_usage_and_failure(run, redcap_sandbox, token, tmp_path):
    run(0, "export", "a.xlsx")
    assert "no file" in run(2, "import", "none.csv")[1]
    assert "different files" in run(2, "import", "a.xlsx", "--checkpoint", "a.xlsx")[1]
    assert "Left out" in run(0, "import", "a.xlsx", "--sheet", "records")[0]
    reader = redcap_sandbox.add_user(token, "reader", api_import=0)
    assert "Import/Update" in run(1, "import", "a.xlsx", REDCAP_TOKEN=reader)[1]
    blind = redcap_sandbox.add_user(token, "blind", api_export=0)
    assert "API Export" in run(1, "import", "a.xlsx", "--dry-run", REDCAP_TOKEN=blind)[1]


def test_ctrl_c_says_what_was_saved_and_resumes(
    start, run, redcap_sandbox, token, tmp_path, monkeypatch
):
    rows = [{"study_id": str(n), **BASELINE, "notes": "x" * 3_000_000} for n in range(10, 14)]
    (tmp_path / "a.json").write_text(json.dumps(rows))
    arguments = ("import", "a.json", "--checkpoint", "state", "--concurrency", "1", "--auto-number")
    answer, imports = Site.answer, []

    def interrupt_the_third(self, form, *more):
        imports.extend([1] * ("data" in form.values))
        if "data" in form.values and len(imports) == 3:
            process.send_signal(signal.SIGINT)
            process.wait()
        return answer(self, form, *more)

    monkeypatch.setattr(Site, "answer", interrupt_the_third)
    process = start(*arguments)
    _, err = process.communicate()
    assert process.returncode == 130
    assert err.endswith(
        "Saved 2 records, and perhaps some in flight. Run the same command again to resume.\n"
    )
    assert "before sending again: 12." in run(1, *arguments)[0]
    assert len(redcap_sandbox.records(token)) == 4 + 4


def test_export_projects(run, redcap_url, token, tmp_path):
    tables = (f'[projects.{n}]\nurl = "{redcap_url}"\ntoken_env = "{n.upper()}"\n' for n in "ab")
    (tmp_path / "p.toml").write_text("".join(tables))
    arguments = ("export-projects", "p.toml", "out/today", "--format", "jsonl")
    assert "variables to its token: B." in run(2, *arguments, A=token)[1]
    out, err = run(1, *arguments, A=token, B=TOKEN)
    assert ("a.jsonl" in out, "Error: b: You do not have" in err) == (True, True)
    result = json.loads(run(0, *arguments, "--resume", "--json", A=token, B=token)[0])
    assert {name: done["records"] for name, done in result["exported"].items()} == {"a": 2, "b": 2}
    (tmp_path / "p.toml").write_text(f'[projects.a]\nurl = "{redcap_url}"\ntoken = "{token}"')
    assert "token_env" in run(2, *arguments)[1]


def test_sandbox(start, run):
    with start("sandbox") as process:
        url, token = (process.stdout.readline().strip().partition("=")[2] for _ in range(2))
        assert httpx.post(url, data={"token": token, "content": "version"}).text == "16.1.3"
        process.send_signal(signal.SIGINT)
        assert "has stopped" in process.communicate()[1]
    assert "project XML" in run(2, "sandbox", "none.xml")[1]


def test_on_windows_the_sandbox_prints_powershell():
    assert settings("http://127.0.0.1:1/api/", "AB", "win32").splitlines() == [
        '$env:REDCAP_URL = "http://127.0.0.1:1/api/"',
        '$env:REDCAP_TOKEN = "AB"',
    ]


def test_demo(run):
    out, _ = run(0, "demo")
    assert "Exported 10,000 rows" in out
    assert out.count(": 0 differ, and 0 rows are lost or doubled.") == 2
    assert "through 0 faults" not in out


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize(
    "text", ["{}\r\n", "REDCAP_TOKEN={}", '# Cardiac\nREDCAP_URL=x\nexport REDCAP_TOKEN="{}"\n']
)
def test_token_files(tmp_path, text, encoding):
    (tmp_path / "token").write_text(text.format(TOKEN), encoding)
    assert options._token_in(tmp_path / "token") == TOKEN


def test_reading_options_and_what_a_dry_run_lists(run, tmp_path):
    text = ",study_id,redcap_event_name,sex,pulse,by,pulse_per_second\n0,9,Baseline,Male,n/a,me,1\n"
    (tmp_path / "a.csv").write_text(text)
    out, _ = run(3, "import", "a.csv")
    assert "--ignore-columns" in out and "--skip-invalid" not in out
    flags = ("--labels", "--na-values", "NA,n/a", "--ignore-columns", "by")
    out, _ = run(0, "import", "a.csv", *flags, "--dry-run")
    assert "Will be left out: (row numbers), by, pulse_per_second." in out
    assert "Saved 1 record." in run(0, "import", "a.csv", *flags, "--checkpoint", "c")[0]
    assert "nothing was left to send" in run(0, "import", "a.csv", *flags, "--checkpoint", "c")[0]


def test_skipping_is_advised_only_where_it_would_save_something(run, tmp_path):
    (tmp_path / "a.csv").write_text(f"{HEADER}8,baseline_arm_1,,,fast\n")
    assert "--skip-invalid" not in run(3, "import", "a.csv")[0]
    (tmp_path / "a.csv").write_text(f"{HEADER}8,baseline_arm_1,,,fast\n9,baseline_arm_1,,,60\n")
    assert "--skip-invalid" in run(3, "import", "a.csv")[0]
    (tmp_path / "a.csv").write_text("")
    out, err = run(0, "import", "a.csv", "--dry-run")
    assert "No problems" not in out and "is empty" in err


def test_no_message_that_the_command_can_show_names_a_python_keyword():
    keyword = re.compile(r"\b[a-z_]+=(?:True|False|\"|\[|[ .,]|$)")
    left = {}
    for folder in ("imports", "exports", "dictionary", "files", "transport"):
        for path in (ROOT / "redcap_async" / folder).rglob("*.py"):
            tree = ast.parse(path.read_text("utf-8"))
            notes = {id(node.value) for node in ast.walk(tree) if isinstance(node, ast.Expr)}
            for node in ast.walk(tree):
                text = getattr(node, "value", None) if isinstance(node, ast.Constant) else None
                is_message = isinstance(text, str) and re.search(r"[a-z]{2} [a-z]{2}", text)
                if is_message and id(node) not in notes:
                    shown = in_flags(
                        text + 'x"' * text.endswith('="') + 'x"]' * text.endswith('["')
                    )
                    left |= dict.fromkeys(keyword.findall(shown), path.name)
    assert left == {}

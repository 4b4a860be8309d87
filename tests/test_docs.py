"""The manual's examples are run as a reader would run them, with nothing that the reader lacks."""

import os
import re
import signal
import subprocess
import sys
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

import pytest

from tests.processes import python
from tests.support import ROOT
from tests.systems import ON_WINDOWS, needs_unix

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
FIRST_STEPS = ROOT / "docs" / "getting-started.md"


class Block(NamedTuple):
    kind: str
    code: str
    output: str


def blocks(page):
    found = re.findall(
        r"(?ms)^```(.+?)\n(.*?)^```\n(?:\n```text\n(.*?)^```$)?", page.read_text("utf-8")
    )
    return [Block(*parts) for parts in found]


def examples(page):
    """Any set-up, and the rest. Not the README's commands, which install and run these tests."""
    kinds = ("python",) if page.name == "README.md" else ("python", "sh")
    found = [block for block in blocks(page) if block.kind in kinds]
    count = bool(found) and found[0].code.startswith("# Set-up")
    return found[:count], found[count:]


def cases():
    for page in PAGES:
        set_up, rest = examples(page)
        if page != FIRST_STEPS:
            for number, block in enumerate(rest, 1):
                yield pytest.param([*set_up, block], id=f"{page.stem}-{number}")
            # In bash, each command starts a Python, which is too slow to do twice.
            if set_up and len(rest) > 1 and set_up[0].kind != "sh":
                yield pytest.param(set_up + rest, id=f"{page.stem}-in-order")


@pytest.fixture(autouse=True)
def new_terminal(tmp_path, monkeypatch):
    """An empty folder, an activated environment, and no variables of ours."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")  # A plot needs no window here.
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    for name in [name for name in os.environ if name.startswith(("REDCAP_", "OPENCLINICA_"))]:
        monkeypatch.delenv(name)


@contextmanager
def started(command, **options):
    """Whatever it leaves running is stopped too."""
    with subprocess.Popen(command, text=True, start_new_session=True, **options) as process:
        try:
            yield process
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


def run(*command, typed=""):
    out, err = Path(".out"), Path(".err")
    with (
        out.open("w", encoding="utf-8") as stdout,
        err.open("w", encoding="utf-8") as stderr,
        started(command, stdin=subprocess.PIPE, stdout=stdout, stderr=stderr) as process,
    ):
        process.communicate(typed, timeout=120)
    return _checked(process.returncode, out.read_text("utf-8"), err.read_text("utf-8"))


def _checked(code, out, err):
    # The console goes on after an error, and ends with 0.
    assert not re.search(r"Traceback|Error:|RedcapWarning", err), err
    assert code == 0, out + err
    return out


RUN_WHOLE = """
import ast, asyncio, sys
code = compile(sys.stdin.read(), "<paste>", "exec", ast.PyCF_ALLOW_TOP_LEVEL_AWAIT)
if waiting := eval(code, {"__name__": "__main__", "asyncio": asyncio}):
    asyncio.run(waiting)
"""


def paste(pasted):
    code = "\n".join(block.code for block in pasted) + "\n"
    if pasted[0].kind == "sh":
        if ON_WINDOWS:
            pytest.skip("Windows has no bash")
        return run("bash", "-ec", code)
    if "def test_" in code:
        Path("test_version.py").write_text(code, encoding="utf-8")
        return _checked(*python("-m", "pytest"))
    if sys.version_info >= (3, 13):
        # This console takes a paste as a whole, but from a pipe it takes each line as one.
        return _checked(*python("-c", RUN_WHOLE, typed=code))
    printed = _checked(*python("-m", "asyncio", typed=code))
    return re.sub(r"(?m)^(>>> |\.\.\. )+", "", printed)


@pytest.mark.parametrize("pasted", list(cases()))
def test_an_example_runs_as_pasted_and_prints_what_is_shown(pasted):
    printed = paste(pasted)
    for block in pasted:
        assert f"\n{block.output}" in f"\n{printed}"


@needs_unix("bash")
def test_getting_started_from_top_to_bottom():
    assert Block("shell", "redcap-async sandbox\n", "") in blocks(FIRST_STEPS)
    with started(["redcap-async", "sandbox"], stdout=subprocess.PIPE) as sandbox:
        two_lines = sandbox.stdout.readline() + sandbox.stdout.readline()
        for block in blocks(FIRST_STEPS):
            if name := re.search(r'title="(.+)"', block.kind):
                Path(name[1]).write_text(block.code, encoding="utf-8")
            elif block.kind == "python":
                Path("script.py").write_text(block.code, encoding="utf-8")
                assert run("bash", "-ec", two_lines + "python script.py") == block.output
            elif block.kind == "sh":
                assert run("bash", "-ec", two_lines + block.code) == block.output
    assert Path("study.csv").exists()

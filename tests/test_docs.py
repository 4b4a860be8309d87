"""The manual's examples are run, and its tables are held to the code."""

import ast
import asyncio
import inspect
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import redcap_async as ra
from tests.endpoints.test_requests import CASES
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
VISITS = (
    "study_id,redcap_event_name,weight,pulse\n2,month_6_arm_1,82.5,78\n4,baseline_arm_1,70,64\n"
)


def blocks(page, language):
    return re.findall(rf"(?s)```{language}\n(.*?)```", page.read_text())


@pytest.fixture
def workplace(redcap_sandbox, redcap_url, tmp_path, monkeypatch):
    """What the examples take for granted."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("REDCAP_URL", redcap_url)
    for name in ("REDCAP_TOKEN", "CARDIAC_TOKEN", "RENAL_TOKEN"):
        monkeypatch.setenv(name, redcap_sandbox.add_project())
    redcap_sandbox.add_module_action("todo", "add-item", lambda request: request.payload)
    Path("visits.csv").write_text(VISITS)
    Path("consent.pdf").write_bytes(b"%PDF-1.4")


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
async def test_python_examples(page, workplace, redcap_sandbox, redcap_url):
    async with ra.AsyncRedcap.from_env() as redcap:
        names = {"redcap": redcap}
        for block in blocks(page, "python"):
            code = compile(block, page.name, "exec", flags=ast.PyCF_ALLOW_TOP_LEVEL_AWAIT)
            if code.co_flags & inspect.CO_COROUTINE:
                await eval(code, names)
            else:
                await asyncio.to_thread(exec, code, names)
    for name in filter(lambda name: name.startswith("test_"), names):
        names[name](redcap_sandbox, redcap_url)


def test_shell_examples(workplace, redcap_url):
    page = ROOT / "docs" / "command-line.md"
    Path("projects.toml").write_text(re.sub(r"https://[^\"]+", redcap_url, blocks(page, "toml")[0]))
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    subprocess.run(
        ["bash", "-ec", blocks(page, "sh")[0]], env=os.environ | {"PATH": path}, check=True
    )
    assert Path("nightly/cardiac.parquet").exists()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_resolve(page):
    for target, anchor in re.findall(r"\]\((?!https:)([^)#]+)#?([^)]*)\)", page.read_text()):
        headings = re.findall(r"(?m)^#+ (.*)", (page.parent / target).read_text())
        assert anchor in ["", *(heading.lower().replace(" ", "-") for heading in headings)]


def tabled(page):
    rows = re.findall(r"(?m)^\| (`.*?) \| .* \|(.*)\|$", (ROOT / "docs" / page).read_text())
    return {name: last.strip() for names, last in rows for name in re.findall(r"`(\w+)`", names)}


def methods(session):
    return {name for name in dir(session) if name[0] != "_"} - {"aclose", "from_env", "with_token"}


def test_the_tables_have_every_method_and_say_truly_which_are_retried():
    assert set(tabled("openclinica.md")) == methods(ra.AsyncOpenClinica)
    table = tabled("methods.md")
    assert set(table) == methods(ra.AsyncRedcap)
    for method, *_, retried in CASES:
        assert (table[method] != "No") == retried

"""The manual's links and tables are held to the code."""

import inspect
import re

import pytest
from redcap import Project

import redcap_async as ra
from tests.endpoints.test_requests import CASES
from tests.support import ROOT
from tests.test_docs import PAGES
from tests.test_package import MODULES, methods


@pytest.mark.parametrize(
    "page", [*PAGES, ROOT / "CHANGELOG.md", ROOT / "CONTRIBUTING.md"], ids=lambda page: page.name
)
def test_links_resolve(page):
    for target, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        headings = re.findall(
            r"(?m)^#+ (.*)", (page.parent / (target or page.name)).read_text("utf-8")
        )
        assert anchor in ["", *(re.sub(r"[,']", "", h).lower().replace(" ", "-") for h in headings)]


def tabled(page):
    rows = re.findall(r"(?m)^\| (`.*?) \| .* \|(.*)\|$", (ROOT / "docs" / page).read_text("utf-8"))
    return {name: last.strip() for names, last in rows for name in re.findall(r"`(\w+)`", names)}


def test_the_tables_have_every_method_and_say_truly_which_are_retried():
    assert set(tabled("openclinica.md")) == methods(ra.AsyncOpenClinica)
    table = tabled("methods.md")
    assert set(table) == methods(ra.AsyncRedcap)
    for method, *_, retried in CASES:
        assert (table[method] != "No") == retried


def test_every_argument_of_pycap_that_we_lack_is_listed():
    lacking = set()
    for name, theirs in inspect.getmembers(Project, inspect.isfunction):
        if name == "__init__" or name[0] != "_":
            ours = inspect.signature(getattr(ra.AsyncRedcap, name)).parameters
            lacking |= inspect.signature(theirs).parameters.keys() - ours.keys()
    page = (ROOT / "docs" / "from-pycap.md").read_text("utf-8")
    cells = re.findall(r"(?m)^\| [^|]+ \| ([^|]+) \| [^|]+ \|$", page)
    assert set(re.findall(r"`(\w+)`", " ".join(cells))) == lacking


def test_the_reference_has_every_public_name():
    pages = "".join(page.read_text("utf-8") for page in (ROOT / "docs" / "reference").iterdir())
    listed = set(re.findall(r"(?m)^::: (\S+)", pages))
    for module in MODULES:
        for name in module.__all__:
            home = getattr(module, name).__module__
            places = {home, f"{module.__name__}.{name}"}
            assert listed & places or (name in ra.__all__ and f"redcap_async.{name}" in listed), (
                name
            )

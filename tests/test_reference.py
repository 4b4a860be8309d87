"""The docstrings are the reference, so they are held to the signatures."""

import ast
import inspect
import re
import textwrap
from dataclasses import fields

import pytest

import redcap_async as ra
from tests.endpoints.test_requests import CASES
from tests.support import ROOT
from tests.test_docs import examples
from tests.test_package import MODULES, methods, public_members

SESSIONS = [ra.AsyncRedcap, ra.AsyncOpenClinica]
RECORD_EXPORTS = ["export_records", "stream_records", "download_records", "export_table"]
RECORD_EXPORTS += ["export_dataframe", "export_tables"]


def callables():
    """Each public function and method, and each class whose constructor is written out."""
    for module in MODULES:
        for thing in (getattr(module, name) for name in module.__all__):
            if inspect.isfunction(thing):
                yield thing.__name__, (ra.AsyncRedcap, thing)
            elif not issubclass(thing, dict | BaseException):
                if "Args:" in (thing.__doc__ or ""):
                    yield thing.__name__, (thing, thing)
                for name, member in public_members(thing).items():
                    if inspect.isroutine(member):
                        yield f"{thing.__name__}.{name}", (thing, member)


CALLABLES = dict(callables())
every_callable = pytest.mark.parametrize("name", CALLABLES)


def section(thing, title):
    found = re.search(rf"(?ms)^{title}:\n(.*?)(?=^\S|\Z)", inspect.getdoc(thing))
    return textwrap.dedent(found[1]) if found else ""


def entries(thing, title):
    return set(re.findall(r"(?m)^\**(\w+):", section(thing, title)))


@every_callable
def test_each_argument_is_described_and_no_other(name):
    owner, thing = CALLABLES[name]
    arguments, own = set(inspect.signature(thing).parameters) - {"self"}, entries(thing, "Args")
    assert own <= arguments
    if other := re.search(r"keywords\s+are\s+those\s+of\s+`(\w+)`", thing.__doc__):
        own |= entries(getattr(owner, other[1], None) or getattr(ra, other[1]), "Args")
    assert arguments <= own


@every_callable
def test_a_result_is_described_and_errors_are_real(name):
    _, thing = CALLABLES[name]
    has_result = inspect.signature(thing).return_annotation is not None
    assert bool(section(thing, "(?:Returns|Yields)")) == has_result
    assert entries(thing, "Raises") <= set(ra.__all__)


@pytest.mark.parametrize("session", SESSIONS)
def test_calls_to_a_server_hide_no_keyword_and_say_what_they_raise_and_need(session):
    for name in methods(session):
        method = getattr(session, name)
        assert "**" not in str(inspect.signature(method)), name
        assert entries(method, "Raises"), name
        assert session is ra.AsyncOpenClinica or re.search("[Nn]eeds", method.__doc__), name


def test_a_call_that_is_never_sent_twice_says_so():
    for name, *_, retried in CASES:
        assert retried or "OutcomeUnknownError" in entries(getattr(ra.AsyncRedcap, name), "Raises")


def test_record_exports_share_their_keywords_with_the_same_types_and_defaults():
    functions = [ra.export_projects, *(getattr(ra.AsyncRedcap, name) for name in RECORD_EXPORTS)]
    for keyword, kind in ra.ExportOptions.__annotations__.items():
        (parameter,) = {inspect.signature(function).parameters[keyword] for function in functions}
        assert parameter.annotation == kind


def test_a_list_of_attributes_is_whole():
    kinds = [getattr(module, name) for module in MODULES for name in module.__all__]
    listed = {
        kind: names for kind in kinds if kind.__doc__ and (names := entries(kind, "Attributes"))
    }
    assert ra.ImportReport in listed
    for kind, names in listed.items():
        assert names == {field.name for field in fields(kind) if field.name[0] != "_"}


@pytest.mark.parametrize("name", [n for n, (_, t) in CALLABLES.items() if section(t, "Example")])
async def test_examples_run_after_the_set_up_that_the_reference_names(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    owner, thing = CALLABLES[name]
    page = "openclinica.md" if owner is ra.AsyncOpenClinica else "exporting.md"
    (set_up,), _ = examples(ROOT / "docs" / page)
    source = section(thing, "Example").strip().strip("`").removeprefix("python")
    await eval(
        compile(set_up.code + source, name, "exec", flags=ast.PyCF_ALLOW_TOP_LEVEL_AWAIT), {}
    )
    assert name.rpartition(".")[2] in source

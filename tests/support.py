"""Helpers that many tests share. Requests are decoded here by the standard library alone."""

import csv
import email
import email.policy
import functools
import inspect
import io
import json
import os
import shutil
from pathlib import Path
from urllib.parse import parse_qsl

import anyio
import httpx
import pytest
from hypothesis import strategies as st

from redcap_async import AsyncRedcap, RetryPolicy

ROOT = Path(__file__).parents[1]
CORPUS = ROOT.parent / "shared" / "corpus"
PROJECTS = CORPUS / "redcap" / "projects"
RESPONSES = CORPUS / "redcap" / "responses"
IN_CI = bool(os.environ.get("CI"))

needs_corpus = pytest.mark.skipif(
    not CORPUS.is_dir() and not IN_CI, reason="the corpus is not in ../shared"
)
needs_php = pytest.mark.skipif(not shutil.which("php") and not IN_CI, reason="PHP is not installed")

URL = "https://redcap.invalid/api/"
TOKEN = "0123456789ABCDEF0123456789ABCDEF"
NO_WAIT = RetryPolicy(attempts=4, initial_wait=0, max_wait=0)
KEYS = ("redcap_event_name", "redcap_repeat_instrument", "redcap_repeat_instance")
BASELINE = {"redcap_event_name": "baseline_arm_1"}
WITH_EXPORTS = [
    *("clinical-trial", "dag", "decimal-comma-and-dot", "repeating-sparse", "invalid-values"),
    *("multi-arm", "checkboxes", "survey", "validation-types", "non-ascii-dictionary"),
    *("super-wide", "repeating-events"),
]
VALID = [name for name in WITH_EXPORTS if name != "invalid-values"]
# The widest takes seconds in each test, so most leave it out.
USUAL = [name for name in VALID if name != "super-wide"]


_BITS = [*"a 1\"'\\,;\n\r\t=-é日", "\r\n", '\\"', "NA", "\ufeff", "\u2028"]
AWKWARD_TEXT = st.lists(st.sampled_from(_BITS), max_size=4).map("".join)


def on_both_loops(test):
    """Run an async test on asyncio and on Trio. One that hangs fails."""

    async def patiently(arguments):
        with anyio.fail_after(30):
            await test(**arguments)

    @functools.wraps(test)
    def run(backend, **arguments):
        anyio.run(patiently, arguments, backend=backend)

    own = inspect.signature(test).parameters.values()
    backend = inspect.Parameter("backend", inspect.Parameter.POSITIONAL_OR_KEYWORD)
    run.__signature__ = inspect.Signature([backend, *own])
    del run.__wrapped__  # pytest would take it for an async test.
    return pytest.mark.parametrize("backend", ["asyncio", "trio"])(run)


def session(url=URL, token=TOKEN, **options):
    return AsyncRedcap(url, token, **{"requests_per_minute": None, "retry": NO_WAIT} | options)


def form_of(request):
    """The fields in order. A file is a pair of its name and its bytes."""
    kind = request.headers["content-type"]
    if kind.startswith("application/x-www-form-urlencoded"):
        return dict(parse_qsl(request.content.decode(), keep_blank_values=True))
    head = f"Content-Type: {kind}\r\n\r\n".encode()
    message = email.message_from_bytes(head + request.content, policy=email.policy.HTTP)
    fields = {}
    for part in message.iter_parts():
        content, name = part.get_payload(decode=True), part.get_filename()
        value = content.decode() if name is None else (name, content)
        fields[part.get_param("name", header="content-disposition")] = value
    return fields


def array(form, name):
    if name == "records" and name in form:
        return form[name].split(",")
    return [value for key, value in form.items() if key.startswith(f"{name}[")]


def is_import(form):
    return form.get("content") == "record" and "data" in form


def sent_rows(form):
    """A CSV's blanks are left out where they mean nothing, as they are from JSON."""
    if form["format"] == "json":
        return json.loads(form["data"])
    rows = csv.DictReader(io.StringIO(form["data"], newline=""))
    erases = form["overwriteBehavior"] == "overwrite"
    return [{k: v for k, v in row.items() if v or erases or k in KEYS} for row in rows]


def is_batch(form):
    """An export of records that is not just the id list."""
    only_ids = len(array(form, "fields")) == 1 and not array(form, "forms")
    is_export = form.get("content") == "record" and not {"data", "action"} & form.keys()
    return is_export and not only_ids


class Tap(httpx.AsyncBaseTransport):
    """Stands between a session and a sandbox. `hook(form, send)` may answer in its place."""

    def __init__(self, sandbox, hook=None):
        self.forms = []
        self._inner = sandbox._client_options({})["http_client"]._transport
        self._hook = hook

    async def handle_async_request(self, request):
        await request.aread()
        self.forms.append(form := form_of(request))

        async def send():
            return await self._inner.handle_async_request(request)

        return (self._hook and await self._hook(form, send)) or await send()

    @property
    def imports(self):
        return [sent_rows(form) for form in self.forms if is_import(form)]

    @property
    def batches(self):
        return [array(form, "records") for form in self.forms if is_batch(form)]


def tapped(sandbox, token, hook=None, **options):
    tap = Tap(sandbox, hook)
    client = httpx.AsyncClient(transport=tap)
    return sandbox.connect(token, http_client=client, **{"retry": NO_WAIT} | options), tap


def people(count, start=1):
    return [
        {"study_id": str(n), **BASELINE, "name": f"Person {n}", "pulse": str(60 + n % 40)}
        for n in range(start, start + count)
    ]


def filled(rows):
    """Without blanks, and without the zeros that REDCap puts in untouched cells."""
    return [
        {
            name: value
            for name, value in row.items()
            if value and not (value == "0" and ("___" in name or name.endswith("_complete")))
        }
        for row in rows
    ]


def read_csv(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def real_export(name):
    if name != "repeating-events":
        return read_csv(PROJECTS / name / "data.csv")
    records = json.loads((PROJECTS / name / "api-exports.json").read_bytes())["records"]
    return [{column: str(value) for column, value in row.items()} for row in records]


def field(name, kind="text", validation="", choices="", form="form_1", **more):
    return {
        "field_name": name,
        "form_name": form,
        "field_type": kind,
        "field_label": name.title(),
        "text_validation_type_or_show_slider_number": validation,
        "select_choices_or_calculations": choices,
        **more,
    }


async def classic_project(sandbox, *fields, **settings):
    async with sandbox.connect(sandbox.super_token) as admin:
        token = await admin.create_project("Test", 0, **settings)
        await admin.with_token(token).import_metadata([field("record_id"), *fields])
    return token

import gc
import uuid

import anyio
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from redcap_async.exports import batched
from redcap_async.session import design_memory
from redcap_async.testing import Sandbox
from redcap_async.transport import api, channel, host, rate_limit, shared_window, slots
from tests.support import NO_WAIT, session
from tests.systems import ON_WINDOWS, UNDER_WINE


@settings(database=None)
@given(st.none())
def start_hypothesis(_):
    """On its first run Hypothesis looks for what holds its generator, and misses what is frozen."""


def pytest_collection_finish():
    """Freeze the tests and libraries, so that full garbage collections do not walk them again."""
    start_hypothesis()
    gc.freeze()


@pytest.fixture(autouse=True)
def fresh_hosts(monkeypatch):
    """Rate windows and bans are kept for the whole process."""
    monkeypatch.setattr(host, "_hosts", {})


@pytest.fixture(autouse=True)
def own_cache_folder(monkeypatch, tmp_path_factory):
    """The command keeps its rate window there, and makes the folder if it needs it."""
    folder = str(tmp_path_factory.getbasetemp() / "caches" / uuid.uuid4().hex)
    monkeypatch.setenv("LOCALAPPDATA" if ON_WINDOWS else "XDG_CACHE_HOME", folder)
    monkeypatch.delenv("REDCAP_RATE_LIMIT_STORE", raising=False)


@pytest.fixture(autouse=True)
def small_tables_as_csv(monkeypatch):
    """The tests' projects are small, and would otherwise never try the way that big ones go."""
    monkeypatch.setattr(batched, "_FEWEST_CELLS_AS_CSV", 0)


@pytest.fixture(autouse=UNDER_WINE)
def no_trio(monkeypatch):
    monkeypatch.setattr("trio.run", lambda *_, **__: pytest.skip("Trio does not run under Wine"))


@pytest.fixture
def sandbox():
    return Sandbox()


@pytest.fixture
def token(sandbox):
    """Of the demo study, with no records."""
    return sandbox.add_project(records=False)


@pytest.fixture
async def redcap(sandbox, token):
    async with sandbox.connect(token, retry=NO_WAIT) as connected:
        yield connected


@pytest.fixture
async def mocked(respx_mock):
    async with session() as connected:
        yield connected


class Clock:
    """Time that passes only when something sleeps."""

    def __init__(self):
        self.now = 1000.0
        self.sleeps = []

    def monotonic(self):
        return self.now

    async def sleep(self, seconds):
        self.sleeps.append(seconds)
        wake = self.now + seconds
        for _ in range(30):  # let whatever is runnable run first
            await anyio.lowlevel.checkpoint()
        self.now = max(self.now, wake)


@pytest.fixture
def clock(monkeypatch):
    clock = Clock()
    monkeypatch.setattr(anyio, "sleep", clock.sleep)
    for module in (host, slots, channel, api, rate_limit, shared_window, design_memory):
        monkeypatch.setattr(module, "time", clock)
    return clock

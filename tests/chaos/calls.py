"""One call of the client: run, perhaps cancelled, and held to the rules that all calls share."""

import asyncio
import warnings
from dataclasses import dataclass, field
from typing import Any

import anyio
import httpx

import redcap_async as ra
from tests.chaos.loop import turns
from tests.chaos.network import Network, Weather

# Only for a call that hangs without making requests.
_PATIENCE = 20
# With no request for this many turns, a call can only be waiting for the rate limit.
_IDLE = 300


class SourceError(Exception):
    """The caller's own, from a source of rows."""


@dataclass
class Cancel:
    requests: int
    turns: int
    native: bool
    when_idle: bool = False
    """The session may make only `requests` a minute, and is cancelled while it waits."""

    @classmethod
    def draw(cls, stage, most, *, when_idle=False):
        dice = stage.dice
        native = stage.chance(0.5) and not stage.outcome.on_trio
        return cls(dice.randint(1, most), dice.randrange(40), native, when_idle)


@dataclass
class Call:
    stage: Any
    sandbox: Any
    token: str
    weather: Weather = field(default_factory=Weather)
    cancel: Cancel | None = None
    value: Any = None
    error: BaseException | None = None
    cancelled: bool = False

    def __post_init__(self):
        dice = self.stage.dice
        self.attempts = dice.choice([1, 2, 2, 3, 5, 8])
        self.warnings = []
        self._concurrency = dice.choice([1, 2, 4])
        self._limits = {"request": 500}
        self.network = Network(self.sandbox, self.weather, dice.getrandbits(32), self._limits)

    def bound(self, kind, size):
        """The stated bound, for a job of that many rows or records."""
        self._limits[kind] = most = 3 * max(size, 1) * max(2, self.attempts)
        self._limits["request"] = 3 * most + 100

    def before(self, kind, number, change, note=None):
        """Have `change` happen as that request of that kind is on its way."""

        def watch(network):
            if network.log[-1].kind == kind and network.counts[kind] == number:
                self.stage.outcome.changes += 1
                self.stage.notes.append(f"  before {kind} {number}: {note or change.__name__}")
                change()

        self.network.watchers.append(watch)

    async def make(self, job, *, tidy=None):
        """`job` takes the session. `tidy` runs afterwards, in another task."""
        stage, network, cancel = self.stage, self.network, self.cancel
        stage.notes.append(
            f"call: weather={self.weather} attempts={self.attempts} "
            f"concurrency={self._concurrency} cancel={self.cancel}"
        )
        faults = self.sandbox.traffic.faults
        redcap = self.sandbox.connect(
            self.token,
            http_client=httpx.AsyncClient(transport=network, trust_env=False),
            retry=ra.RetryPolicy(attempts=self.attempts, initial_wait=0, max_wait=0),
            concurrency=self._concurrency,
            requests_per_minute=cancel.requests if cancel and cancel.when_idle else None,
        )
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                with anyio.move_on_after(_PATIENCE) as patience:
                    await self._supervise(lambda: job(redcap))
                    writes = network.counts["write"]
                    await turns(10)
                    if tidy:
                        await tidy()
                    await redcap.aclose()
            except Exception as error:
                # Even from a broken cancel scope, the first thing wrong is the one to tell.
                self._check_error()
                raise AssertionError("closing a stream or a session raised") from error
        self.warnings = [w for w in caught if issubclass(w.category, ra.RedcapWarning)]
        stage.outcome.calls += 1
        stage.outcome.requests += network.counts["request"]
        stage.outcome.faults += network.faults + self.sandbox.traffic.faults - faults
        stage.outcome.cancellations += self.cancelled
        stage.outcome.errors += self.error is not None
        ending = f"{type(self.error).__name__}: {self.error}" if self.error else "returned"
        stage.notes.append(f"  {dict(network.counts)}, {'cancelled' if self.cancelled else ending}")
        assert not network.overrun, f"the {network.overrun} count passed its bound"
        assert not patience.cancelled_caught, "the call hung"
        self._check_error()
        assert network.counts["write"] == writes, "a write left after the call had ended"
        return self

    def _check_error(self):
        error = self.error
        if isinstance(error, AssertionError):
            raise error
        if error and not isinstance(error, ra.RedcapError | SourceError):
            raise AssertionError(f"{type(error).__name__} escaped") from error
        while error:
            alarmed = isinstance(error, ra.BannedError | ra.AuthenticationError)
            assert not alarmed, "data was taken for a ban or a bad token"
            error = error.__cause__

    async def _supervise(self, job):
        cancel, scope, task = self.cancel, anyio.CancelScope(), None
        due, asked = anyio.Event(), False

        async def caller():
            nonlocal task
            task = asyncio.current_task() if cancel and cancel.native else None
            with scope:
                try:
                    try:
                        self.value = await job()
                    except Exception as error:
                        self.error = error
                    if not asked:
                        await turns(2)  # a scope that the call left cancelled would strike here
                except anyio.get_cancelled_exc_class():
                    self.cancelled = self.value is None and self.error is None
                    if not asked:
                        self.error = RuntimeError("The caller was cancelled, and nobody asked.")
                    if not (asked and task):
                        raise
            group.cancel_scope.cancel()

        async def canceller():
            nonlocal asked
            await due.wait()
            await turns(_IDLE if cancel.when_idle else cancel.turns)
            asked = True
            task.cancel() if task else scope.cancel()

        def watch(network):
            if cancel and network.counts["request"] == cancel.requests:
                due.set()

        self.network.watchers.append(watch)
        async with anyio.create_task_group() as group:
            group.start_soon(caller)
            if cancel:
                group.start_soon(canceller)

"""What a session remembers of each token's design, and how concurrent calls share one reading."""

import copy
import itertools
import time
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, TypeVar

from redcap_async.errors import InputError, RedcapError
from redcap_async.transport.api import Api, is_refusal, reading
from redcap_async.transport.gate import CLOSED
from redcap_async.transport.tasks import Task

T = TypeVar("T")
Ask = Callable[[], Awaitable[Any]]
MEMORY = 60.0
# Puts calls and readings in order. A clock may give two the same time.
_ticks = itertools.count(1)


@dataclass(repr=False)
class _Reading:
    """One request for a part of the design, and its outcome. Any number of calls may share it."""

    tick: float = float("inf")
    """When its request was made. One that is not yet made is later than every call."""
    until: float = 0.0
    """When it is forgotten."""
    is_done: bool = False
    value: Any = None
    error: BaseException | None = None
    waiters: int = 0
    task: Task | None = None


@dataclass(repr=False)
class _TokenMemory:
    """The readings of one token, by their `content`, and what was built from them."""

    kept: dict[str, _Reading] = field(default_factory=dict)
    pending: dict[tuple[str, bool], _Reading] = field(default_factory=dict)
    """Those that are under way, by their content and by whether they are bulk work."""
    made: dict[str, tuple[tuple[object, ...], Any]] = field(default_factory=dict)


class DesignMemory:
    """Owns a session's readings of designs. None is used for longer than a minute."""

    def __init__(self) -> None:
        self._tokens: dict[str | None, _TokenMemory] = {}

    def of(self, token: str | None) -> _TokenMemory:
        if token not in self._tokens:
            self._tokens[token] = _TokenMemory()
        return self._tokens[token]

    def forget(self, token: str | None) -> None:
        self._tokens.pop(token, None)

    def forget_all(self) -> None:
        self._tokens.clear()

    def forget_the_idle(self) -> None:
        """Without this, a run over hundreds of projects would keep all their dictionaries."""
        now = time.monotonic()
        for token, memory in list(self._tokens.items()):
            if not memory.pending and all(kept.until < now for kept in memory.kept.values()):
                del self._tokens[token]


class Recall:
    """One call's view of the design.

    A reading is fresh if it was requested after the call began. Only with `may_remember` does the
    call get any other.
    """

    def __init__(self, designs: DesignMemory, api: Api, *, may_remember: bool) -> None:
        self.api = api
        self.is_fresh = True
        """Whether every reading that it has given was fresh."""
        self._designs = designs
        self._began = next(_ticks)
        self._may_remember = may_remember

    def afresh(self, api: Api | None = None) -> "Recall":
        """Return a view for the same call that gives only fresh readings."""
        fresh = copy.copy(self)
        fresh.api, fresh.is_fresh, fresh._may_remember = api or self.api, True, False
        return fresh

    def has(self, content: str) -> bool:
        """Whether `get` would need no request."""
        return self._is_usable(self._memory.kept.get(content))

    async def get(self, content: str, ask: Ask | None = None) -> Any:
        """Return the server's reply, which is shared and must not be changed.

        `ask` fetches something that is no plain `content`, and that is kept under that name.
        """
        kept = self._memory.kept.get(content)
        found = kept if kept and self._is_usable(kept) else await self._read(content, ask)
        self.is_fresh &= found.tick > self._began
        if found.error:
            raise copy.copy(found.error) from found.error.__cause__
        return found.value

    def made(self, name: str, make: Callable[[], T], *replies: object) -> T:
        """Return what `make` gives, which is made only once for the same replies."""
        made = self._memory.made
        if name not in made or list(map(id, made[name][0])) != list(map(id, replies)):
            made[name] = replies, make()
        value: T = made[name][1]
        return value

    @property
    def _memory(self) -> _TokenMemory:
        return self._designs.of(self.api.token)

    def _is_usable(self, kept: _Reading | None) -> bool:
        if not kept:
            return False
        return time.monotonic() < kept.until if self._may_remember else kept.tick > self._began

    async def _read(self, content: str, ask: Ask | None) -> _Reading:
        # A small call does not wait for bulk work's reading, which may be far back in the queue.
        memory, key = self._memory, (content, self.api.bulk)
        shared = memory.pending.get(key)
        if not shared or not (self._may_remember or shared.tick > self._began):
            shared = memory.pending[key] = _Reading()
            load = partial(self._load, content, ask or partial(self._ask, content), shared, memory)
            shared.task = self.api.channel.tasks.start(load)
        assert shared.task
        shared.waiters += 1
        try:
            await shared.task.done.wait()
        finally:
            shared.waiters -= 1
            if memory.pending.get(key) is shared and (shared.is_done or not shared.waiters):
                del memory.pending[key]
            if not shared.waiters:
                await shared.task.stop()
        if not shared.is_done:
            raise InputError(CLOSED)
        return shared

    async def _ask(self, content: str) -> Any:
        api = replace(self.api, on_resend=None)  # Its resends belong to no one call.
        return await (api.one if content == "project" else api.rows)(reading(content))

    async def _load(self, content: str, ask: Ask, shared: _Reading, memory: _TokenMemory) -> None:
        shared.tick, shared.until = next(_ticks), time.monotonic() + MEMORY
        try:
            shared.value = await ask()
        except Exception as error:
            shared.error = error
        shared.is_done = True
        # A refusal is an answer too, and is remembered like one.
        is_answer = not shared.error or (
            isinstance(shared.error, RedcapError) and is_refusal(shared.error)
        )
        if is_answer and (content not in memory.kept or memory.kept[content].tick < shared.tick):
            memory.kept[content] = shared
        self._designs.forget_the_idle()

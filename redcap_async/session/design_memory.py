"""What a session remembers of each token's design, and how concurrent calls share one reading."""

import copy
import itertools
import time
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, TypeVar

import anyio

from redcap_async.errors import InputError, RedcapError
from redcap_async.transport.api import Api, is_refusal, reading
from redcap_async.transport.channel import CLOSED
from redcap_async.transport.tasks import Task

T = TypeVar("T")
MEMORY = 60.0
# Puts calls and readings in order. A clock may give two the same time.
_ticks = itertools.count(1)


@dataclass(repr=False)
class _Reading:
    tick: float = float("inf")
    """When its request was made. One that is not yet made is later than every call."""
    until: float = 0.0
    value: Any = None
    error: BaseException | None = None
    waiters: int = 0
    done: anyio.Event = field(default_factory=anyio.Event)
    task: Task | None = None


@dataclass(repr=False)
class _Memory:
    """Of one token."""

    kept: dict[str, _Reading] = field(default_factory=dict)
    pending: dict[tuple[str, bool], _Reading] = field(default_factory=dict)
    made: dict[Hashable, tuple[tuple[object, ...], Any]] = field(default_factory=dict)


class Recall:
    """One call's view. What was read after the call began is fresh."""

    def __init__(self, api: Api, *, may_remember: bool = False) -> None:
        self.api = api
        self.is_fresh = True
        """Whether all that it has given is."""
        self._began = next(_ticks)
        self._may_remember = may_remember

    def afresh(self, api: Api | None = None) -> "Recall":
        fresh = copy.copy(self)
        fresh.api, fresh.is_fresh, fresh._may_remember = api or self.api, True, False
        return fresh

    def has(self, content: str) -> bool:
        return self._usable(self._memory.kept.get(content))

    async def get(self, content: str) -> Any:
        """The server's reply, which is shared and must not be changed."""
        kept = self._memory.kept.get(content)
        found = kept if kept and self._usable(kept) else await self._read(content)
        self.is_fresh &= found.tick > self._began
        if found.error:
            raise copy.copy(found.error) from found.error.__cause__
        return found.value

    def made(self, name: str, make: Callable[[], T], *replies: object) -> T:
        """What `make` gives, made once for the same replies."""
        made = self._memory.made
        if name not in made or list(map(id, made[name][0])) != list(map(id, replies)):
            made[name] = replies, make()
        value: T = made[name][1]
        return value

    @property
    def _memory(self) -> _Memory:
        designs = self.api.shared.designs
        memory: _Memory = designs.get(self.api.token) or designs.setdefault(
            self.api.token, _Memory()
        )
        return memory

    def _usable(self, kept: _Reading | None) -> bool:
        if not kept or self._may_remember:
            return bool(kept and time.monotonic() < kept.until)
        return kept.tick > self._began

    async def _read(self, content: str) -> _Reading:
        # A short call does not wait for bulk work's reading, which may be far back in the queue.
        memory, key = self._memory, (content, self.api.bulk)
        shared = memory.pending.get(key)
        if not shared or not (self._may_remember or shared.tick > self._began):
            shared = memory.pending[key] = _Reading()
            api = replace(self.api, on_retry=None)
            shared.task = api.channel.tasks.start(partial(_load, api, content, shared, memory))
        shared.waiters += 1
        try:
            assert shared.task
            await shared.task.done.wait()
        finally:
            shared.waiters -= 1
            if memory.pending.get(key) is shared and (shared.done.is_set() or not shared.waiters):
                del memory.pending[key]
            if shared.task and not shared.waiters:
                await shared.task.stop()
        if not shared.done.is_set():
            raise InputError(CLOSED)
        return shared


async def _load(api: Api, content: str, shared: _Reading, memory: _Memory) -> None:
    shared.tick, shared.until = next(_ticks), time.monotonic() + MEMORY
    try:
        shared.value = await (api.one if content == "project" else api.rows)(reading(content))
    except Exception as error:
        shared.error = error
    shared.done.set()
    is_answer = not shared.error or (
        isinstance(shared.error, RedcapError) and is_refusal(shared.error)
    )
    if is_answer and (content not in memory.kept or memory.kept[content].tick < shared.tick):
        memory.kept[content] = shared
    _forget_the_idle(api.shared.designs)


def _forget_the_idle(designs: dict[Hashable, _Memory]) -> None:
    """Or a run over hundreds of projects would keep all their dictionaries."""
    now = time.monotonic()
    for token, memory in list(designs.items()):
        if not memory.pending and all(kept.until < now for kept in memory.kept.values()):
            del designs[token]

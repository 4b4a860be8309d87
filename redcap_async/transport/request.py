"""A request, with the facts that decide how it is sent."""

from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import dataclass, field

import httpx

from redcap_async.errors import RedcapError
from redcap_async.transport.body import Body
from redcap_async.transport.slots import Slots

# From status, headers and body (or its first bytes) to the failure that they show.
Judge = Callable[[int, Mapping[str, str], bytes], RedcapError | None]


@dataclass(frozen=True, kw_only=True, repr=False)
class Request:
    label: str
    """Names the request in logs, so it holds no ids or values."""
    url: httpx.URL
    idempotent: bool
    """Whether sending it twice is harmless."""
    judge: Judge
    judge_tail: Judge | None = None
    method: str = "POST"
    headers: Mapping[str, str] = field(default_factory=dict)
    body: Body | None = None
    writes: bool = False
    splittable: bool = False
    """The caller would rather halve it than see it prove too large again, or time out thrice."""
    needs_whole_body: bool = False
    """Whether the server can do nothing with a body that is cut short."""
    bulk: bool = False
    lane: Slots | None = None
    """A further bound, shared with other sessions."""
    before_send: Callable[[], None] | None = None
    """A last chance to refuse, after all waiting is done."""
    on_send: Callable[[], Awaitable[None]] | None = None
    """Awaited as each try leaves. If it raises, nothing is sent."""
    on_retry: Callable[[], None] | None = None
    settle: "Callable[[int], Request] | None" = None
    """At its turn, gives what to send in its place. It is told how many more could go now."""
    calls: Sequence[object] = ()
    """The spans of the calls that it serves, if not the current one."""

"""A request, with the facts that decide whether it may be sent again."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from enum import Enum, auto

import httpx

from redcap_async.transport.body import Body
from redcap_async.transport.verdict import Verdict

# From a reply's status, headers and body (or part of it) to the failure that they show, if any.
Judge = Callable[[int, Mapping[str, str], bytes], Verdict | None]


@dataclass(frozen=True, kw_only=True, repr=False)
class Request:
    """What to send, and how to judge the reply. It can be sent any number of times."""

    label: str
    """Names the request in logs, so it holds no ids or values."""
    url: httpx.URL
    method: str = "POST"
    headers: Mapping[str, str] = field(default_factory=dict)
    body: Body | None = None

    judge: Judge
    """Is shown the start of the reply."""
    judge_tail: Judge | None = None
    """Is shown the end of a reply that began well."""

    idempotent: bool
    """Whether sending it twice is harmless."""
    writes: bool = False
    splittable: bool = False
    """Whether the caller would rather halve it than see it prove too large again."""
    needs_whole_body: bool = False
    """Whether the server can do nothing with a body that is cut short."""


class Urgency(Enum):
    """How a request stands towards the others that wait."""

    SMALL = auto()
    """Someone is waiting for it, so it goes ahead of bulk work."""
    MERGING = auto()
    """It is small, and can take along the calls that come while it waits."""
    BULK = auto()

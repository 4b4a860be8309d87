"""How a sandbox misbehaves, and what it has seen."""

import bisect
import random
from dataclasses import dataclass
from typing import Any

from redcap_async.errors import InputError

_KINDS = (
    "refused",
    "lost_reply",
    "cut_body",
    "stall",
    "too_many_requests",
    "server_error",
    "html_page",
    "database_down",
    "dropped_records",
)
_ALL_KINDS = (*_KINDS, "empty_reply")


@dataclass(frozen=True, kw_only=True)
class Faults:
    """How a sandbox misbehaves. Give each by keyword.

    From `refused` to `empty_reply`, each is a share of all requests, from 0 to 1. A request meets
    at most one of them.

    Attributes:
        refused: The connection fails before the request is handled.
        lost_reply: The request is carried out, and the connection then closes with no reply.
        cut_body: The reply stops early, with or without HTTP showing it.
        stall: The request is carried out, and its reply waits for `stall_seconds`.
        too_many_requests: Status 429.
        server_error: 500, 502, 503 or 504, before or after the request is carried out.
        html_page: A web page with status 200.
        database_down: REDCap's text for that, with status 200.
        dropped_records: An export of named records, other than of their ids alone, leaves some out.
        empty_reply: Records or a report come as status 200 with no bytes, as they do under load.
        seed: The same seed gives the same faults to the same requests.
        stall_seconds: How long a stalled reply waits.
        max_cells: A record export or import of more cells than this runs out of memory.
        ban_above: More requests than this in 60 seconds get the client banned.
        seconds_per_cell: How long the server works on each cell.
        workers: How many requests can spend that time at once.
    """

    refused: float = 0
    lost_reply: float = 0
    cut_body: float = 0
    stall: float = 0
    too_many_requests: float = 0
    server_error: float = 0
    html_page: float = 0
    database_down: float = 0
    dropped_records: float = 0
    empty_reply: float = 0

    seed: int = 0
    stall_seconds: float = 30.0
    max_cells: int | None = None
    ban_above: int | None = None
    seconds_per_cell: float = 0
    workers: int | None = None

    def __post_init__(self) -> None:
        shares = [getattr(self, kind) for kind in _ALL_KINDS]
        if min(shares) < 0 or sum(shares) > 1.000001:
            raise InputError("Each fault's share must be 0 or more, and together at most 1.")

    @classmethod
    def mixed(cls, share: float, *, seed: int = 0, stall_seconds: float = 30.0) -> "Faults":
        """Fail a share of requests, spread evenly over every kind but `empty_reply`.

        Args:
            share: From 0 to 1.
            seed: The same seed gives the same faults to the same requests.
            stall_seconds: How long a stalled reply waits.

        Returns:
            The faults.
        """
        shares: dict[str, Any] = dict.fromkeys(_KINDS, share / len(_KINDS))
        return cls(seed=seed, stall_seconds=stall_seconds, **shares)


def draw(faults: Faults, dice: random.Random) -> str | None:
    roll = dice.random()
    for kind in _ALL_KINDS:
        if (roll := roll - getattr(faults, kind)) < 0:
            return kind
    return None


@dataclass
class Traffic:
    """The server's own counters."""

    requests: int = 0
    faults: int = 0
    peak_concurrency: int = 0
    peak_per_minute: int = 0


class Counters:
    """Counts requests into `traffic`. Each `arrive` must be followed by one `leave`."""

    def __init__(self) -> None:
        self.traffic = Traffic()
        self._active = 0
        self._times: list[float] = []

    def arrive(self, now: float) -> int:
        """Returns the number of requests in the last 60 seconds."""
        del self._times[: bisect.bisect_right(self._times, now - 60)]
        self._times.append(now)
        self._active += 1
        traffic = self.traffic
        traffic.requests += 1
        traffic.peak_concurrency = max(traffic.peak_concurrency, self._active)
        traffic.peak_per_minute = max(traffic.peak_per_minute, len(self._times))
        return len(self._times)

    def leave(self) -> None:
        self._active -= 1

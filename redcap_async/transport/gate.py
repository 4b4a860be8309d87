"""All that a request waits for before it may leave."""

from collections.abc import Callable
from contextlib import AsyncExitStack
from dataclasses import dataclass

import anyio

from redcap_async.errors import InputError
from redcap_async.transport.host import Host
from redcap_async.transport.log_lines import logger
from redcap_async.transport.rate_limit import Permit, RateLimit
from redcap_async.transport.request import Urgency
from redcap_async.transport.slots import Slots

CLOSED = "The session is closed. Make calls inside its `async with` block."
# Waits are taken in steps of this long, so that a ban ends them promptly.
_NAP = 1.0


@dataclass(frozen=True, repr=False)
class Claim:
    """How a request waits for its turn."""

    label: str
    """Names the request in logs."""
    urgency: Urgency = Urgency.SMALL
    lane: Slots | None = None
    """A further bound on requests in flight, which it shares with other sessions."""
    check: Callable[[], None] | None = None
    """Raises if the request is no longer wanted. It is asked each time that a slot is free."""
    on_hold: Callable[[float], None] | None = None
    """Is told the seconds that are left of a long wait, and 0 when that is over."""


class Gate:
    """Owns the order in which a session's requests leave.

    A request passes with a slot and a permit of the rate limit, and never while the session is
    closed or the host has banned us. It holds no slot while it waits for the rate limit.
    """

    def __init__(self, host: Host, slots: Slots, rate_limit: RateLimit) -> None:
        self.is_closed = False
        self._host = host
        self._slots = slots
        self._rate_limit = rate_limit
        # Of each urgency, only the first in line waits for the rate limit.
        self._lines = {urgency: Slots(1) for urgency in Urgency}
        self._holds = dict.fromkeys(Urgency, 0.0)
        """How long the first of each line still waits, where that is long."""

    async def enter(self, claim: Claim, held: AsyncExitStack) -> tuple[Permit, bool]:
        """Return the permit, and whether the request was held back to spare the server.

        Closing `held` frees the slot.
        """
        await anyio.lowlevel.checkpoint_if_cancelled()
        urgency, is_bulk = claim.urgency, claim.urgency is Urgency.BULK
        if claim.lane:
            await claim.lane.acquire(urgency)
            held.callback(claim.lane.release, urgency)
        line, was_held = self._lines[urgency], False
        on_hold = claim.on_hold or (lambda seconds: None)
        if self._holds[urgency]:
            on_hold(self._holds[urgency])
        await line.acquire(urgency)
        try:
            while not isinstance(result := await self._slot_and_permit(claim), Permit):
                if not was_held and result > _NAP:
                    logger.info("Holding %s for %.1f s to spare the server", claim.label, result)
                if result > _NAP:
                    self._holds[urgency] = result
                    on_hold(result)
                was_held = True
                if is_bulk:
                    self._rate_limit.is_bulk_waiting = True
                await anyio.sleep(min(result, _NAP))
        finally:
            self._holds[urgency] = 0.0
            if is_bulk:
                self._rate_limit.is_bulk_waiting = False
            line.release(urgency)
        held.callback(self._slots.release, urgency)
        return result, was_held

    async def _slot_and_permit(self, claim: Claim) -> Permit | float:
        """Take both, or take neither and return the seconds to wait."""
        await self._slots.acquire(claim.urgency)
        result: Permit | float = 0.0
        try:
            if self.is_closed:
                raise InputError(CLOSED)
            self._host.check_ban()
            if claim.check:
                claim.check()
            result = self._slots.pause_left() or await self._rate_limit.try_start(claim.urgency)
            return result
        finally:
            if not isinstance(result, Permit):
                self._slots.release(claim.urgency)

"""A sandbox's own time."""

import math
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, timezone
from email.utils import format_datetime

from redcap_async.errors import InputError


@dataclass
class Clock:
    """The server's time. It runs with this machine's, and a test can move it and set its zone."""

    utc_offset: float | None = None
    """In hours. None is this machine's zone."""
    ahead: float = 0.0

    def __post_init__(self) -> None:
        if self.utc_offset is not None and not -24 < self.utc_offset < 24:
            raise InputError("utc_offset is in hours, such as -5 or 5.5.")

    def advance(self, seconds: float) -> None:
        if not math.isfinite(seconds):
            raise InputError("advance_clock takes a number of seconds.")
        self.ahead += seconds

    def now(self) -> datetime:
        """As REDCap tells the time: local, to the second, with no zone."""
        zone = None if self.utc_offset is None else timezone(timedelta(hours=self.utc_offset))
        return self._utc().astimezone(zone).replace(tzinfo=None, microsecond=0)

    def text(self) -> str:
        return self.now().isoformat(" ")

    def date_header(self) -> str:
        return format_datetime(self._utc(), usegmt=True)

    def _utc(self) -> datetime:
        return datetime.now(UTC) + timedelta(seconds=self.ahead)

"""The server's own time, in which it stamps changes."""

import re
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from email.utils import parsedate_to_datetime

from redcap_async.errors import (
    ApiError,
    AuthenticationError,
    BadReplyError,
    BannedError,
    RequestTimeoutError,
)
from redcap_async.transport.api import Api, reading
from redcap_async.transport.reply import Reply

# Over an hour, for daylight saving and for saves that were under way.
_OVERLAP = timedelta(minutes=90)
_FURTHEST_BEHIND = timedelta(hours=12)
# The furthest that a clock is out when it was set for the wrong zone.
_FURTHEST_ZONE = timedelta(hours=14)
_DRIFT = timedelta(minutes=30)
_CREATED = re.compile(rb"""CreationDateTime=["'](\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d)["']""")


@dataclass(frozen=True)
class Moment:
    """One instant, in UTC and on the server's own clock."""

    utc: datetime
    local: datetime | None
    """None where the server's clock cannot be read."""
    ours: datetime | None
    """In UTC, by this machine's clock. Format version 1 did not keep it."""

    def was_set_back_since(self, then: "Moment") -> bool:
        """A clock that was set back stamps new changes with old times."""
        return self.utc < then.utc - timedelta(minutes=1) or self._gain_since(then) < -_DRIFT

    def start_of_changes(self, now: "Moment") -> datetime:
        """Return a time on the server's clock that is before every change since this moment."""
        # A clock that has jumped ahead was being set, and may have been behind for a while.
        overlap = _OVERLAP + (_FURTHEST_ZONE if now._gain_since(self) > _DRIFT else timedelta())
        if not self.local or not now.local:
            return self.utc - _FURTHEST_BEHIND - overlap
        # It is the earlier of the two, in case the server's zone has changed.
        return min(self.local, self.utc + (now.local - now.utc)) - overlap

    def _gain_since(self, then: "Moment") -> timedelta:
        """Return how much more time has passed for the server than for this machine."""
        if not self.ours or not then.ours:
            return timedelta()
        return (self.utc - then.utc) - (self.ours - then.ours)


def _bare(moment: datetime) -> datetime:
    return moment.replace(tzinfo=None, microsecond=0)


async def read_clock(api: Api) -> Moment:
    """The project's XML begins with the local time. The Date header is GMT, whatever the zone."""

    async def read(reply: Reply) -> Moment:
        utc, local = datetime.now(UTC), None
        with suppress(ValueError):
            utc = parsedate_to_datetime(reply.headers.get("date", ""))
        with suppress(ValueError):
            found = _CREATED.search(reply.head)
            local = datetime.fromisoformat(found[1].decode()) if found else None
        return Moment(_bare(utc), local, _bare(datetime.now(UTC)))

    try:
        return await api.send(reading("project_xml", returnMetadataOnly=True), read)
    except (AuthenticationError, BannedError):
        raise
    except (ApiError, BadReplyError, RequestTimeoutError):
        return await api.send(reading("version"), read)

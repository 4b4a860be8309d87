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
_CREATED = re.compile(rb"""CreationDateTime=["'](\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d)["']""")


@dataclass(frozen=True)
class Moment:
    """One instant, in UTC and on the server's own clock."""

    utc: datetime
    local: datetime | None
    """None where the server's clock cannot be read."""

    def is_well_before(self, other: "Moment") -> bool:
        """A clock that was set back stamps new changes with old times."""
        return self.utc < other.utc - timedelta(minutes=1)

    def start_of_changes(self, now: "Moment") -> datetime:
        """A time on the server's clock that is before every change since this moment."""
        if not self.local or not now.local:
            return self.utc - _FURTHEST_BEHIND - _OVERLAP
        # The earlier of the two, in case its zone has changed.
        return min(self.local, self.utc + (now.local - now.utc)) - _OVERLAP


async def read_clock(api: Api) -> Moment:
    """The project's XML begins with the local time. The Date header is GMT, whatever the zone."""

    async def read(reply: Reply) -> Moment:
        utc, local = datetime.now(UTC), None
        with suppress(ValueError):
            utc = parsedate_to_datetime(reply.headers.get("date", ""))
        with suppress(ValueError):
            found = _CREATED.search(reply.head)
            local = datetime.fromisoformat(found[1].decode()) if found else None
        return Moment(utc.replace(tzinfo=None, microsecond=0), local)

    try:
        return await api.send(reading("project_xml", returnMetadataOnly=True), read)
    except (AuthenticationError, BannedError):
        raise
    except (ApiError, BadReplyError, RequestTimeoutError):
        return await api.send(reading("version"), read)

"""The audit log, fetched in time windows."""

from collections.abc import AsyncGenerator, AsyncIterator
from contextlib import AbstractAsyncContextManager, aclosing
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from typing import Any, Literal, get_args

from redcap_async.arguments import Moment, Name, moment_of, optional_name
from redcap_async.bulk.streams import Stream
from redcap_async.endpoints.base import Endpoints
from redcap_async.errors import BadReplyError, RequestTimeoutError, TooLargeError, warn
from redcap_async.formats.json import JsonRowParser
from redcap_async.transport.api import Api, reading
from redcap_async.transport.log_lines import error_name, logger
from redcap_async.types import LogEntry

_WIDEST = timedelta(days=31)
_MINUTE = timedelta(minutes=1)
LogType = Literal[
    "export",
    "manage",
    "user",
    "record",
    "record_add",
    "record_edit",
    "record_delete",
    "lock_record",
    "page_view",
]


class Logging(Endpoints):
    """The methods that read the audit log."""

    async def export_logging(
        self,
        *,
        log_type: LogType | None = None,
        user: str | None = None,
        record: Name | None = None,
        dag: Name | None = None,
        begin_time: Moment | None = None,
        end_time: Moment | None = None,
    ) -> list[LogEntry]:
        """Fetch the audit log. Needs API Export and Logging.

        Args:
            log_type: Only entries of this kind: "export", "manage", "user", "record", "record_add",
                "record_edit", "record_delete", "lock_record" or "page_view".
            user: Only this user's entries.
            record: Only this record's entries.
            dag: Only the entries of the data access group with this id.
            begin_time: From this date or time, in the server's time zone.
            end_time: Up to this time. A bare date includes its whole day.

        Returns:
            The entries, newest first.

        Raises:
            TooLargeError: A few minutes of the log are too much for the server.
            RedcapError: The server refused, or no usable reply came.

        Example:
            ```python
            entries = await redcap.export_logging(log_type="record", record="1")
            ```
        """
        async with self.stream_logging(
            log_type=log_type,
            user=user,
            record=record,
            dag=dag,
            begin_time=begin_time,
            end_time=end_time,
        ) as entries:
            return [entry async for entry in entries]

    def stream_logging(
        self,
        *,
        log_type: LogType | None = None,
        user: str | None = None,
        record: Name | None = None,
        dag: Name | None = None,
        begin_time: Moment | None = None,
        end_time: Moment | None = None,
    ) -> AbstractAsyncContextManager[AsyncIterator[LogEntry]]:
        """Read the audit log without holding all of it. Needs API Export and Logging.

        The keywords are those of `export_logging`.

        Returns:
            A stream of entries, newest first. Open it with `async with`, and read it with `async
            for`. You may stop at any time.

        Raises:
            TooLargeError: A few minutes of the log are too much for the server.
            RedcapError: The server refused, or no usable reply came.
        """
        if log_type is not None and log_type not in get_args(LogType):
            # Not refused, since a newer server may have more kinds.
            warn(f"This log_type is not one of {', '.join(get_args(LogType))}. Check its spelling.")
        filters = {
            "logtype": optional_name(log_type, "log_type"),
            "user": optional_name(user, "user"),
            "record": optional_name(record, "record"),
            "dag": optional_name(dag, "dag"),
        }
        begin = moment_of(begin_time, "begin_time")
        end = moment_of(end_time, "end_time", end=True)
        entries = _entries(self._api, filters, _Window(begin, end))
        return Stream(self._api.channel.tasks, lambda: aclosing(entries))


@dataclass(frozen=True)
class _Window:
    """An edge that we cut is asked for with a minute to spare, and entries are then kept by their
    own time. So it does not matter whether the server counts its bounds in or out.
    """

    begin: datetime | None
    end: datetime | None
    cut_begin: bool = False
    cut_end: bool = False

    def split(self, at: datetime) -> list["_Window"]:
        at = at.replace(second=0, microsecond=0)
        return [replace(self, end=at, cut_end=True), replace(self, begin=at, cut_begin=True)]

    def bounds(self) -> dict[str, str]:
        begin = self.begin and self.begin - _MINUTE * self.cut_begin
        end = self.end and self.end + _MINUTE * self.cut_end
        return {
            name: at.isoformat(" ", "seconds" if at.second else "minutes")
            for name, at in (("beginTime", begin), ("endTime", end))
            if at
        }

    def holds(self, entry: dict[str, Any]) -> bool:
        if not self.cut_begin and not self.cut_end:
            return True
        try:
            at = datetime.fromisoformat(entry["timestamp"])
        except (KeyError, ValueError):
            raise BadReplyError(
                "A log entry has no readable time. Ask for a month at most."
            ) from None
        too_early = self.cut_begin and self.begin is not None and at < self.begin
        return not too_early and not (self.cut_end and self.end is not None and at >= self.end)


async def _entries(
    api: Api, filters: dict[str, str | None], whole: _Window
) -> AsyncGenerator[list[Any], None]:
    pending, widest = [whole], _WIDEST
    while pending:
        window = pending.pop()
        end = window.end or datetime.now()
        if window.begin and end - window.begin > widest + _MINUTE:
            pending += window.split(end - widest)
            continue
        call = replace(reading("log", format="json", **filters, **window.bounds()), splittable=True)
        try:
            # A failure comes before the first entry does, so splitting repeats none.
            async with aclosing(api.stream(call, JsonRowParser())) as lists:
                async for entries in lists:
                    yield [
                        e for e in entries if window.holds(e) and _is_about(e, filters["record"])
                    ]
        except (TooLargeError, RequestTimeoutError) as error:
            span = end - (window.begin or await _creation_time(api) or end)
            if span < 4 * _MINUTE:
                raise
            logger.warning("Splitting a log export, with no wait, after %s", error_name(error))
            widest = min(widest, span / 2)
            pending += window.split(end - span / 2)


def _is_about(entry: dict[str, Any], record: str | None) -> bool:
    """REDCap's own filter also matches rows about other things that have the same number."""
    return not record or entry.get("record", record).lower() == record.lower()


async def _creation_time(api: Api) -> datetime | None:
    text = (await api.one(reading("project"))).get("creation_time")
    return datetime.fromisoformat(text) if text else None

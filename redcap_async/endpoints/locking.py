"""The Locking API module."""

from datetime import datetime
from typing import Any
from urllib.parse import quote

import orjson

from redcap_async.arguments import Name, Names, instance_of, name_of, names_of, optional_name
from redcap_async.endpoints.base import Endpoints
from redcap_async.errors import BadReplyError, InputError
from redcap_async.formats.json import JsonRowParser
from redcap_async.transport.api import Call
from redcap_async.transport.reply import Reply, parse_pieces
from redcap_async.types import FormLock, RecordLock


class Locking(Endpoints):
    """The methods that lock and unlock forms and records, through the Locking API module."""

    async def lock_status(
        self,
        record: Name,
        *,
        event: str | None = None,
        instrument: str | None = None,
        instance: Name | None = None,
    ) -> list[FormLock]:
        """Tell which of a record's forms are locked. Needs no locking right.

        The project needs the Locking API module.

        Args:
            record: The record's id.
            event: Only this unique event name. None means all.
            instrument: Only this instrument. None means all.
            instance: Only this repeat instance. None means all.

        Returns:
            Each form's state. Its `locked` is None if the form was never saved.

        Raises:
            RedcapError: The server refused, or no usable reply came.
        """
        return await self._forms(
            "status", record, event, instrument, instance_of(instance, "instance")
        )

    async def lock(
        self,
        record: Name,
        *,
        event: str | None = None,
        instrument: str | None = None,
        instance: Name | None = None,
    ) -> list[FormLock]:
        """Lock those of a record's forms that have been saved. Needs Lock/Unlock Records.

        The project needs the Locking API module.

        Args:
            record: The record's id.
            event: Only this unique event name. None means all.
            instrument: Only this instrument. None means all.
            instance: Only this repeat instance. None means all.

        Returns:
            Each form's state afterwards.

        Raises:
            InputError: None of the forms has been saved.
            RedcapError: The server refused, or no usable reply came.

        Example:
            ```python
            await redcap.lock("1", event="baseline_arm_1", instrument="vitals")
            ```
        """
        return await self._change("lock", record, event, instrument, instance)

    async def unlock(
        self,
        record: Name,
        *,
        event: str | None = None,
        instrument: str | None = None,
        instance: Name | None = None,
    ) -> list[FormLock]:
        """Unlock a record's forms. Needs Lock/Unlock Records.

        The project needs the Locking API module.

        Warning:
            Unlocking a form deletes its e-signature.

        Args:
            record: The record's id.
            event: Only this unique event name. None means all.
            instrument: Only this instrument. None means all.
            instance: Only this repeat instance. None means all.

        Returns:
            Each form's state afterwards.

        Raises:
            InputError: The instance has no data.
            RedcapError: The server refused, or no usable reply came.
        """
        rows = await self._change("unlock", record, event, instrument, instance)
        if any(row.locked for row in rows):  # before 2.1.0, the reply shows the old state
            rows = await self.lock_status(
                record, event=event, instrument=instrument, instance=instance
            )
        return rows

    async def record_lock_status(
        self, records: Names, *, arm: Name | None = None
    ) -> list[RecordLock]:
        """Tell which whole records are locked. Needs no locking right.

        The project needs the Locking API module.

        Args:
            records: Their ids.
            arm: The arm that they are in. None means arm 1.

        Returns:
            Each record's state, in the order given.

        Raises:
            RedcapError: The server refused, or no usable reply came.
        """
        return await self._records("status", records, arm)

    async def lock_records(self, records: Names, *, arm: Name | None = None) -> list[RecordLock]:
        """Lock whole records. Needs Lock/Unlock Entire Records.

        The project needs the Locking API module.

        Args:
            records: Their ids.
            arm: The arm that they are in. None means arm 1.

        Returns:
            Each record's state afterwards.

        Raises:
            RedcapError: The server refused, or no usable reply came.
        """
        return await self._records("lock", records, arm)

    async def unlock_records(self, records: Names, *, arm: Name | None = None) -> list[RecordLock]:
        """Unlock whole records. Needs Lock/Unlock Entire Records.

        The project needs the Locking API module.

        Args:
            records: Their ids.
            arm: The arm that they are in. None means arm 1.

        Returns:
            Each record's state afterwards.

        Raises:
            RedcapError: The server refused, or no usable reply came.
        """
        return await self._records("unlock", records, arm)

    async def _change(
        self, page: str, record: Name, event: str | None, form: str | None, instance: Name | None
    ) -> list[FormLock]:
        number = instance_of(instance, "instance")
        if page == "unlock" and number in (None, 1):  # also a form that was locked unsaved
            return await self._forms(page, record, event, form, number)
        # The module locks forms that have no data, and takes such an instance for instance 1.
        before = await self._forms("status", record, event, form, number)
        saved = [row for row in before if row.instance and number in (None, row.instance)]
        if not saved and number in (None, 1):
            raise InputError("None of these forms has been saved, so there is nothing to lock.")
        if not saved:
            raise InputError(
                f"Instance {number} has no data, and the module would {page} instance 1 in its "
                "place. Check the number, or save the form first."
            )
        places = dict.fromkeys((row.event, row.instrument) for row in saved)
        if saved == before or (event and form):
            return await self._forms(page, record, event, form, number)
        for place in places:
            await self._forms(page, record, *place, number)
        return await self._forms("status", record, event, form, number)

    async def _forms(
        self, page: str, record: Name, event: str | None, form: str | None, instance: int | None
    ) -> list[FormLock]:
        rows = await self._locking(
            page,
            record=quote(name_of(record, "record"), safe=""),  # the module decodes it once more
            event=optional_name(event, "event"),
            instrument=optional_name(form, "instrument"),
            instance=instance,
        )
        return [
            FormLock(
                record=row.pop("record"),
                event=row.pop("redcap_event_name", "") or None,
                instrument=row.pop("instrument", ""),
                instance=int(row.pop("instance", "") or 0) or None,
                locked={"1": True, "0": False}.get(row.pop("locked", row.pop("lock_status", ""))),
                username=row.pop("username", "") or None,
                timestamp=_time(row.pop("timestamp", "")),
                extra=row,
            )
            for row in rows
        ]

    async def _records(self, page: str, records: Names, arm: Name | None) -> list[RecordLock]:
        if not (ids := names_of(records, "records")):
            return []
        # With these two escaped, the JSON means the same however often it is URL-decoded.
        listed = orjson.dumps(ids).decode().replace("%", r"\u0025").replace("+", r"\u002b")
        # Given no arm, the module uses arm 1 and does not check that the record is in it.
        rows = await self._locking(
            page,
            lock_record_level=True,
            format="json",
            record=listed,
            arm=instance_of(arm, "arm") or 1,
        )
        order = {record.lower(): index for index, record in enumerate(ids)}
        return [
            RecordLock(
                record=row.pop("record"),
                arm=int(row.pop("arm_num", "") or arm or 1),
                # Before 2.1.0 there is no such column, and only a lock has a time.
                locked=row.pop("locked") == "1" if "locked" in row else bool(row.get("timestamp")),
                username=row.pop("username", "") or None,
                timestamp=_time(row.pop("timestamp", "")),
                extra=row,
            )
            for row in sorted(rows, key=lambda row: order.get(row["record"].lower(), len(ids)))
        ]

    async def _locking(self, page: str, **params: object) -> list[dict[str, Any]]:
        async def read(reply: Reply) -> list[dict[str, Any]]:
            reply.refuse_if_empty()
            rows = await parse_pieces(JsonRowParser(), await reply.pieces())
            if not all("record" in row for row in rows):
                raise BadReplyError("The reply is not the Locking API's. Is the module installed?")
            return rows

        query = f"NOAUTH&type=module&prefix=locking_api&page={page}"
        call = Call(params, idempotent=True, writes=page != "status", query=query)
        return await self._api.send(call, read)


def _time(text: str) -> datetime | None:
    return datetime.fromisoformat(text) if text else None

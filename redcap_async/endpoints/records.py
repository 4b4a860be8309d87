"""Deleting, renaming, naming and randomizing records."""

from collections.abc import Mapping

from redcap_async.arguments import (
    Name,
    Names,
    instance_of,
    name_of,
    names_of,
    optional_name,
)
from redcap_async.endpoints.base import Endpoints
from redcap_async.errors import ApiError, BadReplyError, InputError
from redcap_async.formats.json import load_json
from redcap_async.session.design_reading import is_longitudinal, next_record_name
from redcap_async.transport.api import reading, writing
from redcap_async.transport.body import MAX_ARRAY_ITEMS
from redcap_async.transport.reply import Reply, as_bad_reply
from redcap_async.types import Randomization


class Records(Endpoints):
    """The methods that act on whole records, without carrying their values."""

    async def delete_records(
        self,
        records: Names,
        *,
        arm: Name | None = None,
        instrument: str | None = None,
        event: str | None = None,
        repeat_instance: Name | None = None,
        delete_logging: bool | None = None,
    ) -> int:
        """Delete records, or a part of each. Needs Delete Record.

        Warning:
            With no `instrument` or `event`, the whole record goes. A delete cannot be undone. Most
            checks for a dangerous mix of keywords need API Export, and are skipped without it.

        Args:
            records: Their ids. A bare string is one id, and an empty list deletes nothing.
            arm: Only in the arm with this number.
            instrument: Only this instrument's data. A longitudinal project needs `event` too.
            event: Only the data in this unique event name.
            repeat_instance: Only this instance. Without it, only instance 1 of a repeating
                instrument goes.
            delete_logging: Whether the records' log goes too. None follows the project's setting.

        Returns:
            How many records were deleted, or how many parts if you named a part.

        Raises:
            InputError: REDCap could take this mix of keywords for the whole record.
            DeleteIncompleteError: A long list went in parts, and one failed. It lists what is gone.
            OutcomeUnknownError: The reply was lost, and this call is never sent twice. Check the
                project.
            RedcapError: The server refused, or no usable reply came.

        Example:
            ```python
            await redcap.delete_records(
                "1", event="baseline_arm_1", instrument="medication", repeat_instance=1
            )
            ```
        """
        ids = names_of(records, "records")
        if repeat_instance is not None and instrument is None and event is None:
            raise InputError(
                "repeat_instance needs an instrument or an event. "
                "Without one, REDCap deletes the whole record."
            )
        params = {
            "arm": instance_of(arm, "arm"),
            "instrument": optional_name(instrument, "instrument"),
            "event": optional_name(event, "event"),
            "repeat_instance": instance_of(repeat_instance),
            "delete_logging": None if delete_logging is None else int(delete_logging),
        }
        if instrument and event:
            await self._check_case([record for record in ids if record.upper() != record.lower()])
        elif ids and (instrument or event or params["arm"] not in (None, 1)):
            await self._check_narrowing(params)
        return await self._delete("record", "records", ids, **params)

    async def rename_record(
        self, record: Name, new_record_name: Name, *, arm: Name | None = None
    ) -> None:
        """Change a record's id. Needs Rename Record.

        Args:
            record: Its id now.
            new_record_name: Its new id.
            arm: Only in the arm with this number. None means all arms.

        Raises:
            OutcomeUnknownError: The reply was lost, and this call is never sent twice. Check the
                project.
            RedcapError: The server refused, or no usable reply came.
        """
        call = writing(
            "record",
            idempotent=False,
            action="rename",
            record=name_of(record, "record"),
            new_record_name=name_of(new_record_name, "new_record_name"),
            arm=instance_of(arm, "arm"),
        )
        await self._api.text(call, '"?1"?')

    async def generate_next_record_name(self) -> str:
        """Find the id that auto-numbering would give next. Needs API Export.

        Returns:
            The id. It is not reserved, so someone else may take it first.

        Raises:
            RedcapError: The server refused, or no usable reply came.
        """
        return await next_record_name(self._api)

    async def randomize_record(
        self, record: Name, randomization_id: Name, *, return_alt: bool = False
    ) -> Randomization:
        """Give a record its allocation. Needs Randomize.

        Args:
            record: The record's id.
            randomization_id: The id of the project's randomization.
            return_alt: Also return the randomization number.

        Returns:
            The allocation, in `target_field`.

        Raises:
            OutcomeUnknownError: The reply was lost, and this call is never sent twice. Check the
                project.
            RedcapError: The server refused, or no usable reply came.
        """
        call = writing(
            "record",
            idempotent=False,
            action="randomize",
            format="json",
            record=name_of(record, "record"),
            randomization_id=name_of(randomization_id, "randomization_id"),
            returnAlt=return_alt,
        )
        return await self._api.send(call, _read_allocation)

    async def _check_narrowing(self, params: Mapping[str, object]) -> None:
        """REDCap ignores a parameter that does not fit the kind of project, and deletes more."""
        longitudinal = await is_longitudinal(self._api)
        if params["instrument"] and (
            longitudinal or (longitudinal is None and params["repeat_instance"])
        ):
            cure = (
                "Give the event too."
                if longitudinal
                else "This token cannot see which kind this is. Give the event too; a classic "
                'project\'s is "event_1_arm_1".'
            )
            raise InputError(
                "In a longitudinal project, an instrument with no event can make REDCap delete "
                f"the whole record. {cure}"
            )
        is_by_event = params["event"] and not params["instrument"]
        if longitudinal is False and (is_by_event or params["arm"] not in (None, 1)):
            raise InputError(
                "A classic project has no events or arms, so REDCap could delete the whole "
                "record. Leave them out, and name an instrument to delete only that."
            )

    async def _check_case(self, ids: list[str]) -> None:
        """Before 16.0, an id in the wrong case could turn this into deleting the whole record."""
        fields = await self._api.rows_if_allowed(reading("metadata")) if ids else None
        if not fields:
            return
        id_field, step = fields[0]["field_name"], MAX_ARRAY_ITEMS - 1
        for start in range(0, len(ids), step):
            part = ids[start : start + step]
            rows = await self._api.rows_if_allowed(
                reading("record", fields=[id_field], records=part)
            )
            stored = {str(row.get(id_field)) for row in rows or ()}
            lowered = {record.lower() for record in stored}
            if any(record not in stored and record.lower() in lowered for record in part):
                raise InputError(
                    "An id differs in case from the stored one, which can make REDCap delete the "
                    "whole record. Spell each id exactly as it is exported."
                )


async def _read_allocation(reply: Reply) -> Randomization:
    text = await reply.text()
    if text and not text.startswith(("{", "[")):  # a refusal is plain text with status 200
        raise ApiError(text.strip('"'), status=reply.status)
    with as_bad_reply():
        value = load_json(text.encode())
    allocation: Randomization = value[0] if isinstance(value, list) and value else value
    if "target_field" not in allocation:
        raise BadReplyError("The server's reply has no allocation.")
    return allocation

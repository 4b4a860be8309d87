"""Survey links, codes and participants."""

from redcap_async.arguments import Name, instance_of, name_of, optional_name, unless_blank
from redcap_async.endpoints.base import Endpoints
from redcap_async.transport.api import Call, reading
from redcap_async.types import Participant

_LINK, _CODE = r"https?://\S+", r'"?(\w+)"?'


class Surveys(Endpoints):
    """The methods that give surveys' links, codes and participants."""

    async def export_survey_link(
        self, record: Name, instrument: str, *, event: str | None = None, repeat_instance: Name = 1
    ) -> str:
        """Get a participant's survey link. Needs API Export and Survey Distribution Tools.

        Args:
            record: The record's id.
            instrument: The survey's instrument.
            event: The unique event name, in a longitudinal project. A blank means none.
            repeat_instance: The instance, where the instrument or event repeats. A blank means 1.

        Returns:
            The URL.

        Raises:
            RedcapError: The server refused, or no usable reply came.
        """
        call = _response("surveyLink", record, instrument, event, repeat_instance)
        return await self._api.text(call, _LINK)

    async def export_survey_access_code(
        self, record: Name, instrument: str, *, event: str | None = None, repeat_instance: Name = 1
    ) -> str:
        """Get the code that opens a survey. Needs API Export and Survey Distribution Tools.

        Args:
            record: The record's id.
            instrument: The survey's instrument.
            event: The unique event name, in a longitudinal project. A blank means none.
            repeat_instance: The instance, where the instrument or event repeats. A blank means 1.

        Returns:
            One participant's code.

        Raises:
            RedcapError: The server refused, or no usable reply came.
        """
        call = _response("surveyAccessCode", record, instrument, event, repeat_instance)
        return await self._api.text(call, _CODE)

    async def export_survey_return_code(
        self, record: Name, instrument: str, *, event: str | None = None, repeat_instance: Name = 1
    ) -> str:
        """Get the code that resumes a survey. Needs API Export and Survey Distribution Tools.

        Args:
            record: The record's id.
            instrument: The survey's instrument.
            event: The unique event name, in a longitudinal project. A blank means none.
            repeat_instance: The instance, where the instrument or event repeats. A blank means 1.

        Returns:
            One participant's code for Save & Return Later.

        Raises:
            RedcapError: The server refused, or no usable reply came.
        """
        call = _response("surveyReturnCode", record, instrument, event, repeat_instance)
        return await self._api.text(call, _CODE)

    async def export_survey_queue_link(self, record: Name) -> str:
        """Get a link to the survey queue. Needs API Export and Survey Distribution Tools.

        Args:
            record: The record's id.

        Returns:
            One participant's URL.

        Raises:
            RedcapError: The server refused, or no usable reply came.
        """
        call = reading("surveyQueueLink", record=name_of(record, "record"))
        return await self._api.text(call, _LINK)

    async def export_survey_participant_list(
        self, instrument: str, *, event: str | None = None
    ) -> list[Participant]:
        """List a survey's participants. Needs API Export and Survey Distribution Tools.

        Args:
            instrument: The survey's instrument.
            event: The unique event name, in a longitudinal project.

        Returns:
            Each one's email address, links and response status.

        Raises:
            RedcapError: The server refused, or no usable reply came.
        """
        return await self._api.rows(
            reading(
                "participantList",
                instrument=name_of(instrument, "instrument"),
                event=optional_name(event, "event"),
            )
        )


def _response(content: str, record: Name, form: str, event: str | None, instance: Name) -> Call:
    return reading(
        content,
        record=name_of(record, "record"),
        instrument=name_of(form, "instrument"),
        event=optional_name(unless_blank(event), "event"),
        repeat_instance=instance_of(unless_blank(instance)) or 1,
    )

"""Survey links, codes and participants."""

from redcap_async.arguments import Name, instance_of, name_of, optional_name, unless_blank
from redcap_async.endpoints.base import Endpoints
from redcap_async.transport.api import Call, reading
from redcap_async.types import Participant

_LINK, _CODE = r"https?://\S+", r'"?(\w+)"?'


class Surveys(Endpoints):
    """Each of these needs API Export and Survey Distribution Tools."""

    async def export_survey_link(
        self, record: Name, instrument: str, *, event: str | None = None, repeat_instance: Name = 1
    ) -> str:
        """One participant's link to a survey."""
        call = _response("surveyLink", record, instrument, event, repeat_instance)
        return await self._api.text(call, _LINK)

    async def export_survey_access_code(
        self, record: Name, instrument: str, *, event: str | None = None, repeat_instance: Name = 1
    ) -> str:
        """The code that opens one participant's survey."""
        call = _response("surveyAccessCode", record, instrument, event, repeat_instance)
        return await self._api.text(call, _CODE)

    async def export_survey_return_code(
        self, record: Name, instrument: str, *, event: str | None = None, repeat_instance: Name = 1
    ) -> str:
        """The code that resumes a survey with Save & Return Later."""
        call = _response("surveyReturnCode", record, instrument, event, repeat_instance)
        return await self._api.text(call, _CODE)

    async def export_survey_queue_link(self, record: Name) -> str:
        """One participant's link to the survey queue."""
        call = reading("surveyQueueLink", record=name_of(record, "record"))
        return await self._api.text(call, _LINK)

    async def export_survey_participant_list(
        self, instrument: str, *, event: str | None = None
    ) -> list[Participant]:
        """A survey's participants, with their links and response status."""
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

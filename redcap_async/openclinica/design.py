"""A study's design, and the questions that it decides."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import IO

from redcap_async.errors import OpenClinicaError, RedcapError
from redcap_async.formats.odm.metadata import MetadataParser, OdmMetadata
from redcap_async.openclinica.api import Api
from redcap_async.openclinica.failures import is_code
from redcap_async.openclinica.odm_requests import Flags, odm_call, saving
from redcap_async.transport.spooling import parse_spool, spool


@dataclass(frozen=True, repr=False)
class Design:
    """What one reading showed of a study. Where it does not say, an answer is None."""

    asked: str
    """The OID of the study or site that it was read under."""
    metadata: OdmMetadata = field(default_factory=OdmMetadata)
    refusal: RedcapError | None = None
    """Why this user may not read it."""

    @property
    def is_known(self) -> bool:
        return bool(self.metadata.events or self.metadata.forms)

    @property
    def study(self) -> str:
        """The study's own OID, also where a site's was asked for."""
        return next(iter(self.metadata._studies), self.asked)

    @property
    def sites(self) -> list[str]:
        return list(self.metadata._studies)[1:]

    def is_common(self, event: str) -> bool:
        return event in self.metadata.events and self.metadata.events[event].type == "Common"

    def event_repeats(self, event: str) -> bool | None:
        return self.metadata.events[event].repeating if event in self.metadata.events else None

    def group_repeats(self, group: str, form: str) -> bool | None:
        """A group that the design lacks is taken to be like its form's, if those are all alike."""
        groups, forms = self.metadata.groups, self.metadata.forms
        if group in groups:
            return groups[group].repeating
        others = forms[form].groups if form in forms else []
        answers = {groups[other].repeating if other in groups else None for other in others}
        return answers.pop() if len(answers) == 1 else None


async def read_design(api: Api, oid: str, file: IO[bytes], *, archived: bool = False) -> Design:
    """Leave the server's document in `file`. A refusal is part of the result, and not raised."""
    flags = Flags(metadata=True, archived=archived, data=False)
    try:
        await api.send(odm_call(oid, ("*", "*", "*"), flags), saving(file))
    except OpenClinicaError as error:
        # The server refuses some users with a bare 500. Higher statuses are a gateway's.
        if is_code(error, "studyNotExist") or error.status > 500:
            raise
        return Design(oid, refusal=error)
    (metadata,) = [one async for found in parse_spool(MetadataParser(), file) for one in found]
    return Design(oid, metadata)


async def read_designs(api: Api, oids: Iterable[str]) -> dict[str, Design]:
    """Give each study or site its design. One reading of a study serves for all its sites."""
    designs: dict[str, Design] = {}
    for oid in oids:
        parents = dict.fromkeys(design.study for design in designs.values())
        for candidate in (*parents, oid):
            if oid not in designs and candidate not in designs:
                with spool() as file:
                    design = await read_design(api, candidate, file)
                designs |= dict.fromkeys([candidate, *design.sites], design)
    return designs

"""A project's events, repeats and groups, from its design XML, which any token may export."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import IO

from redcap_async.errors import BadReplyError
from redcap_async.files.readers.opening import BLOCK
from redcap_async.formats.xml import Attributes, XmlParser, by_local_name, local
from redcap_async.transport.api import Api, reading
from redcap_async.transport.reply import Reply
from redcap_async.transport.spooling import spool
from redcap_async.transport.tasks import in_thread


@dataclass
class Structure:
    """What the data dictionary does not say of where records can stand."""

    event_forms: dict[str, set[str]] = field(default_factory=dict)
    """It is empty for a classic project."""
    repeating: set[tuple[str, str]] = field(default_factory=set)
    """Each event and instrument. A blank one stands for a classic project, or a whole event."""
    groups: list[str] = field(default_factory=list)
    """Their labels."""


class _Reader(XmlParser[None]):
    """Fills in a `Structure`, and gives no items."""

    def __init__(self) -> None:
        super().__init__()
        self.structure = Structure()
        self._forms: set[str] = set()

    def _start(self, name: str, attributes: Attributes) -> None:
        match local(name):
            case "StudyEventDef":
                event = by_local_name(attributes).get("UniqueEventName", "")
                self._forms = self.structure.event_forms.setdefault(event, set())
            case "FormRef":
                self._forms.add(attributes.get("FormOID", "").removeprefix("Form."))
            case "RepeatingEvent" | "RepeatingInstrument":
                get = by_local_name(attributes).get
                self.structure.repeating.add(
                    (get("UniqueEventName", ""), get("RepeatInstrument", ""))
                )
            case "DataAccessGroups":
                self.structure.groups.append(attributes.get("group_name", ""))

    def _end(self, name: str) -> None:
        pass


def structure_in(file: IO[bytes]) -> Structure:
    """This blocks."""
    reader = _Reader()
    file.seek(0)
    while block := file.read(BLOCK):
        reader.feed(block)
    reader.close()
    structure = reader.structure
    if not structure.event_forms:
        structure.repeating = {("", form) for _, form in structure.repeating}
    return structure


def structure_at(path: Path) -> Structure:
    with path.open("rb") as file:
        return structure_in(file)


async def fetch_design(api: Api, file: IO[bytes]) -> Structure:
    """Save the project's design XML in `file`."""

    async def read(reply: Reply) -> None:
        reply.refuse_if_empty()
        await reply.save(file)
        if not reply.tail.rstrip().endswith(b"</ODM>"):
            raise BadReplyError("The project's XML is cut short.")

    options = {"returnMetadataOnly": True, "exportDataAccessGroups": True}
    await api.send(reading("project_xml", **options), read)
    return await in_thread(structure_in, file)


async def fetch_structure(api: Api) -> Structure:
    with spool() as file:
        return await fetch_design(api, file)

"""The mixes of participant, event and form that the server serves, and filtering for the rest."""

from typing import NamedTuple

from redcap_async.formats.odm.items import OdmEntry, OdmItem
from redcap_async.formats.odm.subjects import Subject
from redcap_async.formats.xml import local


class Filter(NamedTuple):
    """The OIDs that a read is narrowed to. A star stands for all."""

    participant: str = "*"
    event: str = "*"
    form: str = "*"

    def served(self) -> "Filter":
        """After one wildcard, the server takes only wildcards. Any other mix gets no data."""
        return Filter(*self[: self.index("*")]) if "*" in self else self

    def beyond(self, asked: "Filter") -> "Filter":
        """What is left to do here, once the server has done `asked`."""
        return Filter(
            *("*" if mine == its else mine for mine, its in zip(self, asked, strict=True))
        )

    def narrow(self, found: OdmItem | OdmEntry | Subject) -> bool:
        """Whether it is wanted. A subject loses the events and forms that are not."""
        if not isinstance(found, Subject):
            event, form = found.event or self.event, found.form or self.form
            return self.event in ("*", event) and self.form in ("*", form)
        for visit in list(found.element):
            if self.event not in ("*", visit.get("StudyEventOID", self.event)):
                found.element.remove(visit)
            elif local(visit.tag) == "StudyEventData":
                visit[:] = [f for f in visit if self.form in ("*", f.get("FormOID", self.form))]
        return True


EVERYTHING = Filter()

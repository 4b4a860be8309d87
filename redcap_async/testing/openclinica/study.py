"""One study's participants and events."""

import re
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any, NamedTuple

_STATUSES = ("data entry started", "stopped", "skipped", "locked", "completed")


class CodeError(Exception):
    """Its text is the error code, without the prefix."""

    def __init__(self, code: str, status: int = 400) -> None:
        super().__init__(code)
        self.status = status


class Place(NamedTuple):
    """Where a value is, within one visit."""

    form: str
    group: str
    repeat: int
    item: str


@dataclass(repr=False)
class Visit:
    """One repeat of one participant's event, with all that was entered for it."""

    start: str
    end: str = ""
    status: str = "scheduled"
    # Every value that an item has had, oldest first.
    values: dict[Place, list[str]] = field(default_factory=dict)
    # Deleted rows, by form, group and repeat.
    removed: set[tuple[str, str, int]] = field(default_factory=set)
    # Each form's status and layout, as the attributes that gave them.
    forms: dict[str, dict[str, str]] = field(default_factory=dict)


@dataclass(repr=False)
class Person:
    """A participant. Their `site` is the study's own OID if they were added at study level."""

    name: str
    oid: str
    site: str
    contact: dict[str, str] = field(default_factory=dict)
    registered: bool = False
    visits: dict[tuple[str, int], Visit] = field(default_factory=dict)

    def next_repeat(self, event: str) -> int:
        return max((repeat for oid, repeat in self.visits if oid == event), default=0) + 1


@dataclass(repr=False)
class Study:
    """A study's design and all its data. Its sites share both."""

    oid: str
    sites: list[str]
    # Each event, to whether it repeats.
    events: dict[str, bool]
    forms: dict[str, list[str]]
    file_items: list[str]
    # None if every group repeats.
    repeating_groups: list[str] | None = None
    common_events: list[str] = field(default_factory=list)
    archived_forms: set[str] = field(default_factory=set)
    people: dict[str, Person] = field(default_factory=dict)
    files: dict[str, bytes] = field(default_factory=dict)

    def at(self, oid: str) -> list[Person]:
        return [person for person in self.people.values() if oid in (self.oid, person.site)]

    def repeats(self, group: str) -> bool:
        return self.repeating_groups is None or group in self.repeating_groups

    def enrol(self, site: str, given: dict[str, Any], *, register: bool) -> Person:
        name = given.get("subjectKey") or ""
        if not name:
            raise CodeError("missingParticipantID")
        if len(name) > 30:
            raise CodeError("participantIdTooLong")
        if "<" in name or ">" in name:
            raise CodeError("participantIDContainsUnsupportedHTMLCharacter")
        if "@" not in (given.get("emailAddress") or "@"):
            raise CodeError("invalidEmailAddress")
        if not re.fullmatch(r"\+\d{1,3} \d{1,14}", given.get("phoneNumber") or "+1 1"):
            raise CodeError("invalidPhoneNumber")
        oid = f"SS_{re.sub('[^A-Z0-9]', '', name.upper())[:8]}_{len(self.people) + 1}"
        person = self.people.setdefault(name, Person(name, oid, site))
        person.contact |= {key: value for key, value in given.items() if value}
        person.registered |= register
        return person

    def schedule(self, site: str, given: dict[str, Any], *, update: bool) -> dict[str, str]:
        person, event = self.people.get(given.get("subjectKey", "")), given.get("studyEventOID", "")
        if not person or site not in (self.oid, person.site):
            raise CodeError("participantNotFound")
        if event not in self.events:
            raise CodeError("invalidStudyEventOID")
        if event in self.common_events and not update:
            raise CodeError("commonEventsCannotBeScheduled")
        if update:
            key = str(given.get("studyEventRepeatKey", ""))
            repeat = int(key) if key.isdecimal() else 0
            if (event, repeat) not in person.visits:
                raise CodeError("studyEventRepeatNotFound")
        elif (repeat := person.next_repeat(event)) > 1 and not self.events[event]:
            raise CodeError("eventAlreadyExists")
        visit = person.visits.get((event, repeat), Visit(""))
        start, end = given.get("startDate", visit.start), given.get("endDate", visit.end)
        if not is_date(start) and event not in self.common_events:
            raise CodeError("invalidStartDate" if start or update else "missingStartDate")
        if "endDate" in given and not is_date(end):
            raise CodeError("invalidEndDate")
        if end and end[:10] < start[:10]:
            raise CodeError("endDateBeforeStartDate")
        if update and "eventStatus" in given:
            if given["eventStatus"].lower() not in _STATUSES:
                raise CodeError("invalidStatus")
            visit.status = given["eventStatus"].lower()
        visit.start, visit.end = start, end
        person.visits[event, repeat] = visit
        return {
            "subjectKey": person.name,
            "studyEventOID": event,
            "studyEventRepeatKey": str(repeat),
            "startDate": start,
            "endDate": end,
            "eventStatus": visit.status,
        }


def is_date(text: str) -> bool:
    try:
        datetime.strptime(text, "%Y-%m-%d %H:%M" if " " in text else "%Y-%m-%d")
    except ValueError:
        return False
    return True

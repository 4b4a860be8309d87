"""Which of a source's names are one participant."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from redcap_async.errors import InputError, OpenClinicaError, warn
from redcap_async.openclinica.api import Api
from redcap_async.openclinica.design import Design
from redcap_async.openclinica.imports.staging import Name
from redcap_async.openclinica.participants import participants_of


class Person(NamedTuple):
    """One participant: the name that is sent, and all the names that the source has for them."""

    name: Name
    aliases: list[Name]


async def people_of(api: Api, names: Iterable[Name], designs: Mapping[str, Design]) -> list[Person]:
    """Return them in the source's order, but with those of one study or site together."""
    studies: dict[str, list[Name]] = {}
    for name in names:
        studies.setdefault(designs[name.study].study, []).append(name)
    people: dict[str, list[Person]] = {}
    for study, own in studies.items():
        oids = await _oids_by_id(api, study, own)
        aliases: dict[tuple[str, str], list[Name]] = {}
        for name in own:
            oid = name.oid or oids.get(name.participant_id, "")
            aliases.setdefault((oid, "" if oid else name.participant_id), []).append(name)
        for same in aliases.values():
            person = Person(_one_name(study, same), same)
            people.setdefault(person.name.study, []).append(person)
    return [person for together in people.values() for person in together]


async def _oids_by_id(api: Api, study: str, names: list[Name]) -> dict[str, str]:
    """The server is asked only if the source has both kinds of name, and does not link them."""
    oids: dict[str, str] = {}
    for _, oid, participant_id in names:
        if oid and participant_id and oids.setdefault(participant_id, oid) != oid:
            raise _contradiction(participant_id, "OIDs")
    linked = set(oids.values())
    lone_ids = any(not name.oid and name.participant_id not in oids for name in names)
    lone_oids = any(name.oid and name.oid not in linked for name in names)
    if not (lone_ids and lone_oids):
        return oids
    places = dict.fromkeys(name.study for name in names)
    sites = [None] if study in places else list(places)
    try:
        listed = [one for site in sites for one in await participants_of(api, study, site)]
    except OpenClinicaError:
        warn(
            "This user cannot list participants, so two values for one place are not noticed if "
            "one names its participant by OID and the other by ID. Name them all in one way."
        )
        return oids
    return {one["subjectKey"]: one["subjectOid"] for one in listed} | oids


def _one_name(study: str, aliases: list[Name]) -> Name:
    if len(aliases) == 1:
        return aliases[0]
    oid = max(name.oid for name in aliases)
    participant_ids = {name.participant_id for name in aliases} - {""}
    sites = {name.study for name in aliases} - {study}
    for kind, different in ("Participant IDs", participant_ids), ("sites", sites):
        if len(different) > 1:
            raise _contradiction(oid or aliases[0].participant_id, kind)
    return Name(next(iter(sites), study), oid, next(iter(participant_ids), ""))


def _contradiction(participant: str, kind: str) -> InputError:
    return InputError(
        f"Nothing was sent: the data gives the participant {participant} two {kind}. Correct one."
    )

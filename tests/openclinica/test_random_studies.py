"""Random studies go in and come out under faults. Each value is stored once, or we are told."""

import random
from collections import Counter
from itertools import product

import anyio
import pytest

import redcap_async as ra
from redcap_async.testing import Faults, OpenClinicaSandbox
from tests.openclinica.test_study import PATIENT

VALUES = ["72", " 007 ", 'a\r\n"é" <日本> & 😀\t', "a,b", "=1+1", ""]


def random_study(dice):
    """Return a sandbox, each event's kind, and whether each group repeats."""
    kinds = {f"SE_{n}": dice.choice(["once", "repeating", "common"]) for n in range(3)}
    groups = {f"IG_{form}_{n}": dice.random() < 0.5 for form in "AB" for n in range(2)}
    sandbox = OpenClinicaSandbox(job_seconds=0, max_upload_bytes=dice.choice([None, 8000, 16000]))
    sandbox.add_study(
        "S",
        sites=["NORTH", "SOUTH"],
        forms={f"F_{form}": [f"I_{n}{m}" for n, m in product("01", "xy")] for form in "AB"},
        events=[oid for oid in kinds if kinds[oid] == "once"],
        repeating_events=[oid for oid in kinds if kinds[oid] == "repeating"],
        common_events=[oid for oid in kinds if kinds[oid] == "common"],
        repeating_groups=[oid for oid in groups if groups[oid]],
    )
    return sandbox, kinds, groups


def places_of_one(dice, kinds, groups):
    for event, kind in kinds.items():
        for visit in range(1, 2 if kind == "once" else dice.randint(1, 3)):
            for form in dice.sample("AB", 1 if kind == "common" else dice.randint(1, 2)):
                group = f"IG_{form}_{dice.randrange(2)}"
                for row in range(1, dice.randint(2, 3) if groups[group] else 2):
                    for letter in dice.sample("xy", dice.randint(1, 2)):
                        yield event, visit, f"F_{form}", group, row, f"I_{group[-1]}{letter}"


def item_at(dice, person, site, place, value, kinds, groups):
    """Name the participant, the study and the keys in any of the ways that mean the same."""
    event, visit, form, group, row, item = place
    oid, name = person["subjectOid"], person["subjectKey"]
    subject, participant_id = dice.choice([(oid, None), ("", name), (oid, name)])
    return ra.OdmItem(
        *(subject, event, form, group, item, value),
        event_repeat=dice.choice([visit, f"0{visit}", *[None] * (kinds[event] == "once")]),
        group_repeat=dice.choice([str(row), float(row), *[None] * (not groups[group])]),
        study=dice.choice(["S", site]),
        participant_id=participant_id,
        event_start_date="2024-01-31",
    )


def place_of(item):
    keys = item.event, int(item.event_repeat or 1), item.form, item.group
    return item.participant_id, item.study, *keys, int(item.group_repeat or 1), item.item


async def told_of(oc, items):
    """Import them. Return who may or may not be saved, and who was said not to be."""
    unknown, unsaved = set(), set()
    try:
        job = await oc.import_clinical_data(items)
    except (ra.JobIncompleteError, ra.OutcomeUnknownError) as error:
        unknown, unsaved = set(error.unknown), set(error.remaining)
        if not hasattr(error, "job_id"):
            return unknown, unsaved
        job = oc.job(error.job_id)
    try:
        log = await job.wait()
    except ra.OpenClinicaError as error:
        log = error.log
        assert log.missing
    assert not log.failed
    return unknown, unsaved | {item.participant_id or item.subject for item in log.missing}


async def run(seed):
    dice = random.Random(seed)
    sandbox, kinds, groups = random_study(dice)
    wanted, items, oids = {}, [], {}
    async with sandbox.connect(retry=PATIENT) as oc:
        for name in map(str, range(dice.randint(3, 9))):
            site = dice.choice(["NORTH", "SOUTH", "S"])
            person = await oc.add_participant("S", None if site == "S" else site, name)
            oids[name] = person["subjectOid"]
            for place in places_of_one(dice, kinds, groups):
                wanted[name, site, *place] = value = dice.choice(VALUES)
                items.append(item_at(dice, person, site, place, value, kinds, groups))
        dice.shuffle(items)
        biggest = max(Counter(place[0] for place in wanted).values())
        shares = vars(Faults.mixed(0.2, seed=seed, stall_seconds=0))
        sandbox.faults = Faults(**shares | {"max_cells": biggest * dice.choice([1, 3, 9])})
        sandbox.crash_job(after=dice.randrange(8))
        unknown, unsaved = await told_of(oc, items)
        found = await oc.export_clinical_data("S", include_audits=True)
        logs = [job.log or [] for job in sandbox._routes.jobs._jobs.values()]
    stored = {place_of(item): item.value for item in found}
    assert len(stored) == len(found) == sum(len(log[1:]) for log in logs), "something came twice"
    assert stored.items() <= wanted.items()
    for place in wanted:
        names = {place[0], oids[place[0]]}
        if not names & unknown:
            assert (place in stored) != bool(names & unsaved)


@pytest.mark.parametrize("seed", range(12))
def test_each_value_is_stored_in_its_place_once_or_the_user_is_told(seed):
    anyio.run(run, seed, backend="trio" if seed % 2 else "asyncio")

"""ODM files from other systems, against an independent whole-document parse."""

from collections import Counter
from xml.etree import ElementTree

import pytest

import redcap_async as ra
from redcap_async.formats.base import parse
from redcap_async.formats.odm.walker import OdmWalker
from tests.support import CORPUS, needs_corpus

pytestmark = needs_corpus

# From the corpus's README. Four of the connectathon's 3,050 items are under ReferenceData.
COUNTS = {
    "openclinica3-juno-full": (22, 3908),
    "sas-odm12-cp1252": (1, 38),
    "cdisc-typed-latin1": (3, 18),
    "cdisc-connectathon-transactional": (13, 3050 - 4),
    "openedc-clinicaldata": (90, 1684),
    "rave-japanese": (1, 3),
    "odmlib-snapshot": (2, 165),
    "odmxmltools-no-namespace": (6, 38),
}


def whole_document(path):
    subjects = ElementTree.parse(path).findall(".//{*}SubjectData")
    return len(subjects), [
        (
            subject.get("SubjectKey"),
            *(event.get("StudyEventOID"), event.get("StudyEventRepeatKey")),
            *(form.get("FormOID"), form.get("FormRepeatKey")),
            *(group.get("ItemGroupOID"), group.get("ItemGroupRepeatKey")),
            item.get("ItemOID"),
            item.get("Value") if item.tag.endswith("ItemData") else item.text,
        )
        for subject in subjects
        for event in subject.findall("{*}StudyEventData")
        for form in event.findall("{*}FormData")
        for group in form.findall("{*}ItemGroupData")
        for item in group
        if "ItemData" in item.tag
    ]


@pytest.mark.parametrize("name", COUNTS)
def test_items(name):
    path = CORPUS / "odm" / f"{name}.xml"
    subjects, expected = whole_document(path)
    found = [
        (
            i.subject,
            i.event,
            i.event_repeat,
            i.form,
            i.form_repeat,
            i.group,
            i.group_repeat,
            i.item,
            i.value,
        )
        for i in ra.read_odm(path)
    ]
    assert (subjects, len(found)) == COUNTS[name]
    assert found == expected


def test_audit_entries_and_notes_are_all_there():
    data = (CORPUS / "odm" / "openclinica3-juno-full.xml").read_bytes()
    entries = [found for found in parse(OdmWalker(), [data]) if isinstance(found, ra.OdmEntry)]
    assert Counter(entry.kind for entry in entries) == {"audit": 5174, "note": 23}
    note = next(entry for entry in entries if entry.details["ID"] == "DN_37")
    assert (note.item, note.replies[0].details["Description"]) == (
        "I_VITAL_VS_TEMP",
        "Subject had fever",
    )

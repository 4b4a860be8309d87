"""The ODM documents of an import, written so that OpenClinica reads them intact."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import IO
from xml.etree.ElementTree import Element, SubElement

from redcap_async.dictionary.values import to_text
from redcap_async.errors import InputError
from redcap_async.formats import odm_subjects
from redcap_async.formats.odm import OdmItem
from redcap_async.formats.odm_subjects import Subject
from redcap_async.formats.xml import by_local_name, local

_FILE_NAME = re.compile(
    r"[^\s/\\:][^/\\:\n]*\.(?:pdf|png|jpe?g|gif|tiff?|bmp|svg|heic|dcm|mp[34]|m4a|wav|mov|avi|webm"
    r"|docx?|xlsx?|pptx?|csv|txt|xml|zip)",
    re.IGNORECASE,
)
_FORM_STATUSES = {
    "initial data entry": "initial data entry",
    **dict.fromkeys(("complete", "completed", "data entry complete"), "complete"),
}


@dataclass(repr=False)
class Document:
    study: str
    start: int
    size: int = 0
    participants: int = 0
    attachments: dict[str, None] = field(default_factory=dict)


class DocumentWriter:
    """One after another in one file. The server reads only a document's first ClinicalData."""

    def __init__(
        self,
        file: IO[bytes],
        *,
        study: str | None,
        most_participants: int | None,
        attached: Collection[str] | None,
        file_items: Collection[str] | None,
    ) -> None:
        self.documents: list[Document] = []
        self._file = file
        self._study = study
        self._most = most_participants
        self._attached = attached
        self._file_items = file_items
        self._missing: dict[str, None] = {}

    def add(self, subject: Subject) -> None:
        if not (study := self._study or subject.study):
            raise InputError(
                "The data names no study. Pass study=, with the study's or site's OID."
            )
        last = self.documents[-1] if self.documents else None
        if not last or last.study != study or last.participants == self._most:
            self._end()
            self.documents.append(last := Document(study, self._file.tell()))
            created = datetime.now().isoformat(timespec="seconds")
            self._file.write(odm_subjects.document_start(study, subject.namespaces, created))
        last.participants += 1
        for element in subject.element.iter():
            if local(element.tag).startswith("ItemData"):
                _make_plain(element)
                self._note_file(element.get("ItemOID", ""), element.attrib["Value"], last)
        self._file.write(odm_subjects.subject_bytes(subject.element))

    def finish(self) -> None:
        self._end()
        if not self.documents:
            raise InputError("There is no subject's data to import, so nothing was sent.")
        if self._missing:
            raise InputError(
                f"Nothing was sent: items name {len(self._missing)} file(s) that the ZIP lacks "
                f"({', '.join(list(self._missing)[:20])}). Add them or, if those values are not "
                "files, list the items that are in file_items=."
            )

    def _end(self) -> None:
        if self.documents:
            self._file.write(odm_subjects.DOCUMENT_END)
            self.documents[-1].size = self._file.tell() - self.documents[-1].start

    def _note_file(self, item: str, value: str, document: Document) -> None:
        if value in (self._attached or ()):
            document.attachments[value] = None
        elif self._file_items is not None:
            if value and item in self._file_items:
                self._missing[value] = None
        elif self._attached is not None and _FILE_NAME.fullmatch(value):
            self._missing[value] = None


def subject_of(items: Sequence[OdmItem]) -> Subject:
    """From one participant's items. What was read keeps its dates, form version and status."""
    first = items[0]
    names = {"SubjectKey": first.subject, "OpenClinica:StudySubjectID": first.participant_id}
    if not any(names.values()):
        raise InputError("Each item needs a subject (the OID) or a participant_id.")
    subject = Element("SubjectData", {key: value for key, value in names.items() if value})
    made: dict[tuple[object, ...], Element] = {}
    for item in items:
        parent = subject
        levels = (
            ("StudyEvent", item.event, item.event_repeat),
            ("Form", item.form, None),  # OpenClinica's forms do not repeat
            ("ItemGroup", item.group, item.group_repeat),
        )
        for (level, oid, repeat), read in zip(levels, item._parents[2:] or [None] * 3, strict=True):
            # Siblings with no repeat key are separate repeats, and must stay apart.
            key = (id(parent), oid, repeat, None if repeat else id(read))
            again = level == "ItemGroup" and not repeat and _has(made.get(key), item.item)
            if key not in made or again:
                keys = {f"{level}OID": oid} | ({f"{level}RepeatKey": str(repeat)} if repeat else {})
                made[key] = SubElement(parent, f"{level}Data", keys | _carried(level, read or {}))
            parent = made[key]
        try:
            SubElement(parent, "ItemData", ItemOID=item.item, Value=to_text(item.value))
        except TypeError as error:
            raise InputError(f"{item.item}: {error} Give it as text.") from None
    return Subject(first.study, subject)


def _has(group: Element | None, item: str) -> bool:
    return group is not None and any(child.get("ItemOID") == item for child in group)


def _carried(level: str, attributes: Mapping[str, str]) -> dict[str, str]:
    given = by_local_name(attributes)
    kept = {name: given.get(name) for name in ("StartDate", "EndDate", "FormLayoutOID")}
    if level == "Form":
        status = given.get("WorkflowStatus") or given.get("Status", "")
        kept["Status"] = _FORM_STATUSES.get(status.lower())
    return {f"OpenClinica:{name}": value for name, value in kept.items() if value}


def _make_plain(item: Element) -> None:
    """The server skips typed items, and those with no Value, in silence."""
    typed = local(item.tag) != "ItemData"
    item.set("Value", item.text or "" if typed else item.get("Value", ""))
    item.attrib.pop("IsNull", None)
    item.tag, item.text = "ItemData", None

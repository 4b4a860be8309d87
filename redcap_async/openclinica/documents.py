"""The ODM documents of an import, written so that OpenClinica reads them intact."""

import re
from collections.abc import Collection
from dataclasses import dataclass, field
from datetime import datetime
from typing import IO

from redcap_async.errors import InputError
from redcap_async.formats.odm import subjects as odm_subjects
from redcap_async.formats.odm.subjects import Subject
from redcap_async.openclinica.import_form import make_importable
from redcap_async.openclinica.keyless_repeats import KeylessRepeats

_FILE_NAME = re.compile(
    r"[^\s/\\:][^/\\:\n]*\.(?:pdf|png|jpe?g|gif|tiff?|bmp|svg|heic|dcm|mp[34]|m4a|wav|mov|avi|webm"
    r"|docx?|xlsx?|pptx?|csv|txt|xml|zip)",
    re.IGNORECASE,
)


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
        self.losses: set[str] = set()
        self.repeats = KeylessRepeats()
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
            self._file.write(odm_subjects.document_start(subject.namespaces, created))
            self._file.write(odm_subjects.clinical_data_start(study, {}))
        last.participants += 1
        self.losses |= make_importable(subject.element)
        self.repeats.look_at(study, subject.element)
        for item in subject.element.iter("ItemData"):
            self._note_file(item.get("ItemOID", ""), item.get("Value", ""), last)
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

"""An import's participants, written out so that any run of them makes a document."""

import threading
import weakref
from collections.abc import Iterable, Mapping
from datetime import datetime
from typing import NamedTuple
from xml.etree.ElementTree import Element

from redcap_async.errors import InputError, storage_errors
from redcap_async.formats.odm import subjects as odm
from redcap_async.formats.xml import local
from redcap_async.openclinica.design import Design
from redcap_async.openclinica.imports.attachments import Attachments
from redcap_async.openclinica.imports.identity import Person
from redcap_async.openclinica.imports.import_form import make_importable
from redcap_async.openclinica.imports.item_trees import Statement, tree_of
from redcap_async.openclinica.imports.places import arrange
from redcap_async.openclinica.imports.staging import TEMPORARY, Staging
from redcap_async.transport.spooling import spool
from redcap_async.transport.tasks import in_thread

# So much is written between two chances to cancel.
_SLICE = 2**19
_NAMES = ("SubjectKey", "StudySubjectID")


class Written(NamedTuple):
    """Where one participant's data lies, and what goes with it."""

    study: str
    name: str
    start: int
    end: int
    files: tuple[str, ...]


class Documents:
    """Owns the temporary file of all that an import sends.

    It lasts as long as the import's job, whose log is compared with it.
    """

    def __init__(self, namespaces: Mapping[str, str]) -> None:
        created = datetime.now().isoformat(timespec="seconds")
        self._head = odm.document_start(namespaces, created)
        self._file = spool()
        self._lock = threading.Lock()
        weakref.finalize(self, self._file.close)

    def add(self, subject: Element) -> tuple[int, int]:
        """Return where it starts and ends."""
        with storage_errors(TEMPORARY):
            start = self._file.tell()
            return start, start + self._file.write(odm.subject_bytes(subject))

    def document(self, study: str, start: int, end: int) -> bytes:
        """The server reads only a document's first ClinicalData, so each has one."""
        with self._lock, storage_errors(TEMPORARY):
            self._file.seek(start)
            subjects = self._file.read(end - start)
        return self._head + odm.clinical_data_start(study, {}) + subjects + odm.DOCUMENT_END


async def write_all(
    people: Iterable[Person],
    staging: Staging,
    designs: Mapping[str, Design],
    attachments: Attachments,
    documents: Documents,
) -> list[Written]:
    written: list[Written] = []
    remaining = iter(people)

    def write_some() -> bool:
        size = 0
        for person in remaining:
            name = person.name.participant_id or person.name.oid
            try:
                subject = _subject(person, staging, designs[person.name.study])
                start, end = documents.add(subject)
            except InputError as error:
                raise InputError(f"{error} The participant is {name}.") from None
            files = attachments.named_in(subject)
            written.append(Written(person.name.study, name, start, end, files))
            if (size := size + end - start) > _SLICE:
                return True
        return False

    while await in_thread(write_some):
        pass
    return written


def _subject(person: Person, staging: Staging, design: Design) -> Element:
    data = staging.read(person.aliases)
    elements = [one for one in data if isinstance(one, Element)]
    if not elements:
        statements = [one for one in data if isinstance(one, Statement)]
        elements = [tree_of(statements, design, staging.guessed)]
        staging.losses |= make_importable(elements[0])
    subject = Element("SubjectData")
    for element in elements:
        subject.attrib |= {n: text for n, text in element.items() if local(n) not in _NAMES}
        subject.extend(element)
    names = {
        "SubjectKey": person.name.oid,
        "OpenClinica:StudySubjectID": person.name.participant_id,
    }
    subject.attrib |= {name: text for name, text in names.items() if text}
    arrange(subject, design)
    return subject

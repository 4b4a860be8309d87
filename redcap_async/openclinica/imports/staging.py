"""A source of any size and in any order, put aside so that it can be read by participant."""

import pickle
from array import array
from collections.abc import AsyncIterable, AsyncIterator, Iterable, Mapping
from itertools import count, islice
from operator import itemgetter
from pathlib import Path
from typing import IO, NamedTuple
from xml.etree.ElementTree import Element

from redcap_async.errors import InputError, storage_errors
from redcap_async.files.readers.opening import blocks, opened
from redcap_async.formats.base import parse
from redcap_async.formats.odm.items import OdmItem
from redcap_async.formats.odm.subjects import Subject, SubjectParser
from redcap_async.formats.xml import by_local_name
from redcap_async.openclinica.cells import key_of
from redcap_async.openclinica.imports.attachments import Attachments
from redcap_async.openclinica.imports.import_form import make_importable
from redcap_async.openclinica.imports.item_trees import Statement, statement_of
from redcap_async.transport.tasks import in_thread

Items = Iterable[OdmItem] | AsyncIterable[OdmItem]
TEMPORARY = "A temporary copy of the import"
_AT_A_TIME = 10_000


class Name(NamedTuple):
    """One way in which the source names a participant. One of the last two may be blank."""

    study: str
    oid: str
    participant_id: str


class Staging:
    """Owns a temporary file of the source's data, and knows where each name's share of it lies.

    The data is either statements, from items, or a file's SubjectData elements.
    """

    def __init__(self, file: IO[bytes], study: str, attachments: Attachments) -> None:
        self.offsets: dict[Name, array[int]] = {}
        """In the order in which the source first has each name."""
        self.namespaces: Mapping[str, str] = {}
        self.losses: set[str] = set()
        """What the source holds that an import cannot carry."""
        self.guessed: set[str] = set()
        """The forms whose repeats have no keys, and an order that leaves room for doubt."""
        self._file = file
        self._study = study
        self._attachments = attachments
        self._positions = count()

    async def add_items(self, source: Items) -> None:
        async for items in _some_at_a_time(source):
            await in_thread(self._add_items, items)

    async def add_file(self, path: Path) -> None:
        if path.suffix.lower() in (".csv", ".tsv", ".xlsx", ".xls", ".ods", ".json", ".parquet"):
            raise InputError(
                "Clinical data is imported from a CDISC ODM .xml file, or from OdmItem objects. "
                "Make an OdmItem of each cell, with the OIDs that export_metadata gives."
            )
        with opened(path) as file:
            subjects = parse(SubjectParser(strict=True), blocks(file))
            while await in_thread(self._add_subjects, islice(subjects, 50)):
                pass

    def read(self, names: Iterable[Name]) -> list[Statement | Element]:
        """Return all the data under these names, in the source's order."""
        numbered = []
        for name in names:
            for offset in self.offsets[name]:
                self._file.seek(offset)
                numbered += pickle.load(self._file)  # Only this object has written to the file.
        numbered.sort(key=itemgetter(0))
        return [Statement._make(data) if type(data) is tuple else data for _, data in numbered]

    def _add_items(self, items: list[OdmItem]) -> None:
        shares: dict[tuple[str, str, str], list[object]] = {}
        for item in items:
            if not isinstance(item, OdmItem):
                raise InputError(
                    "Clinical data is imported from an ODM file's path, or OdmItem objects."
                )
            study = self._study or key_of(item.study, "study")
            oid = key_of(item.subject, "subject")
            participant_id = key_of(item.participant_id, "participant_id")
            if statement := statement_of(item, self.losses):
                self._attachments.look_at(statement.item, statement.value)
                share = shares.setdefault((study, oid, participant_id), [])
                share.append((next(self._positions), tuple(statement)))  # It pickles faster.
        for name, share in shares.items():
            self._put(Name(*name), share)

    def _add_subjects(self, subjects: Iterable[Subject]) -> bool:
        """Return whether there were any."""
        element = None
        for study, element, self.namespaces in subjects:
            self.losses |= make_importable(element)
            for item in element.iter("ItemData"):
                self._attachments.look_at(item.get("ItemOID", ""), item.get("Value"))
            keys = by_local_name(element.attrib)
            oid, participant_id = keys.get("SubjectKey", ""), keys.get("StudySubjectID", "")
            share: list[object] = [(next(self._positions), element)]
            self._put(Name(self._study or study, oid, participant_id), share)
        return element is not None

    def _put(self, name: Name, share: list[object]) -> None:
        if not name.study:
            raise InputError(
                "The data names no study. Pass study=, with the study's or site's OID."
            )
        if not name.oid and not name.participant_id:
            raise InputError("Each item needs a subject (the OID) or a participant_id.")
        with storage_errors(TEMPORARY):
            self.offsets.setdefault(name, array("q")).append(self._file.tell())
            self._file.write(pickle.dumps(share))


async def _some_at_a_time(source: Items) -> AsyncIterator[list[OdmItem]]:
    """The source is read on the caller's own thread, to which a database's cursor may be tied."""
    if not isinstance(source, AsyncIterable):
        remaining = iter(source)
        while items := list(islice(remaining, _AT_A_TIME)):
            yield items
        return
    items = []
    async for item in source:
        items.append(item)
        if len(items) == _AT_A_TIME:
            yield items
            items = []
    yield items

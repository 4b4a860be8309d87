"""One project's backup on disk, opened only if every file is as it was written."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path

import orjson

from redcap_async.dictionary.design import Design
from redcap_async.dictionary.fields import Dictionary, parse_choices
from redcap_async.dictionary.suggestions import suggest
from redcap_async.errors import InputError, warn
from redcap_async.files.file_hashes import size_and_sha256
from redcap_async.files.readers.opening import blocks, opened
from redcap_async.formats.base import Row, parse
from redcap_async.formats.csv import CsvParser
from redcap_async.formats.json import JsonRowParser
from redcap_async.mirror import manifest
from redcap_async.mirror.attachments.index import FileIndex
from redcap_async.mirror.backups.repository import RepositoryIndex
from redcap_async.mirror.backups.saving import REPOSITORY
from redcap_async.mirror.backups.structure import Structure, structure_at
from redcap_async.mirror.index_file import NAME

ATTACHMENTS = "the attachments"
_FOLDERS = {"attachments": ATTACHMENTS, "repository": REPOSITORY}
FILES, DOCUMENTS = ".files", ".repository"


@dataclass(frozen=True, kw_only=True, repr=False)
class Backup:
    """The files of one project, which matched their hashes when it was opened."""

    data: Path
    dictionary: Dictionary
    structure: Structure
    attachments: FileIndex
    repository: RepositoryIndex
    groups: dict[str, str]
    """Each unique name to its label."""
    unseen: list[str]
    unfinished: list[str]
    """The kinds of file that the run which saved the records did not get to the end of."""

    @property
    def design(self) -> Design:
        events = self.structure.event_forms
        return Design(
            dictionary=self.dictionary,
            longitudinal=bool(events),
            event_forms=events or None,
            repeating=self.structure.repeating,
        )

    def records(self) -> Iterator[list[Row]]:
        """Yield each record's rows. This blocks."""
        for _, rows in groupby(self._rows(), lambda row: row[self.dictionary.id_field]):
            yield list(rows)

    def _rows(self) -> Iterator[Row]:
        """We wrote this file, so none of the rules for people's files apply to it."""
        with opened(self.data) as file:
            if self.data.suffix == ".jsonl":
                yield from map(orjson.loads, file)
            else:
                yield from parse(
                    CsvParser() if self.data.suffix == ".csv" else JsonRowParser(), blocks(file)
                )


def open_backup(folder: Path, name: str) -> Backup:
    """This blocks, and reads every file."""
    listing = manifest.Manifest(folder)
    if not (entry := listing.files_of(name)):
        raise InputError(
            f"{folder / manifest.NAME} lists no files of a project {name!r}. Check the folder and "
            f"the name.{suggest(name, listing.projects)}"
        )
    if "design" not in entry:
        raise InputError(
            f"The files of {name!r} are a plain export, which lacks the design, the groups and the "
            "attachments. Use import_records for its data, and export with backup=True from now on."
        )
    if damaged := manifest.damaged_in(folder, entry):
        raise _damaged(folder / entry[damaged[0]])
    if listing.projects[name]["status"] != "exported":
        warn(f"The latest run for {name!r} did not finish. The records are of {entry['started']}.")
    attachments = FileIndex(folder / f"{name}{FILES}")
    repository = RepositoryIndex(folder / f"{name}{DOCUMENTS}")
    for key, index in (("attachments", attachments), ("repository", repository)):
        if index.owner is None and key in entry:
            raise _damaged(index.folder / NAME)
        if index.owner is not None:
            index.claim(entry["server"], entry["project_id"])
    for file in attachments.current():
        if size_and_sha256(path := attachments.inside(file.path)) != (file.size, file.sha256):
            raise _damaged(path)
    for document in repository.documents:
        if document.path and not document.gone and not repository.is_intact(document):
            raise _damaged(repository.inside(document.path))
    metadata = orjson.loads((folder / entry["dictionary"]).read_bytes())
    return Backup(
        data=folder / entry["file"],
        dictionary=Dictionary(metadata, missing_labels=parse_choices(entry["missing_data_codes"])),
        structure=structure_at(folder / entry["design"]),
        attachments=attachments,
        repository=repository,
        groups=entry["groups"],
        unseen=entry["unseen"],
        unfinished=[
            what
            for key, what in _FOLDERS.items()
            if key not in entry and what not in entry["unseen"]
        ],
    )


def _damaged(path: Path) -> InputError:
    return InputError(
        f"{path} is missing, cannot be read, or has changed since the backup wrote it, so nothing "
        "was restored. Check its permissions, put back the original, or use another copy."
    )

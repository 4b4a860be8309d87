"""Importing clinical data."""

import os
import shutil
import zipfile
from collections.abc import AsyncIterable, AsyncIterator, Iterable
from contextlib import AsyncExitStack
from pathlib import Path
from typing import IO

from redcap_async.arguments import Names, StrPath, instance_of, optional_names
from redcap_async.errors import (
    InputError,
    JobIncompleteError,
    OpenClinicaError,
    OutcomeUnknownError,
    RedcapError,
    storage_errors,
    warn,
)
from redcap_async.files.readers.opening import blocks, opened
from redcap_async.files.readers.uploads import uploading
from redcap_async.formats.base import parse
from redcap_async.formats.odm.items import OdmItem
from redcap_async.formats.odm.metadata import OdmMetadata
from redcap_async.formats.odm.subjects import SubjectParser
from redcap_async.openclinica.api import Call
from redcap_async.openclinica.documents import Document, DocumentWriter
from redcap_async.openclinica.import_form import subject_of
from redcap_async.openclinica.jobs import Job, submit
from redcap_async.openclinica.reading.clinical import ClinicalReads
from redcap_async.transport.body import Upload, encode_form
from redcap_async.transport.spooling import spool
from redcap_async.transport.tasks import in_thread

Items = Iterable[OdmItem] | AsyncIterable[OdmItem]


class ClinicalImports(ClinicalReads):
    async def import_clinical_data(
        self,
        source: StrPath | Items,
        *,
        study: str | None = None,
        attachments: StrPath | None = None,
        file_items: Names | None = None,
        participants_per_job: int | None = None,
    ) -> Job:
        """Submit clinical data, which the server imports as a job.

        Warning:
            A value replaces the stored one, and a value of "" erases it. None leaves it alone. In a
            repeating group or event, an item with no repeat key adds a new repeat each time.

        Args:
            source: An ODM file's path, or `OdmItem`s with each participant's together.
            study: The study's or site's OID, in place of the one that the data names.
            attachments: A ZIP of the files that items name.
            file_items: The OIDs of the items that hold files. Without it, a value counts as a file
                if it ends like a file name.
            participants_per_job: Split the import into jobs of this size, which share one id and
                one log.

        Returns:
            The job. Its `wait` gives the log, which lists any rows that failed.

        Raises:
            InputError: The data cannot be imported as it is. Nothing was submitted.
            JobIncompleteError: Only the first jobs of a split import were submitted.
            OutcomeUnknownError: The reply was lost. Look in `list_jobs` before you submit it again.
            RedcapError: The server refused, or no usable reply came.

        Example:
            ```python
            from redcap_async import OdmItem

            person = await oc.add_participant(study, site, "N-001")
            await oc.create_event(study, site, "N-001", "SE_BASE", "2024-01-31")
            item = OdmItem(person["subjectOid"], "SE_BASE", "F_VITALS", "IG_1", "I_PULSE", "72")
            job = await oc.import_clinical_data([item], study=site)
            print((await job.wait()).failed)
            ```
        """
        archive = None if attachments is None else Path(attachments)
        with spool() as file:
            writer = DocumentWriter(
                file,
                study=study,
                most_participants=instance_of(participants_per_job, "participants_per_job"),
                attached=await in_thread(_names_in, archive) if archive else None,
                file_items=optional_names(file_items, "file_items"),
            )
            if isinstance(source, str | os.PathLike):
                await _add_file(writer, Path(source))
            else:
                async for items in _by_participant(source):
                    await in_thread(_add_items, writer, items)
            with storage_errors("A temporary copy of the import"):
                writer.finish()
            for oid in writer.repeats.doubts:
                try:
                    design = await self.export_metadata(oid)
                except OpenClinicaError:  # a user who may import, but not read
                    design = OdmMetadata()
                writer.repeats.settle(oid, design)
            if writer.losses:
                warn(f"An import cannot carry, and leaves out: {'; '.join(sorted(writer.losses))}.")
            return await self._submit_all(writer.documents, file, archive)

    async def _submit_all(
        self, documents: list[Document], file: IO[bytes], archive: Path | None
    ) -> Job:
        ids: list[str] = []
        for index, document in enumerate(documents):
            try:
                ids.append(await self._submit(document, file, archive, split=len(documents) > 1))
            except RedcapError as error:
                if not ids:
                    raise
                done = sum(earlier.participants for earlier in documents[:index])
                doubt = ""
                if isinstance(error, OutcomeUnknownError):
                    doubt = f", the next {document.participants} may have been"
                raise JobIncompleteError(
                    f"The first {done} participants were submitted (error.job_id has their "
                    f"jobs){doubt}, and the rest were not. {error}",
                    job_id=",".join(ids),
                ) from error
        return Job(self._api, ",".join(ids))

    async def _submit(
        self, document: Document, file: IO[bytes], archive: Path | None, *, split: bool
    ) -> str:
        # The server goes by these names' extensions, in lower case.
        parts = {"file": Upload("import.xml", file, document.start, document.size)}
        async with AsyncExitStack() as stack:
            content: Path | IO[bytes] | None = archive if document.attachments else None
            if content and archive and split:
                content = stack.enter_context(spool())
                await in_thread(_copy_members, archive, document.attachments, content)
            if content:
                upload = uploading("attachments.zip", content)
                parts["attachedFilesZip"] = await stack.enter_async_context(upload)
            path = ["clinicaldata", "import", "xml"]
            call = Call("import", "POST", path, idempotent=False, body=encode_form(parts))
            return (await submit(self._api, call)).id


async def _add_file(writer: DocumentWriter, path: Path) -> None:
    if path.suffix.lower() in (".csv", ".tsv", ".xlsx", ".xls", ".ods", ".json", ".parquet"):
        raise InputError(
            "Clinical data is imported from a CDISC ODM .xml file, or from OdmItem objects. "
            "Make an OdmItem of each cell, with the OIDs that export_metadata gives."
        )
    with opened(path) as file:
        subjects = parse(SubjectParser(strict=True), blocks(file))
        while subject := await in_thread(next, subjects, None):
            with storage_errors("A temporary copy of the import"):
                await in_thread(writer.add, subject)


def _add_items(writer: DocumentWriter, items: list[OdmItem]) -> None:
    with storage_errors("A temporary copy of the import"):
        subject, losses = subject_of(items)
        writer.losses |= losses
        writer.add(subject)


async def _by_participant(source: Items) -> AsyncIterator[list[OdmItem]]:
    items: list[OdmItem] = []
    async for item in source if isinstance(source, AsyncIterable) else _arriving(source):
        if not isinstance(item, OdmItem):
            raise InputError(
                "Clinical data is imported from an ODM file's path, or OdmItem objects."
            )
        if items and _owner(item) != _owner(items[0]):
            yield items
            items = []
        items.append(item)
    if items:
        yield items


async def _arriving(items: Iterable[OdmItem]) -> AsyncIterator[OdmItem]:
    for item in items:
        yield item


def _owner(item: OdmItem) -> tuple[str | None, ...]:
    return item.study, item.subject, item.participant_id


def _names_in(archive: Path) -> set[str]:
    with opened(archive) as file:
        try:
            return {name.rpartition("/")[2] for name in zipfile.ZipFile(file).namelist()} - {""}
        except zipfile.BadZipFile:
            raise InputError("This is not a ZIP file. Put the attachments in one.") from None


def _copy_members(archive: Path, names: Iterable[str], target: IO[bytes]) -> None:
    wanted = set(names)
    with (
        storage_errors("A temporary copy of the attachments"),
        zipfile.ZipFile(archive) as source,
        zipfile.ZipFile(target, "w") as part,
    ):
        for member in source.infolist():
            if member.filename.rpartition("/")[2] in wanted:
                large = member.file_size > 2**30
                with (
                    source.open(member) as old,
                    part.open(member.filename, "w", force_zip64=large) as new,
                ):
                    shutil.copyfileobj(old, new)
    target.seek(0)

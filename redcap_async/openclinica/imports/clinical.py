"""The method that imports clinical data."""

import os
from pathlib import Path

from redcap_async.arguments import Names, StrPath, instance_of, optional_names
from redcap_async.errors import InputError, JobIncompleteError, some, warn
from redcap_async.openclinica.account import Sent
from redcap_async.openclinica.api import Endpoints
from redcap_async.openclinica.cells import key_of
from redcap_async.openclinica.design import read_designs
from redcap_async.openclinica.imports.attachments import Attachments
from redcap_async.openclinica.imports.documents import Documents, Written, write_all
from redcap_async.openclinica.imports.identity import people_of
from redcap_async.openclinica.imports.sending import Sender
from redcap_async.openclinica.imports.staging import Items, Staging
from redcap_async.openclinica.jobs import Job
from redcap_async.reports import ProgressCallback
from redcap_async.transport.spooling import spool
from redcap_async.transport.tasks import in_thread


class ClinicalImports(Endpoints):
    """The method that imports clinical data."""

    _half_sent: dict[str, Sent]
    """The jobs of imports that stopped halfway, so that `job` can still check their logs."""

    async def import_clinical_data(
        self,
        source: StrPath | Items,
        *,
        study: str | None = None,
        attachments: StrPath | None = None,
        file_items: Names | None = None,
        participants_per_job: int | None = None,
        progress: ProgressCallback | None = None,
    ) -> Job:
        """Submit clinical data, which the server imports as a job.

        A big import is split between participants, into jobs that share one id and one log.

        Warning:
            A value replaces the stored one, and a value of "" erases it. None leaves it alone. In a
            repeating group or event, an item with no repeat key adds a new repeat each time.

        Args:
            source: An ODM file's path, or `OdmItem`s in any order.
            study: The study's or site's OID, in place of the one that the data names.
            attachments: A ZIP of the files that items name.
            file_items: The OIDs of the items that hold files. Without it, a value counts as a file
                if it ends like a file name.
            participants_per_job: The most participants in one job.
            progress: Called with a `Progress` as participants are submitted.

        Returns:
            The job. Its `wait` gives the log, which lists what failed or is missing.

        Raises:
            InputError: The data cannot be imported as it is. Nothing was submitted.
            JobIncompleteError: Only the first jobs of a split import were submitted. Its `unknown`
                and `remaining` name the other participants.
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
        most_participants = instance_of(participants_per_job, "participants_per_job")
        archive = None if attachments is None else Path(attachments)
        files = await in_thread(Attachments, archive, optional_names(file_items, "file_items"))
        with spool() as file:
            staging = Staging(file, key_of(study, "study"), files)
            if isinstance(source, str | os.PathLike):
                await staging.add_file(Path(source))
            else:
                await staging.add_items(source)
            documents = Documents(staging.namespaces)
            people = await self._checked(staging, files, documents)
        sender = Sender(self._api, documents, people, files, most_participants, progress)
        try:
            return await sender.send_all()
        except JobIncompleteError:
            self._half_sent |= sender.sent
            raise

    async def _checked(
        self, staging: Staging, files: Attachments, documents: Documents
    ) -> list[Written]:
        if not staging.offsets:
            raise InputError("There is no subject's data to import, so nothing was sent.")
        files.check()
        oids = dict.fromkeys(name.study for name in staging.offsets)
        designs = await read_designs(self._api, oids)
        if not all(designs[oid].is_known for oid in oids):
            warn(
                "This user cannot read the study's design, so repeat keys are sent unchecked. A "
                "key on what does not repeat overwrites its first value, and each form of a Common "
                "event needs its own event_repeat."
            )
        people = await people_of(self._api, staging.offsets, designs)
        written = await write_all(people, staging, designs, files, documents)
        if staging.losses:
            warn(f"An import cannot carry, and leaves out: {'; '.join(sorted(staging.losses))}.")
        if staging.guessed:
            warn(
                f"Repeats in {some(sorted(staging.guessed))} have no key and differ in their "
                "items, so an item may be put in the wrong one. A new repeat starts where an item "
                "comes again. Give each its event_repeat or group_repeat, or give blanks as None."
            )
        return written

"""The methods that read clinical data."""

from collections.abc import AsyncGenerator, AsyncIterator
from contextlib import AbstractAsyncContextManager, aclosing, asynccontextmanager, closing
from pathlib import Path
from typing import TypeVar

from redcap_async.arguments import StrPath, keywords_among
from redcap_async.bulk.streams import Stream
from redcap_async.errors import InputError
from redcap_async.files.writers.atomic import drafting
from redcap_async.formats.odm.items import OdmEntry, OdmItem
from redcap_async.formats.odm.metadata import OdmMetadata
from redcap_async.formats.odm.walker import OdmWalker
from redcap_async.openclinica.api import Endpoints
from redcap_async.openclinica.design import read_design
from redcap_async.openclinica.odm_requests import ENDINGS
from redcap_async.openclinica.reading.download import save
from redcap_async.openclinica.reading.filters import EVERYTHING
from redcap_async.openclinica.reading.roster import SiteHints
from redcap_async.openclinica.reading.study_read import ReadOptions, StudyRead
from redcap_async.reports import ProgressCallback
from redcap_async.transport.spooling import parse_spool, spool

Found = TypeVar("Found", OdmItem, OdmEntry)


class ClinicalReads(Endpoints):
    """The methods that read a study's design, values and audit trail."""

    _site_hints: SiteHints

    async def export_clinical_data(
        self,
        study: str,
        *,
        site: str | None = None,
        participant: str = "*",
        event: str = "*",
        form: str = "*",
        include_metadata: bool = False,
        include_audits: bool = False,
        include_notes: bool = False,
        show_archived: bool = False,
        by_participant: bool = False,
        progress: ProgressCallback | None = None,
    ) -> list[OdmItem]:
        """Export a study's values as a list of items.

        A study that is too big or too slow for one reply is read by site, and then by participant.

        Args:
            study: The study's OID.
            site: Only the site with this OID.
            participant: Only this one, by OID or Participant ID. "*" means all.
            event: Only the event with this OID. "*" means all.
            form: Only the form with this OID. "*" means all.
            include_metadata: Ask for the study's design too. Only a download shows it.
            include_audits: Add each item's audit entries to its `entries`.
            include_notes: Add each item's queries and notes to its `entries`.
            show_archived: Also give what is deleted, removed or archived, marked `removed`.
            by_participant: Make a request for each participant, without trying larger ones first.
            progress: Called with a `Progress` as participants arrive.

        Returns:
            The items, in the study's order.

        Raises:
            InputError: The study has no such event or form.
            ExportIncompleteError: The server lists participants whom it does not send.
            RedcapError: The server refused, or no usable reply came.

        Example:
            ```python
            for item in await oc.export_clinical_data(study, form="F_VITALS"):
                print(item.participant_id, item.item, item.value)
            ```
        """
        options = keywords_among(locals(), ReadOptions)
        async with self.stream_clinical_data(study, **options, progress=progress) as items:
            return [item async for item in items]

    async def export_metadata(self, study: str) -> OdmMetadata:
        """Fetch a study's design.

        Args:
            study: The OID of the study, or of one of its sites.

        Returns:
            Its events, forms, groups, items and code lists.

        Raises:
            RedcapError: The server refused, or no usable reply came.
        """
        with spool() as file:
            design = await read_design(self._api, study, file)
        if design.refusal:
            raise design.refusal
        return design.metadata

    def stream_clinical_data(
        self,
        study: str,
        *,
        site: str | None = None,
        participant: str = "*",
        event: str = "*",
        form: str = "*",
        include_metadata: bool = False,
        include_audits: bool = False,
        include_notes: bool = False,
        show_archived: bool = False,
        by_participant: bool = False,
        progress: ProgressCallback | None = None,
    ) -> AbstractAsyncContextManager[AsyncIterator[OdmItem]]:
        """Read a study's values item by item, without holding them all.

        The other keywords are those of `export_clinical_data`.

        Args:
            study: The study's OID.

        Returns:
            A stream of the same items. Open it with `async with`, and read it with `async for`. You
            may stop at any time.

        Raises:
            RedcapError: The server refused, or no usable reply came.
        """
        return self._stream(study, keywords_among(locals(), ReadOptions), progress, OdmItem)

    def stream_audit_trail(
        self,
        study: str,
        *,
        site: str | None = None,
        participant: str = "*",
        event: str = "*",
        form: str = "*",
        include_metadata: bool = False,
        include_audits: bool = True,
        include_notes: bool = True,
        show_archived: bool = False,
        by_participant: bool = False,
        progress: ProgressCallback | None = None,
    ) -> AbstractAsyncContextManager[AsyncIterator[OdmEntry]]:
        """Read the audit entries and notes of participants, events, forms and items.

        The other keywords are those of `export_clinical_data`. Here `include_audits` and
        `include_notes` are on unless you turn one off.

        Args:
            study: The study's OID.

        Returns:
            A stream of entries. Open it with `async with`, and read it with `async for`. You may
            stop at any time.

        Raises:
            RedcapError: The server refused, or no usable reply came.
        """
        return self._stream(study, keywords_among(locals(), ReadOptions), progress, OdmEntry)

    async def download_clinical_data(
        self,
        study: str,
        path: StrPath,
        *,
        site: str | None = None,
        participant: str = "*",
        event: str = "*",
        form: str = "*",
        include_metadata: bool = False,
        include_audits: bool = False,
        include_notes: bool = False,
        show_archived: bool = False,
        by_participant: bool = False,
        progress: ProgressCallback | None = None,
    ) -> Path:
        """Save a study's data to a file, which appears only when it is whole.

        The other keywords are those of `export_clinical_data`.

        Warning:
            In JSON, the server rewrites any value that looks like a date. Prefer XML.

        Args:
            study: The study's OID.
            path: An .xml or .json file, which is replaced.

        Returns:
            The path.

        Raises:
            InputError: JSON is combined with `by_participant`, or with a filter that the server
                does not take.
            StorageError: The file could not be written.
            RedcapError: The server refused, or no usable reply came.
        """
        options = keywords_among(locals(), ReadOptions)
        kind = Path(path).suffix.lower()[1:]
        if kind not in ENDINGS:
            raise InputError("Clinical data downloads as .xml or .json. Change the extension.")
        read = StudyRead(self._api, self._site_hints, study, options, progress, kind)
        if kind == "json" and read.is_split:
            raise InputError("by_participant joins only XML. Download .xml, or JSON in one go.")
        if kind == "json" and read.wanted.served() != read.wanted:
            raise InputError(
                "The server takes an event only with a participant, and a form only with both. "
                "Give those too, or download .xml, which is filtered here."
            )
        with closing(read):
            async with drafting(Path(path)) as draft:
                await save(read, draft)
        return Path(path)

    def _stream(
        self, study: str, options: ReadOptions, progress: ProgressCallback | None, kind: type[Found]
    ) -> Stream[Found]:
        @asynccontextmanager
        async def opened() -> AsyncIterator[AsyncIterator[list[Found]]]:
            with closing(StudyRead(self._api, self._site_hints, study, options, progress)) as read:
                async with aclosing(parsed(read, kind)) as lists:
                    yield lists

        return Stream(self._api.channel.tasks, opened)


async def parsed(read: StudyRead, kind: type[Found]) -> AsyncGenerator[list[Found], None]:
    """Yield a read's items, or its entries, some at a time."""

    def is_shown(one: OdmItem | OdmEntry) -> bool:
        # The server's showArchived hides neither a deleted row nor a removed participant.
        return read.flags.archived or not (isinstance(one, OdmItem) and one.removed)

    async with aclosing(read.pieces()) as pieces:
        async for piece in pieces:
            rest = read.wanted.beyond(piece.asked)
            async for found in parse_spool(OdmWalker(), piece.file):
                wanted = found if rest == EVERYTHING else filter(rest.narrow, found)
                yield [one for one in wanted if isinstance(one, kind) and is_shown(one)]

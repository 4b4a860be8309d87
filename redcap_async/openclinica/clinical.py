"""Reading clinical data."""

import re
from collections.abc import AsyncGenerator, AsyncIterator, Callable
from contextlib import AbstractAsyncContextManager, aclosing, asynccontextmanager
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import IO, TypedDict, TypeVar

import anyio

from redcap_async.arguments import StrPath, keywords_among, name_of
from redcap_async.bulk.scheduler import in_order
from redcap_async.bulk.streams import Stream
from redcap_async.errors import BadReplyError, InputError, warn
from redcap_async.files.writers.atomic import Draft, drafting
from redcap_async.formats.base import Parser
from redcap_async.formats.odm import subjects as odm_subjects
from redcap_async.formats.odm.items import OdmEntry, OdmItem
from redcap_async.formats.odm.metadata import MetadataParser, OdmMetadata
from redcap_async.formats.odm.walker import OdmWalker
from redcap_async.openclinica.api import Call
from redcap_async.openclinica.filters import Filter
from redcap_async.openclinica.participants import Participants
from redcap_async.transport.reply import Reply
from redcap_async.transport.spooling import parse_spool, spool
from redcap_async.transport.tasks import in_thread

T = TypeVar("T")
Found = TypeVar("Found", bound=OdmItem | OdmEntry | odm_subjects.Subject)

_WHOLE = {"xml": rb"(?:</(?:\w+:)?ODM\s*>|<(?:\w+:)?ODM\b[^<]*/>)\s*\Z", "json": rb"[}\]]\s*\Z"}


class ReadOptions(TypedDict, total=False):
    """The keywords of every read, to pass with `**`. `export_clinical_data` describes them."""

    site: str | None
    participant: str
    event: str
    form: str
    include_metadata: bool
    include_audits: bool
    include_notes: bool
    show_archived: bool
    by_participant: bool


class ClinicalReads(Participants):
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
    ) -> list[OdmItem]:
        """Export a study's values as a list of items.

        Args:
            study: The study's OID.
            site: Only the site with this OID.
            participant: Only this one, by OID or Participant ID. "*" means all.
            event: Only the event with this OID. "*" means all.
            form: Only the form with this OID. "*" means all.
            include_metadata: Ask for the study's design too. Only a download shows it.
            include_audits: Add each item's audit entries to its `entries`.
            include_notes: Add each item's queries and notes to its `entries`.
            show_archived: Also give deleted rows and removed participants, marked `removed`.
            by_participant: Make a request for each participant, for a study too big for one.

        Returns:
            The items, in the study's order.

        Raises:
            RedcapError: The server refused, or no usable reply came.

        Example:
            ```python
            for item in await oc.export_clinical_data(study, form="F_VITALS"):
                print(item.participant_id, item.item, item.value)
            ```
        """
        options = keywords_among(locals(), ReadOptions)
        async with self.stream_clinical_data(study, **options) as items:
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
            options: ReadOptions = {"include_metadata": True}
            await self._fetch(study, options, Filter(), "xml", file, data=False)
            (design,) = [one async for got in parse_spool(MetadataParser(), file) for one in got]
        return design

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
        return self._stream(study, keywords_among(locals(), ReadOptions), OdmItem)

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
        return self._stream(study, keywords_among(locals(), ReadOptions), OdmEntry)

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
            InputError: JSON or metadata is combined with `by_participant`, or with a filter that
                the server does not take.
            StorageError: The file could not be written.
            RedcapError: The server refused, or no usable reply came.
        """
        options = keywords_among(locals(), ReadOptions)
        kind, split = Path(path).suffix.lower()[1:], _is_split(options)
        if kind not in _WHOLE:
            raise InputError("Clinical data downloads as .xml or .json. Change the extension.")
        if split and (kind == "json" or options.get("include_metadata")):
            raise InputError("by_participant joins XML without metadata. Download those in one go.")
        wanted, untouched = _filter_of(options), kind == "json" or options.get("include_metadata")
        if untouched and wanted.served() != wanted:
            raise InputError(
                "The server takes an event only with a participant, and a form only with both. "
                "Give those too, or download .xml without metadata, which is filtered here."
            )
        async with drafting(Path(path)) as draft:
            if split or (not untouched and (wanted.form != "*" or wanted.served() != wanted)):
                await self._join(study, options, draft)
            else:
                await self._fetch(study, options, wanted, kind, draft.file)
        return Path(path)

    def _stream(self, study: str, options: ReadOptions, kind: type[T]) -> Stream[T]:
        def is_shown(one: object) -> bool:
            # The server's showArchived hides neither a deleted row nor a removed participant.
            return not (
                isinstance(one, OdmItem) and one.removed and not options.get("show_archived")
            )

        async def chosen(
            lists: AsyncIterator[list[OdmItem | OdmEntry]],
        ) -> AsyncGenerator[list[T], None]:
            async for found in lists:
                yield [one for one in found if isinstance(one, kind) and is_shown(one)]

        @asynccontextmanager
        async def opened() -> AsyncIterator[AsyncIterator[list[T]]]:
            async with (
                self._parsed(study, options, OdmWalker) as lists,
                aclosing(chosen(lists)) as wanted,
            ):
                yield wanted

        return Stream(self._api.channel.tasks, opened)

    @asynccontextmanager
    async def _parsed(
        self, study: str, options: ReadOptions, parser: Callable[[], Parser[Found]]
    ) -> AsyncIterator[AsyncIterator[list[Found]]]:
        split, wanted = _is_split(options), _filter_of(options)
        parts = [wanted]
        if split:
            listed = await self.list_participants(study, options.get("site"))
            parts = [wanted._replace(participant=one["subjectOid"]) for one in listed]
        files: set[IO[bytes]] = set()

        async def fetch(part: Filter, turn: anyio.Event) -> tuple[IO[bytes], Filter]:
            files.add(file := spool())
            await self._fetch(study, options, asked := part.served(), "xml", file)
            if asked.form != "*" and not await in_thread(_has, file, b"FormData"):
                # The server compares it with the OID of the form's version.
                await self._fetch(study, options, asked := asked._replace(form="*"), "xml", file)
            if asked == Filter() and not await in_thread(_has, file, b"ClinicalData"):
                warn(
                    "The reply has no ClinicalData: there is none, or this user has no role there."
                )
            return file, part.beyond(asked)

        async def parse(
            fetched: AsyncIterator[tuple[IO[bytes], Filter]],
        ) -> AsyncGenerator[list[Found], None]:
            async for file, rest in fetched:
                async for found in parse_spool(parser(), file):
                    yield found if rest == Filter() else list(filter(rest.narrow, found))
                files.remove(file)
                file.close()

        try:
            ahead = self._api.channel.slots.limit + 1
            async with (
                in_order(parts, fetch, ahead=ahead) as fetched,
                aclosing(parse(fetched)) as lists,
            ):
                yield lists
        finally:
            for file in files:
                file.close()

    async def _fetch(
        self,
        study: str,
        options: ReadOptions,
        keys: Filter,
        kind: str,
        file: IO[bytes],
        *,
        data: bool = True,
    ) -> None:
        async def read(reply: Reply) -> None:
            await reply.save(file)
            if not re.search(_WHOLE[kind], reply.tail):
                raise BadReplyError("The server's reply is cut short. Try by_participant=True.")

        call = Call(
            "clinical data",
            "GET",
            ["clinicaldata", options.get("site") or study, *keys],
            idempotent=True,
            # All are sent, since servers differ in their defaults.
            query={
                "includeMetadata": bool(options.get("include_metadata")),
                "includeAudits": bool(options.get("include_audits")),
                "includeDNs": bool(options.get("include_notes")),
                "showArchived": bool(options.get("show_archived")),
                **({} if data else {"clinicaldata": False}),
            },
            accept=f"application/{kind}",
            bulk=bool(options.get("by_participant")),
        )
        await self._api.send(call, read)

    async def _join(self, study: str, options: ReadOptions, draft: Draft) -> None:
        created, current = datetime.now().isoformat(timespec="seconds"), None

        def write(subjects: list[odm_subjects.Subject]) -> None:
            nonlocal current
            for subject in subjects:
                if current is None:
                    draft.file.write(
                        odm_subjects.document_start(subject.study, subject.namespaces, created)
                    )
                elif subject.study != current:
                    opening = odm_subjects.clinical_data_tag(subject.study)
                    draft.file.write(odm_subjects.as_ascii(f"</ClinicalData>\n{opening}\n"))
                current = subject.study
                draft.file.write(odm_subjects.subject_bytes(subject.element))

        async with self._parsed(study, options, odm_subjects.SubjectParser) as lists:
            async for subjects in lists:
                await draft.run(partial(write, subjects))
        start = odm_subjects.document_start(study, {}, created) if current is None else b""
        await draft.run(partial(draft.file.write, start + odm_subjects.DOCUMENT_END))


def _filter_of(options: ReadOptions) -> Filter:
    return Filter(*(name_of(options.get(name, "*"), name) for name in Filter._fields))


def _has(file: IO[bytes], word: bytes) -> bool:
    file.seek(0)
    text = b""
    while word not in text and (block := file.read(2**16)):
        text = text[-len(word) :] + block
    return word in text


def _is_split(options: ReadOptions) -> bool:
    return bool(options.get("by_participant")) and options.get("participant", "*") == "*"

"""One read of clinical data: in one reply if it can be, else by site, else by participant."""

from collections.abc import AsyncGenerator, Iterable
from contextlib import aclosing
from dataclasses import replace
from typing import IO

import anyio
from typing_extensions import TypedDict

from redcap_async.arguments import name_of
from redcap_async.bulk.progress import Meter
from redcap_async.bulk.scheduler import in_order
from redcap_async.errors import (
    ExportIncompleteError,
    InputError,
    OpenClinicaError,
    RedcapError,
    some,
    warn,
)
from redcap_async.openclinica.api import Api
from redcap_async.openclinica.design import Design, read_design
from redcap_async.openclinica.odm_requests import Flags
from redcap_async.openclinica.participants import Participant
from redcap_async.openclinica.reading.fetcher import Fetcher, Piece
from redcap_async.openclinica.reading.filters import Filter
from redcap_async.openclinica.reading.names import Names
from redcap_async.openclinica.reading.roster import Roster, SiteHints, names_of
from redcap_async.reports import ExportReport, ProgressCallback

Pieces = AsyncGenerator[Piece, None]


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


class StudyRead:
    """Owns one call's design, which it reads at most once, and the account of who has arrived.

    No participant is given twice. A split read ends without an error only if everyone who is
    listed was given, and a read that brings nothing says why.
    """

    def __init__(
        self,
        api: Api,
        hints: SiteHints,
        study: str,
        options: ReadOptions,
        progress: ProgressCallback | None = None,
        kind: str = "xml",
    ) -> None:
        self.wanted = Filter(*(name_of(options.get(name, "*"), name) for name in Filter._fields))
        self.flags = Flags(
            metadata=bool(options.get("include_metadata")),
            audits=bool(options.get("include_audits")),
            notes=bool(options.get("include_notes")),
            archived=bool(options.get("show_archived")),
            kind=kind,
        )
        self.oid = name_of(options.get("site") or study, "study")
        self.is_split = bool(options.get("by_participant")) and self.wanted.participant == "*"
        self._study = name_of(study, "study")
        self._hints = hints
        self._shows_progress = progress is not None
        self._meter = Meter(progress)
        self._api = replace(api, on_resend=self._meter.retried)
        self._fetcher = Fetcher(self._api, self.flags)
        self._design: tuple[Design, IO[bytes]] | None = None
        self._arrived: set[str] = set()

    def close(self) -> None:
        self._fetcher.close()

    async def design(self) -> tuple[Design, IO[bytes]]:
        """Return the design, and the document that it was read from."""
        if not self._design:
            file = self._fetcher.new_file()
            design = await read_design(self._api, self.oid, file, archived=self.flags.archived)
            self._design = design, file
        return self._design

    async def pieces(self) -> Pieces:
        """Yield the replies in the study's order. Each lasts until the next is asked for."""
        is_one = self.wanted.participant != "*"
        names = Names(self.wanted)
        if self.wanted.event != "*" or self.wanted.form != "*":
            design, _ = await self.design()
            names.check(design, per_participant=is_one or self.is_split)
        async with aclosing(self._one() if is_one else self._all()) as pieces:
            async for piece in pieces:
                await names.look_at(piece)
                yield piece
                self._fetcher.discard(piece.file)
        names.settle()

    async def _roster(self) -> Roster:
        design, _ = await self.design()
        return Roster(self._api, design, self._study, self._hints)

    async def _one(self) -> Pieces:
        roster, name = await self._roster(), self.wanted.participant
        site = (await roster.sites_of({name})).get(name)
        piece = await self._fetcher.one(site or self.oid, self.wanted, is_all=True)
        has_events = await piece.has("StudyEventData")
        if roster.site or not has_events:
            listed = await _listed_if_allowed(roster)
            is_listed = any(name in names_of(person) for person in listed or ())
            if listed is not None and not is_listed and has_events:
                raise InputError("That participant is not at that site. Leave out the site.")
            if listed is not None and not is_listed:
                warn("No participant there has that OID or ID, so there is no data. Check it.")
            elif not await piece.has("SubjectData"):
                await self._explain(piece, is_owed=is_listed if listed is not None else None)
        self._count(1, total=1)
        yield piece

    async def _all(self) -> Pieces:
        piece = None if self.is_split else await self._fetcher.everyone(self.oid, is_all=True)
        if piece is None:
            async with aclosing(self._in_parts()) as pieces:
                async for part in pieces:
                    yield part
            return
        # What JSON holds below its top level is not documented.
        if not await piece.has("SubjectData" if self.flags.kind == "xml" else "ClinicalData"):
            listed = await _listed_if_allowed(await self._roster())
            await self._explain(piece, is_owed=None if listed is None else bool(self._owed(listed)))
        if self._shows_progress:
            count = len(await piece.subjects())
            self._count(count, total=count)
        yield piece

    async def _explain(self, piece: Piece, *, is_owed: bool | None) -> None:
        """Say why a reply has nobody. `is_owed` is whether the list has someone, if it is known."""
        if is_owed:
            raise _no_role()
        if not await piece.has("ClinicalData"):
            why = "there is none, or this user has no role there"
            warn(
                f"The reply has no ClinicalData: {why if is_owed is None else 'nobody is listed'}."
            )

    async def _in_parts(self) -> Pieces:
        roster = await self._roster()
        listed = await roster.everyone()
        if not listed:
            warn("There is no ClinicalData to read: nobody is listed.")
        oids = list(dict.fromkeys(person["subjectOid"] for person in listed))
        self._count(0, total=len(oids))
        homes = await roster.sites_of(set(oids))
        sites = [] if self.is_split else roster.other_sites
        async with aclosing(self._by_site(sites, oids, homes)) as pieces:
            async for piece in pieces:
                yield piece
        if self._owed(listed):
            self._settle(listed, await roster.everyone())

    async def _by_site(self, sites: list[str], oids: list[str], homes: dict[str, str]) -> Pieces:
        """Whoever does not come with their site is fetched alone, before the next site."""
        members: dict[str | None, list[str]] = {site: [] for site in (*sites, None)}
        for oid in oids:
            members[homes.get(oid) if sites else None].append(oid)

        async def fetch(site: str | None, _: anyio.Event) -> tuple[list[str], Piece | None]:
            piece = await self._fetcher.everyone(site, is_all=False) if site else None
            return members[site], piece

        async with in_order(members, fetch, ahead=self._api.channel.slots.limit) as fetched:
            async for own, piece in fetched:
                if piece and await self._takes(piece):
                    yield piece
                rest = [oid for oid in own if oid not in self._arrived]
                async with aclosing(self._by_participant(rest, homes)) as pieces:
                    async for part in pieces:
                        yield part

    async def _by_participant(self, oids: Iterable[str], homes: dict[str, str]) -> Pieces:
        async def fetch(oid: str, _: anyio.Event) -> Piece:
            wanted = self.wanted._replace(participant=oid)
            return await self._fetcher.one(homes.get(oid, self.oid), wanted, is_all=False)

        async with in_order(oids, fetch, ahead=self._api.channel.slots.limit + 1) as fetched:
            async for piece in fetched:
                if await self._takes(piece):
                    yield piece

    async def _takes(self, piece: Piece) -> bool:
        """Enter a reply in the account, unless it repeats someone, as after a change of site."""
        subjects = await piece.subjects()
        if not self._arrived.isdisjoint(subjects):
            self._fetcher.discard(piece.file)
            return False
        self._arrived |= subjects
        self._count(len(self._arrived), total=max(self._meter.total or 0, len(self._arrived)))
        return True

    def _owed(self, listed: list[Participant]) -> list[str]:
        return [
            person["subjectOid"]
            for person in listed
            if person["subjectOid"] not in self._arrived
            and (self.flags.archived or (person.get("status") or "").lower() != "removed")
        ]

    def _settle(self, before: list[Participant], now: list[Participant]) -> None:
        """Someone who has left the list during the read is not missing."""
        still_owed = set(self._owed(now))
        missing = [oid for oid in self._owed(before) if oid in still_owed]
        if missing and not self._arrived:
            raise _no_role()
        if missing:
            raise ExportIncompleteError(
                f"The server lists {len(missing):,} participant(s) whom it does not send "
                f"({some(missing)}). Check this user's role at their site.",
                report=ExportReport(missing=missing),
            )

    def _count(self, done: int, *, total: int) -> None:
        self._meter.done, self._meter.total = done, total
        self._meter.show()


async def _listed_if_allowed(roster: Roster) -> list[Participant] | None:
    """The reply in hand is whole, so a list that cannot be had does not fail the read."""
    try:
        return await roster.everyone()
    except RedcapError:
        return None


def _no_role() -> OpenClinicaError:
    return OpenClinicaError(
        "The server lists participants but sends no ClinicalData, as it does to a user with no "
        "role in that study or site. Ask for one or, if your role is at a site, read that site.",
        status=200,
        code="noClinicalData",
        params={},
    )

"""Who is in a study, and at which site."""

import anyio

from redcap_async.bulk.scheduler import in_order
from redcap_async.errors import OpenClinicaError, warn
from redcap_async.openclinica.api import Api
from redcap_async.openclinica.design import Design
from redcap_async.openclinica.participants import Participant, participants_of

# From a study, and a participant's OID or ID, to the site that last listed them.
SiteHints = dict[tuple[str, str], str]


class Roster:
    """Owns one read's knowledge of sites. Only a site's own list says who is there.

    The server puts one participant under whichever OID was asked for. So they are asked for under
    their own site's, and every reply is then labelled truly.
    """

    def __init__(self, api: Api, design: Design, study: str, hints: SiteHints) -> None:
        self._api = api
        self._hints = hints
        self._study = design.study if design.is_known else study
        self._refusal = design.refusal
        self.site = None if design.asked == self._study else design.asked
        """The one site that is read, or None for the whole study."""
        self.other_sites = [] if self.site else design.sites
        """The sites into which the read can be split."""

    async def everyone(self) -> list[Participant]:
        return await participants_of(self._api, self._study, self.site)

    async def sites_of(self, names: set[str]) -> dict[str, str]:
        """Find participants by OID or ID. One who is at study level has no entry."""
        hinted = {self._hints.get((self._study, name)) for name in names}
        likely = [site for site in self.other_sites if site in hinted]
        found: dict[str, str] = {}
        for sites in likely, [site for site in self.other_sites if site not in hinted]:
            if len(found) < len(names):
                await self._search(sites, names, found)
        if self._refusal and not self.site and len(found) < len(names):
            warn(
                "This user may not see the study's sites or their lists, so some participants are "
                "given under the study's OID and not their site's. Read one site at a time."
            )
        return found

    async def _search(self, sites: list[str], names: set[str], found: dict[str, str]) -> None:
        async with in_order(sites, self._listed_at, ahead=self._api.channel.slots.limit) as lists:
            async for listed in lists:
                found |= {name: site for name, site in listed.items() if name in names}
                if len(found) == len(names):
                    break

    async def _listed_at(self, site: str, _: anyio.Event) -> dict[str, str]:
        try:
            people = await participants_of(self._api, self._study, site)
        except OpenClinicaError as error:
            self._refusal = error
            return {}
        names = [name for person in people for name in names_of(person)]
        self._hints.update({(self._study, name): site for name in names})
        return dict.fromkeys(names, site)


def names_of(person: Participant) -> tuple[str, str]:
    return person.get("subjectOid", ""), person.get("subjectKey", "")

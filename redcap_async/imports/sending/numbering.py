"""Follows auto-numbering, to tell whether a request that crashed saved anything."""

from collections.abc import Iterable

from redcap_async.errors import RedcapError
from redcap_async.imports.sending import receipts
from redcap_async.session.design_reading import next_record_name
from redcap_async.transport.api import Api


class NextName:
    """The id that auto-numbering gives next. Blank where it cannot be found out."""

    def __init__(self, api: Api) -> None:
        self._api = api
        self._name: str | None = None

    @property
    def known(self) -> str | None:
        return self._name or None

    async def learn(self) -> None:
        if self._name is None:
            self._name = await self._ask()

    def follows(self, new_ids: Iterable[str]) -> None:
        if self._name:
            self._name = receipts.name_after(new_ids)

    def forget(self) -> None:
        self._name = None

    async def is_unchanged(self) -> bool:
        return bool(self._name) and await self._ask() == self._name

    async def _ask(self) -> str:
        try:
            return await next_record_name(self._api)
        except RedcapError:
            return ""

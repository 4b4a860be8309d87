"""What the endpoints share: the session's `SessionApi`, and how lists are imported and deleted."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import orjson

from redcap_async.arguments import Names, names_of, optional_names
from redcap_async.endpoints.keyword_hints import with_hints
from redcap_async.errors import DeleteIncompleteError, InputError, OutcomeUnknownError, RedcapError
from redcap_async.session.api import SessionApi
from redcap_async.transport.api import reading, writing
from redcap_async.transport.body import MAX_ARRAY_ITEMS
from redcap_async.values.spelling import to_text

Items = Iterable[Mapping[str, object]]


class Endpoints:
    """The base of each area's methods. All share one `SessionApi`, and explain wrong keywords."""

    _api: SessionApi

    def __init_subclass__(cls) -> None:
        for name, member in list(vars(cls).items()):
            if (
                inspect.isfunction(member)
                and not name.startswith("_")
                and cls.__module__.startswith(__package__)
            ):
                setattr(cls, name, with_hints(member))

    async def _export_by_arm(self, content: str, arms: Names | None) -> list[Any]:
        numbers = optional_names(arms, "arms")
        return [] if numbers == [] else await self._api.rows(reading(content, arms=numbers))

    async def _import(
        self,
        content: str,
        items: Items,
        *,
        is_repeatable: Callable[[Mapping[str, object]], object] = lambda row: True,
        **params: object,
    ) -> int:
        """`is_repeatable` says whether sending a row twice is harmless."""
        rows = rows_of(items)
        if not rows and params.get("override"):
            raise InputError("An empty list with override would erase everything. Use a delete.")
        if not rows:
            return 0
        idempotent = all(map(is_repeatable, rows))
        return await self._api.count(
            writing(content, idempotent=idempotent, format="json", **params, data=as_json(rows))
        )

    async def _delete(self, content: str, key: str, values: Names, **params: object) -> int:
        """Never resent: after a lost reply, a second try would say that there is no such thing."""
        names, count = names_of(values, key), 0
        for start in range(0, len(names), MAX_ARRAY_ITEMS):
            part = names[start : start + MAX_ARRAY_ITEMS]
            call = writing(content, idempotent=False, action="delete", **params, **{key: part})
            try:
                count += await self._api.count(call)
            except RedcapError as error:
                if len(part) == len(names):
                    raise
                unknown = part if isinstance(error, OutcomeUnknownError) else []
                remaining = names[start + len(unknown) :]
                raise DeleteIncompleteError(
                    f"Of {len(names)} {key}, {start} were deleted, {len(unknown)} may have been, "
                    f"and {len(remaining)} were not; this error lists each. {error}",
                    deleted=names[:start],
                    unknown=unknown,
                    remaining=remaining,
                ) from error
        return count


def rows_of(items: Items) -> list[Mapping[str, object]]:
    rows: list[Any] = [items] if isinstance(items, Mapping | str) else list(items)
    if not all(isinstance(row, Mapping) for row in rows):
        raise InputError("Pass a list of dicts, as the matching export returns them.")
    return rows


def as_json(value: object) -> bytes:
    try:
        return orjson.dumps(_plain(value))
    except TypeError as error:
        raise InputError(str(error)) from None


def _plain(value: object) -> object:
    if isinstance(value, Mapping):
        return {name: _plain(item) for name, item in value.items()}
    if isinstance(value, list):
        return [_plain(item) for item in value]
    return int(value) if isinstance(value, int) else to_text(value)

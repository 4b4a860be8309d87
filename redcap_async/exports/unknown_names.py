"""Mistyped fields and events, with the name that was probably meant."""

from collections.abc import Collection, Iterable

from redcap_async.dictionary.suggestions import suggest
from redcap_async.errors import ApiError, InputError
from redcap_async.transport.api import Api, reading


class UnknownNameError(InputError, ApiError):
    """An ApiError too, because that is what REDCap's own answer to such a name gives."""


def check_known(kind: str, names: Iterable[str], known: Collection[str]) -> None:
    for name in names:
        if name not in known:
            message = f"The project has no {kind} {name!r}.{suggest(name, known)}"
            raise UnknownNameError(message, status=400)


async def check_events(api: Api, names: list[str] | None) -> None:
    """Costs a request, so it is asked only after a refusal or an empty answer."""
    if names and (events := await api.rows_if_allowed(reading("event"))):
        check_known("event", names, [event.get("unique_event_name", "") for event in events])

"""Keeps the cookies that a server sets for one token away from another token's requests."""

import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import httpx


@dataclass
class _Use:
    """How many requests one client has in flight, and which of its cookies are the user's."""

    in_flight: int = 0
    own: set[str] = field(default_factory=set)


# By client, since several sessions may share one.
_uses: weakref.WeakKeyDictionary[httpx.AsyncClient, _Use] = weakref.WeakKeyDictionary()


@contextmanager
def only_own_cookies(client: httpx.AsyncClient) -> Iterator[None]:
    """Build and send a request inside this. Cookies that the user put in the jar stay there."""
    use = _uses.setdefault(client, _Use())
    if not use.in_flight:
        use.own = {cookie.name for cookie in client.cookies.jar}
    _clear_others(client, use.own)  # another request's reply may have just set some
    use.in_flight += 1
    try:
        yield
    finally:
        use.in_flight -= 1
        _clear_others(client, use.own)


def _clear_others(client: httpx.AsyncClient, own: set[str]) -> None:
    jar = client.cookies.jar
    for cookie in [cookie for cookie in jar if cookie.name not in own]:
        jar.clear(cookie.domain, cookie.path, cookie.name)

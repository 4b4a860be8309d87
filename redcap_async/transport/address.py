"""Checks on the addresses and tokens that users paste."""

import ipaddress
import os
import re

import httpx

from redcap_async.errors import InputError

_SERVER_ADDRESS = re.compile(
    r"://"
    r"|password="
    r"|^(?:[\w.:-]{2,}|[\w.-]+@[\w.-]+|\[[\da-f:]+\]):\d{1,5}(?:$|[/,?])"  # host:6379
    r"|^(?![a-z]:[/\\])[^/\\@]*:[^@]*@"  # user:password@host
    r"|^[^/\\]*\b(?:host|hostaddr|port|user|dbname|service|server)\s*=",  # libpq's own form
    re.IGNORECASE,
)


def checked_url(url: str, *, allow_http: bool, is_redcap: bool = False) -> httpx.URL:
    # No message repeats the text: it may be a token passed in the wrong place.
    try:
        parsed = httpx.URL(url.strip())
    except (httpx.InvalidURL, AttributeError):
        parsed = httpx.URL()
    if parsed.scheme not in ("http", "https") or not parsed.host:
        raise InputError("The URL is not a web address. It should start with https://.")
    if parsed.port is not None and not 0 < parsed.port < 2**16:
        raise InputError("The URL's port must be from 1 to 65535. Correct it, or leave it out.")
    if is_redcap and parsed.query and (advice := api_advice(parsed)):
        raise InputError(f"The URL is that of a page in the browser, not the API's.{advice}")
    if parsed.userinfo or parsed.query:
        raise InputError(
            "The URL holds a login or a query string, which would reach logs. Remove it; "
            "a proxy's login belongs on http_client."
        )
    if parsed.scheme == "http" and not allow_http and not is_loopback(parsed.host):
        raise InputError(
            "Plain http would send the token and the records unencrypted. "
            "Use https, or pass allow_http=True."
        )
    return parsed.copy_with(fragment=None)


def api_url(url: str, *, allow_http: bool) -> httpx.URL:
    parsed = checked_url(url, allow_http=allow_http, is_redcap=True)
    # Without the slash, the web server redirects and the POST is lost.
    return parsed.copy_with(path=parsed.path + "/") if parsed.path.endswith("/api") else parsed


def api_advice(url: httpx.URL) -> str:
    """A sentence with the API's likely address, or nothing if this may already be it."""
    if re.search(r"/api(?:/|/index\.php)?$", url.path):
        return ""
    root = re.split(r"/(?:redcap_v\d|api/|surveys/|plugins/|[^/]*\.php)", url.path)[0].rstrip("/")
    return f" The API's address is probably {url.scheme}://{url.netloc.decode()}{root}/api/"


def checked_token(token: str | None) -> str:
    if token is None:
        raise InputError("The token is None. If it came from an environment variable, set that.")
    token = token.strip(" \t\r\n\xa0\u200b\ufeff") if isinstance(token, str) else ""
    if not re.fullmatch(r"[!-~]+", token):
        raise InputError("The token is empty or has spaces or stray characters. Copy it again.")
    return token


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.rstrip(".") == "localhost"


def is_address(place: str | os.PathLike[str]) -> bool:
    """Whether a place that may be a file or a server names a server, with or without a scheme."""
    return bool(_SERVER_ADDRESS.search(os.fspath(place).strip()))

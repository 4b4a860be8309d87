"""What the user's environment says about proxies and certificates."""

import functools
import ipaddress
import os
import re
import ssl
from contextlib import suppress
from urllib.request import getproxies, proxy_bypass_environment  # type: ignore[attr-defined]

import httpx

from redcap_async.errors import InputError, MissingExtraError
from redcap_async.transport.address import is_loopback

# Other spellings that resolvers take for loopback.
_LOCAL = re.compile(r".+\.localhost\.?|(?:::ffff:)?127(?:\.\d+){1,3}")
_TLS_SETTINGS = ("SSL_CERT_FILE", "SSL_CERT_DIR", "SSLKEYLOGFILE")


def proxy_for(url: httpx.URL) -> tuple[str, str] | None:
    """The name of the setting, and its value. A proxy has no business seeing loopback traffic."""
    proxies = getproxies()
    is_local = is_loopback(url.host) or _LOCAL.fullmatch(url.host)
    if is_local or _is_exempt(url, proxies.get("no", "")):
        return None
    schemes = (scheme for scheme in (url.scheme, "all") if proxies.get(scheme))
    return next(((f"{scheme.upper()}_PROXY", proxies[scheme]) for scheme in schemes), None)


def through_proxy(
    setting: str, value: str, context: ssl.SSLContext, limits: httpx.Limits
) -> httpx.AsyncHTTPTransport:
    # No message repeats the value, which may hold a password.
    try:
        proxy = httpx.Proxy(value if "://" in value else f"http://{value}")
        if not proxy.url.host or not 0 < (proxy.url.port or 1) < 2**16:
            raise ValueError
        return httpx.AsyncHTTPTransport(verify=context, limits=limits, proxy=proxy)
    except ImportError:
        raise MissingExtraError(
            f"{setting} names a SOCKS proxy, which needs socksio. Install it with: pip install "
            "socksio. Or list the server in NO_PROXY."
        ) from None
    except (ValueError, httpx.InvalidURL):
        raise InputError(
            f"{setting} is not the address of an http, https or socks5 proxy. Correct it, or "
            "list the server in NO_PROXY."
        ) from None


def tls_context(verify: bool | str | ssl.SSLContext) -> ssl.SSLContext:
    if isinstance(verify, ssl.SSLContext):
        return verify
    settings = {name: path for name in _TLS_SETTINGS if (path := os.environ.get(name))}
    paths = [verify] if isinstance(verify, str) else list(settings.values())
    try:
        return _loaded(verify, tuple((path, _changed_at(path)) for path in paths))
    except OSError as error:
        if isinstance(verify, str):
            raise InputError(f"verify must name a file of CA certificates: {error}") from None
        if (log := settings.pop("SSLKEYLOGFILE", None)) and error.filename == log:
            raise InputError(f"SSLKEYLOGFILE cannot be written ({error}). Unset it.") from None
        raise InputError(
            f"{' or '.join(settings) or 'The store of CA certificates'} cannot be used ({error}). "
            "Point it to a file of CA certificates in PEM form, or unset it."
        ) from None


@functools.lru_cache(maxsize=8)
def _loaded(verify: bool | str, files: object) -> ssl.SSLContext:
    """Loading takes tens of milliseconds. `files` makes it load again when one of them changes."""
    if isinstance(verify, bool):
        return httpx.create_ssl_context(verify=verify)
    if os.path.isdir(verify):
        return ssl.create_default_context(capath=verify)
    return ssl.create_default_context(cafile=verify)


def _changed_at(path: str) -> int:
    return os.stat(path).st_mtime_ns if os.path.exists(path) else 0


def _is_exempt(url: httpx.URL, no_proxy: str) -> bool:
    entries = [entry.strip().rpartition("://")[2] for entry in no_proxy.split(",")]
    for entry in entries:
        with suppress(ValueError):
            network = ipaddress.ip_network(entry.strip("[]"), strict=False)
            if ipaddress.ip_address(url.host) in network:
                return True
    names = ",".join(entry.removeprefix("*").partition("/")[0] for entry in entries)
    return "*" in entries or bool(proxy_bypass_environment(url.netloc.decode(), {"no": names}))

"""The keywords that every session takes, for the functions that pass them on."""

import inspect
import os
from collections.abc import Callable
from typing import Any, TypeVar

import httpx
from typing_extensions import TypedDict

from redcap_async.transport.pool import Timeout, Verify
from redcap_async.transport.retry import RetryPolicy

Function = TypeVar("Function", bound=Callable[..., Any])


class SessionOptions(TypedDict, total=False):
    """`AsyncRedcap` describes each."""

    concurrency: int
    requests_per_minute: int | None
    retry: RetryPolicy
    timeout: Timeout
    verify: Verify
    allow_http: bool
    http_client: httpx.AsyncClient | None
    rate_limit_store: str | os.PathLike[str] | None


def with_keywords_of(
    constructor: Callable[..., Any], **defaults: object
) -> Callable[[Function], Function]:
    """Have `help` and notebooks show a constructor's keywords in place of `**options`.

    `defaults` are those that the function changes. Editors read the `Unpack` annotation.
    """

    def show(function: Function) -> Function:
        own = inspect.signature(function)
        kept = [p for p in own.parameters.values() if p.kind is not p.VAR_KEYWORD]
        passed = [
            p.replace(kind=p.KEYWORD_ONLY, default=defaults.get(p.name, p.default))
            for p in inspect.signature(constructor).parameters.values()
            if p.kind is p.KEYWORD_ONLY or p.name in defaults
        ]
        function.__signature__ = own.replace(parameters=[*kept, *passed])  # type: ignore[attr-defined]
        return function

    return show

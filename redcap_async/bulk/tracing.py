"""Makes each public method of a session a span."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar

from redcap_async.bulk.streams import Stream
from redcap_async.transport.telemetry import call_span

T = TypeVar("T", bound=type)


def traced(kind: T) -> T:
    """For a session's class. Its own methods, such as `aclose`, are not calls to the server."""
    for name, method in inspect.getmembers(kind, inspect.isfunction):
        if not name.startswith("_") and name not in vars(kind):
            setattr(kind, name, _with_span(method))
    return kind


def _with_span(method: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(method)
    async def awaited(*args: Any, **keywords: Any) -> Any:
        with call_span(method.__name__):
            return await method(*args, **keywords)

    @functools.wraps(method)
    def streamed(*args: Any, **keywords: Any) -> Any:
        if isinstance(stream := method(*args, **keywords), Stream):
            stream.name = method.__name__
        return stream

    return awaited if inspect.iscoroutinefunction(method) else streamed

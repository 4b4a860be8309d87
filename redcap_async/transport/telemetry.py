"""Spans and metrics, where the application uses OpenTelemetry.

They carry names of ours and counts. An error is given by its type alone, because its text may
quote a record.
"""

import functools
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from inspect import signature
from typing import Any

import httpx

from redcap_async.transport.verdict import History

_NAME = "redcap_async"
# The default buckets suit milliseconds. Versions before 1.30 take no advice on them.
_BUCKETS = "explicit_bucket_boundaries_advisory"
_SECONDS = [0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60]


class _Instruments:
    """The process's tracer and metrics."""

    def __init__(self) -> None:
        from opentelemetry import context, metrics, trace

        self.context, self.trace = context, trace
        self.tracer, meter = trace.get_tracer(_NAME), metrics.get_meter(_NAME)
        self.requests = meter.create_counter("redcap.requests", "{request}", "Requests sent.")
        self.retries = meter.create_counter("redcap.retries", "{request}", "Requests sent again.")
        self.records = meter.create_counter("redcap.records", "{record}", "Records moved.")
        takes_advice = _BUCKETS in signature(meter.create_histogram).parameters
        advice: dict[str, Any] = {_BUCKETS: _SECONDS} if takes_advice else {}
        self.waiting = meter.create_histogram(
            "redcap.waiting",
            "s",
            "Time that a request waited for a slot and the rate limit.",
            **advice,
        )


def instruments() -> _Instruments | None:
    """Nothing listens until the application has imported OpenTelemetry, which is slow to load."""
    return _loaded() if "opentelemetry" in sys.modules else None


@functools.cache
def _loaded() -> _Instruments | None:
    try:
        return _Instruments()
    except ImportError:
        return None


@contextmanager
def call_span(name: str) -> Iterator[None]:
    if not (otel := instruments()):
        yield
        return
    with otel.tracer.start_as_current_span(
        name, record_exception=False, set_status_on_exception=False
    ) as span:
        try:
            yield
        except Exception as error:
            _fail(span, error)
            raise


def current_call() -> object:
    """For a request that another task will send."""
    return otel.context.get_current() if (otel := instruments()) else None


class AttemptSpan:
    """The spans of one attempt, of which there is one for each call that it serves."""

    def __init__(self, spans: Sequence[Any] = ()) -> None:
        self.spans = spans
        self.outcome: dict[str, str] = {}
        """What the count of requests says of how it ended."""

    def fail(self, error: BaseException) -> None:
        self.outcome = {"error.type": type(error).__name__}
        for span in self.spans:
            _fail(span, error)
            if status := getattr(error, "status", None):
                span.set_attribute("http.response.status_code", status)


@contextmanager
def attempt_span(
    method: str, url: httpx.URL, calls: Sequence[Any], history: History, waited: float
) -> Iterator[AttemptSpan]:
    """A request that serves several calls is a child of each. With none, of the current one."""
    if not (otel := instruments()):
        yield AttemptSpan()
        return
    about = {"redcap.method": method}
    own: dict[str, Any] = about | {
        "server.address": url.host,
        "server.port": url.port or (443 if url.scheme == "https" else 80),
        "redcap.attempt": len(history.causes) + 1,
        "redcap.calls": len(calls) or 1,
    }
    otel.waiting.record(waited, about)
    if history.causes:
        cause = {"redcap.retry.cause": history.causes[-1].name.lower()}
        own |= cause
        otel.retries.add(1, about | cause)
    kind = otel.trace.SpanKind.CLIENT
    attempt = AttemptSpan([otel.tracer.start_span(method, c, kind, own) for c in calls or [None]])
    try:
        yield attempt
    except Exception as error:
        attempt.fail(error)
        raise
    finally:
        otel.requests.add(1, about | attempt.outcome)
        for span in attempt.spans:
            span.end()


def _fail(span: Any, error: BaseException) -> None:
    from opentelemetry.trace import StatusCode

    span.set_attribute("error.type", type(error).__name__)
    span.set_status(StatusCode.ERROR)


def count_records(direction: str, records: int, rows: int) -> None:
    if otel := instruments():
        otel.records.add(records, {"redcap.direction": direction})
        otel.trace.get_current_span().set_attributes(
            {"redcap.records": records, "redcap.rows": rows}
        )

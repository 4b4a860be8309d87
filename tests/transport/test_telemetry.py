import asyncio
from importlib.metadata import version

import httpx
import pytest
from opentelemetry.sdk.metrics import MeterProvider
from opentelemetry.sdk.metrics.export import InMemoryMetricReader
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import SimpleSpanProcessor
from opentelemetry.sdk.trace.export.in_memory_span_exporter import InMemorySpanExporter
from packaging.version import Version

import redcap_async as ra
from redcap_async.transport import telemetry
from tests.support import BASELINE, is_import, people, tapped


@pytest.fixture
def otel(monkeypatch):
    spans, metrics, tracing = InMemorySpanExporter(), InMemoryMetricReader(), TracerProvider()
    tracing.add_span_processor(SimpleSpanProcessor(spans))
    monkeypatch.setattr("opentelemetry.trace.get_tracer", tracing.get_tracer)
    monkeypatch.setattr("opentelemetry.metrics.get_meter", MeterProvider([metrics]).get_meter)
    telemetry._loaded.cache_clear()
    yield spans, metrics
    telemetry._loaded.cache_clear()


def children(spans, name):
    spans = spans.get_finished_spans()
    return [
        [span for span in spans if span.parent and span.parent.span_id == call.context.span_id]
        for call in spans
        if call.name == name
    ]


async def test_a_call_is_a_span_with_a_child_for_each_attempt(sandbox, token, otel):
    failures = [httpx.Response(503)]

    async def once(form, send):
        return failures.pop() if failures and is_import(form) else None

    await tapped(sandbox, token, once)[0].import_records(people(3))
    first, second = (s for s in children(otel[0], "import_records")[0] if s.name == "record import")
    assert first.attributes["http.response.status_code"] == 503
    assert first.attributes["server.address"] == sandbox._host
    assert (second.attributes["redcap.attempt"], second.attributes["redcap.retry.cause"]) == (
        2,
        "outage",
    )
    assert otel[0].get_finished_spans()[-1].attributes["redcap.records"] == 3
    metrics = otel[1].get_metrics_data().resource_metrics[0].scope_metrics[0].metrics
    totals = {
        m.name: sum(getattr(p, "value", 0) or p.count for p in m.data.data_points) for m in metrics
    }
    requests = sandbox.traffic.requests + 1
    assert totals == {
        "redcap.requests": requests,
        "redcap.waiting": requests,
        "redcap.retries": 1,
        "redcap.records": 3,
    }


async def test_a_merged_request_is_a_child_of_each_call_and_a_stream_is_a_span(
    sandbox, token, otel
):
    redcap = sandbox.connect(token, concurrency=1)
    await redcap.import_records(people(3))
    async with redcap.stream_records() as rows:
        assert len([row async for row in rows]) == 3
    await asyncio.gather(*(redcap.export_records(records=n) for n in (1, 2, 3)))
    shared = [
        [s.attributes["redcap.calls"] for s in own] for own in children(otel[0], "export_records")
    ]
    assert shared == [[3]] * 3
    assert "record export" in [span.name for span in children(otel[0], "stream_records")[0]]


async def test_no_token_id_value_or_error_text(redcap, token, otel):
    row = {"study_id": "secret-id", **BASELINE, "pulse": "secret-value"}
    for call in (
        redcap.import_records([row], validate=False),
        redcap.rename_record("secret-id", "x"),
    ):
        with pytest.raises(ra.RedcapError):
            await call
    text = "".join(span.to_json() for span in otel[0].get_finished_spans())
    text += otel[1].get_metrics_data().to_json()
    assert "ImportIncompleteError" in text
    assert not [word for word in ("secret", token, "does not exist") if word in text]


@pytest.mark.skipif(
    Version(version("opentelemetry-api")) < Version("1.30"),
    reason="OpenTelemetry takes advice on buckets from 1.30.",
)
async def test_the_buckets_of_waiting_suit_seconds(redcap, otel):
    await redcap.export_version()
    metrics = otel[1].get_metrics_data().resource_metrics[0].scope_metrics[0].metrics
    waiting = next(m for m in metrics if m.name == "redcap.waiting").data.data_points[0]
    assert (waiting.explicit_bounds[0], waiting.explicit_bounds[-1]) == (0.005, 60)

from datetime import timedelta

from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import SimpleSpanProcessor
from opentelemetry.sdk.trace.export.in_memory_span_exporter import InMemorySpanExporter

from coinslot.chassis.telemetry import tracing
from tests.clock import eventually


async def test_periodic_work_is_marked_and_starts_its_own_trace(stack, monkeypatch):
    exporter, provider = InMemorySpanExporter(), TracerProvider()
    provider.add_span_processor(SimpleSpanProcessor(exporter))
    monkeypatch.setattr(tracing, "_tracer", provider.get_tracer("tests"))
    monkeypatch.setattr(tracing, "_routine_share", 1)

    async def sweep():
        pass

    def swept():
        stack.clock.advance(1)
        return [span for span in exporter.get_finished_spans() if span.name == "periodic.sweep"]

    stack.hosts["auth"].background.every(timedelta(seconds=1), "sweep", sweep)
    span, *_ = await eventually(swept)
    assert (span.attributes["periodic"], span.parent) == (True, None)

"""OpenTelemetry traces. Nothing is recorded until the standard variables name a collector."""

import os
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress

from opentelemetry import propagate, trace
from opentelemetry.trace import Span, SpanKind, StatusCode

from coinslot.chassis.errors import SetupError

_UNTRACED = nullcontext(trace.INVALID_SPAN)
_tracer: trace.Tracer | None = None


def collector() -> tuple[str, str] | None:
    """The OTLP protocol and the address that traces go to."""
    env = os.environ
    if env.get("OTEL_SDK_DISABLED", "").lower() == "true":
        return None
    if env.get("OTEL_TRACES_EXPORTER") == "none":
        return None
    protocol = (
        env.get("OTEL_EXPORTER_OTLP_TRACES_PROTOCOL")
        or env.get("OTEL_EXPORTER_OTLP_PROTOCOL")
        or "grpc"
    )
    if protocol not in ("grpc", "http/protobuf"):
        raise SetupError("OTEL_EXPORTER_OTLP_PROTOCOL must be grpc or http/protobuf.")
    if endpoint := env.get("OTEL_EXPORTER_OTLP_TRACES_ENDPOINT"):
        return protocol, endpoint
    if endpoint := env.get("OTEL_EXPORTER_OTLP_ENDPOINT"):
        return protocol, endpoint if protocol == "grpc" else f"{endpoint.rstrip('/')}/v1/traces"
    return None


def sampled_share() -> float:
    """The share of new traces that the standard sampler variables ask for."""
    sampler = os.environ.get("OTEL_TRACES_SAMPLER", "")
    if not sampler.endswith("traceidratio"):
        return 0 if sampler.endswith("always_off") else 1
    with suppress(ValueError):
        if 0 <= (share := float(os.environ.get("OTEL_TRACES_SAMPLER_ARG") or 1)) <= 1:
            return share
    raise SetupError("OTEL_TRACES_SAMPLER_ARG must be a number from 0 to 1.")


def configure(service: str) -> None:
    global _tracer
    target = collector()
    if target is None:
        return
    # Imported here, because a process that exports nothing starts faster without them.
    from opentelemetry.exporter.otlp.proto.grpc import trace_exporter as over_grpc
    from opentelemetry.exporter.otlp.proto.http import trace_exporter as over_http
    from opentelemetry.sdk.resources import Resource
    from opentelemetry.sdk.trace import TracerProvider
    from opentelemetry.sdk.trace.export import BatchSpanProcessor

    exporter = over_grpc.OTLPSpanExporter() if target[0] == "grpc" else over_http.OTLPSpanExporter()
    name = os.environ.get("OTEL_SERVICE_NAME", service)
    provider = TracerProvider(resource=Resource.create({"service.name": name}))
    provider.add_span_processor(BatchSpanProcessor(exporter))
    _tracer = provider.get_tracer("coinslot")


def span(
    name: str,
    kind: SpanKind = SpanKind.INTERNAL,
    *,
    parent: Mapping[str, object] | None = None,
    attributes: Mapping[str, str | int | bool] | None = None,
) -> AbstractContextManager[Span]:
    """A span under the current one, or under the context that the `parent` headers carry."""
    if _tracer is None:
        return _UNTRACED
    return _recorded(_tracer, name, kind, parent, attributes)


def client_span(name: str, attributes: Mapping[str, str]) -> AbstractContextManager[Span]:
    """A span for an outgoing call. It never starts a trace, so idle polling leaves none."""
    if _tracer is None or not trace.get_current_span().is_recording():
        return _UNTRACED
    return _recorded(_tracer, name, SpanKind.CLIENT, None, attributes)


@contextmanager
def _recorded(
    tracer: trace.Tracer,
    name: str,
    kind: SpanKind,
    parent: Mapping[str, object] | None,
    attributes: Mapping[str, str | int | bool] | None,
) -> Iterator[Span]:
    context = None if parent is None else propagate.extract(parent)
    # An exception's text can quote anything, so only its type is recorded.
    with tracer.start_as_current_span(
        name, context, kind, attributes, record_exception=False, set_status_on_exception=False
    ) as current:
        try:
            yield current
        except Exception as error:
            current.set_status(StatusCode.ERROR, type(error).__name__)
            raise


def headers() -> dict[str, str]:
    """The current trace context, for gRPC metadata and NATS headers."""
    carrier: dict[str, str] = {}
    if _tracer is not None:
        propagate.inject(carrier)
    return carrier

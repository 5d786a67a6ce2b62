"""OpenTelemetry traces. Nothing is recorded until the standard variables name a collector.

Unless `OTEL_TRACES_SAMPLER` says otherwise, every write is traced, and a share of what repeats all
day: reads and periodic work. A call that fails always leaves a span.
"""

import os
import random
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from contextvars import ContextVar

from opentelemetry import propagate, trace
from opentelemetry.trace import Span, SpanKind, StatusCode

from coinslot.chassis.errors import Error, SetupError

Attributes = Mapping[str, str | int | bool]

DEFAULT_ROUTINE_SHARE = 0.02

# Of the call or the job under way.
support_id: ContextVar[str] = ContextVar("support_id", default="")

_UNTRACED = nullcontext(trace.INVALID_SPAN)
_NOT_SAMPLED = "-00"
_tracer: trace.Tracer | None = None
_routine_share = DEFAULT_ROUTINE_SHARE
# The `traceparent` of a trace that is not recorded. The SDK would carry it too, but at a cost
# that shows in the throughput of a read.
_unsampled: ContextVar[str] = ContextVar("unsampled", default="")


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


def sampled_share(*, routine: bool) -> float:
    """The share of new traces to record."""
    sampler = os.environ.get("OTEL_TRACES_SAMPLER", "").strip().lower()
    if not sampler:
        return DEFAULT_ROUTINE_SHARE if routine else 1
    if not sampler.endswith("traceidratio"):
        return 0 if sampler.endswith("always_off") else 1
    with suppress(ValueError):
        if 0 <= (share := float(os.environ.get("OTEL_TRACES_SAMPLER_ARG") or 1)) <= 1:
            return share
    raise SetupError("OTEL_TRACES_SAMPLER_ARG must be a number from 0 to 1.")


def configure(service: str) -> None:
    global _tracer, _routine_share
    target = collector()
    if target is None:
        return
    # Imported here, because a process that exports nothing starts faster without them.
    from opentelemetry.exporter.otlp.proto.grpc import trace_exporter as over_grpc
    from opentelemetry.exporter.otlp.proto.http import trace_exporter as over_http
    from opentelemetry.sdk.resources import Resource
    from opentelemetry.sdk.trace import TracerProvider
    from opentelemetry.sdk.trace.export import BatchSpanProcessor

    # A short time-out, so that a collector that is down doesn't hold up a stopping process.
    timeout = float(os.environ.get("OTEL_EXPORTER_OTLP_TIMEOUT") or 2)
    kind = over_grpc.OTLPSpanExporter if target[0] == "grpc" else over_http.OTLPSpanExporter
    name = os.environ.get("OTEL_SERVICE_NAME", service)
    provider = TracerProvider(resource=Resource.create({"service.name": name}))
    provider.add_span_processor(BatchSpanProcessor(kind(timeout=timeout)))
    _tracer = provider.get_tracer("coinslot")
    # A sampler that is named in the environment is the SDK's to apply.
    _routine_share = 1 if os.environ.get("OTEL_TRACES_SAMPLER") else DEFAULT_ROUTINE_SHARE


def span(
    name: str,
    kind: SpanKind = SpanKind.INTERNAL,
    *,
    parent: Mapping[str, object] | None = None,
    attributes: Attributes | None = None,
) -> AbstractContextManager[Span]:
    """A span under the current one, or under the context that the `parent` headers carry."""
    if _tracer is None:
        return _UNTRACED
    traceparent = _unsampled.get() if parent is None else str(parent.get("traceparent", ""))
    if traceparent.endswith(_NOT_SAMPLED):
        return _PassedOn(traceparent)
    return _recorded(_tracer, name, kind, parent, attributes)


def periodic_span(name: str, attributes: Attributes | None = None) -> AbstractContextManager[Span]:
    """The root of work that the clock started, and not a request."""
    if _tracer is not None and random.random() >= _routine_share:  # noqa: S311
        ids = f"{random.getrandbits(128):032x}-{random.getrandbits(64):016x}"
        return _PassedOn(f"00-{ids}{_NOT_SAMPLED}")
    return span(name, parent={}, attributes={"periodic": True, **(attributes or {})})


def client_span(name: str, attributes: Attributes) -> AbstractContextManager[Span]:
    """A span for an outgoing call. It never starts a trace, so idle polling leaves none."""
    if _tracer is None or _unsampled.get() or not trace.get_current_span().is_recording():
        return _UNTRACED
    if name.startswith("ext."):
        attributes = {"correlation_id": support_id.get() or trace_id(), **attributes}
    return _recorded(_tracer, name, SpanKind.CLIENT, None, attributes)


def failure_span(name: str, attributes: Attributes) -> AbstractContextManager[Span]:
    """The current span; or, in a trace that is not recorded, one that is."""
    if _tracer is None or not (traceparent := _unsampled.get()):
        return nullcontext(trace.get_current_span())
    sampled = {"traceparent": f"{traceparent.removesuffix(_NOT_SAMPLED)}-01"}
    return _recorded(_tracer, name, SpanKind.SERVER, sampled, attributes)


class _PassedOn:
    """A class, because nearly every read enters one, and a generator costs several times more."""

    def __init__(self, traceparent: str) -> None:
        self._traceparent = traceparent

    def __enter__(self) -> Span:
        self._before = _unsampled.get()
        _unsampled.set(self._traceparent)
        return trace.INVALID_SPAN

    def __exit__(self, *_: object) -> None:
        _unsampled.set(self._before)


@contextmanager
def _recorded(
    tracer: trace.Tracer,
    name: str,
    kind: SpanKind,
    parent: Mapping[str, object] | None,
    attributes: Attributes | None,
) -> Iterator[Span]:
    context = None if parent is None else propagate.extract(parent)
    # An exception's text can quote anything, so only its type is recorded.
    with (
        _PassedOn(""),
        tracer.start_as_current_span(
            name, context, kind, attributes, record_exception=False, set_status_on_exception=False
        ) as current,
    ):
        if not (attributes and "outcome" in attributes):
            current.set_attribute("outcome", "OK")
        try:
            yield current
        except Exception as error:
            current.set_attribute("outcome", _outcome_of(error))
            current.set_status(StatusCode.ERROR, type(error).__name__)
            raise


def _outcome_of(error: Exception) -> str:
    return error.code if isinstance(error, Error) else type(error).__name__


def headers() -> dict[str, str]:
    """The current trace context, for gRPC metadata and NATS headers."""
    if traceparent := _unsampled.get():
        return {"traceparent": traceparent}
    carrier: dict[str, str] = {}
    if _tracer is not None:
        propagate.inject(carrier)
    return carrier


def is_recorded(carrier: Mapping[str, str]) -> bool:
    return not carrier.get("traceparent", _NOT_SAMPLED).endswith(_NOT_SAMPLED)


def trace_id() -> str:
    """For logs. It is empty outside a trace."""
    return headers().get("traceparent", "")[3:35]

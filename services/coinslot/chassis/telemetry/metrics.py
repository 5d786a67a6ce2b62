"""OpenTelemetry metrics. Code counts through the API, which does nothing until this exports.

Labels are bounded: never an id, and never anything that a client sent.
"""

import asyncio
import os

from opentelemetry import metrics
from opentelemetry.metrics import Counter

from coinslot.chassis.errors import SetupError

meter = metrics.get_meter("coinslot")

_exporting = False
_counters: list[Counter] = []
_calls: list[tuple[str, int, float]] = []
_call_seconds = meter.create_histogram(
    "coinslot.rpc.duration",
    unit="s",
    description="How long calls take, streams left out, by RPC and class of HTTP status.",
    explicit_bucket_boundaries_advisory=(0.005, 0.02, 0.05, 0.1, 0.3, 1, 3, 10, 60),
)
_GATHER_SECONDS = 0.1


def exporting() -> bool:
    return _exporting


def counter(name: str, description: str) -> Counter:
    """A counter that is exported from zero, so that an alert sees its first step."""
    made = meter.create_counter(name, description=description)
    made.add(0)
    _counters.append(made)
    return made


def time_call(rpc: str, status: int, seconds: float) -> None:
    """Calls are recorded in runs: the SDK's path is long, and much cheaper while it is cached."""
    if _exporting:
        if not _calls:
            asyncio.get_running_loop().call_later(_GATHER_SECONDS, _record_calls)
        _calls.append((rpc, status, seconds))


def _record_calls() -> None:
    while _calls:
        rpc, status, seconds = _calls.pop()
        _call_seconds.record(seconds, {"rpc": rpc, "status": f"{status // 100}xx"})


def configure(service: str, listen: str) -> None:
    """Serve Prometheus at `listen`, and push over OTLP if `OTEL_METRICS_EXPORTER` asks."""
    global _exporting
    pushing = "otlp" in os.environ.get("OTEL_METRICS_EXPORTER", "").lower()
    if not (listen or pushing):
        return
    # Imported here, because a process that exports nothing starts faster without them.
    from opentelemetry.sdk.metrics import AlwaysOffExemplarFilter, MeterProvider
    from opentelemetry.sdk.metrics.export import MetricReader, PeriodicExportingMetricReader
    from opentelemetry.sdk.resources import Resource

    readers: list[MetricReader] = []
    if listen:
        from opentelemetry.exporter.prometheus import PrometheusMetricReader
        from prometheus_client import start_http_server

        host, _, port = listen.rpartition(":")
        try:
            start_http_server(int(port), host.strip("[]"))
        except (OSError, ValueError, OverflowError):
            raise SetupError(f"COINSLOT_METRICS_LISTEN: can't listen on {listen}.") from None
        readers.append(PrometheusMetricReader())
    if pushing:
        from opentelemetry.exporter.otlp.proto.grpc import metric_exporter as over_grpc
        from opentelemetry.exporter.otlp.proto.http import metric_exporter as over_http

        by_http = os.environ.get("OTEL_EXPORTER_OTLP_PROTOCOL") == "http/protobuf"
        exporter = over_http.OTLPMetricExporter() if by_http else over_grpc.OTLPMetricExporter()
        readers.append(PeriodicExportingMetricReader(exporter))
    resource = Resource.create({"service.name": os.environ.get("OTEL_SERVICE_NAME", service)})
    metrics.set_meter_provider(MeterProvider(readers, resource, AlwaysOffExemplarFilter()))
    for made in _counters:
        made.add(0)
    _exporting = True

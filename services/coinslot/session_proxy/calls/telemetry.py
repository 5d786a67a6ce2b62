"""The proxy's metrics. Their labels come from the catalog, and never from a request."""

from collections.abc import Mapping

from coinslot.chassis.telemetry import metrics
from coinslot.session_proxy.calls.capacity import Capacity
from coinslot.session_proxy.calls.exchanges.interface import Ending

FIRST_BYTE = metrics.meter.create_histogram(
    "coinslot.proxy.first_byte",
    unit="s",
    description="How long a backend takes to begin a 2xx reply.",
    explicit_bucket_boundaries_advisory=(0.05, 0.2, 0.5, 1, 3, 10, 30, 120),
)
_CALLS = metrics.counter(
    "coinslot.proxy.calls", "Admitted calls, by backend and by how they ended."
)
_CHARGED = metrics.meter.create_counter(
    "coinslot.proxy.charged", description="Whole units charged, by backend and model or route."
)
_RUNNING = metrics.meter.create_gauge("coinslot.proxy.running", description="Calls at a backend.")
_QUEUED = metrics.meter.create_gauge("coinslot.proxy.queued", description="Calls awaiting a turn.")


def count(backend: str, offer: str, ending: Ending, cost_milli: int) -> None:
    _CALLS.add(1, {"backend": backend, "ending": ending.value})
    _CHARGED.add(cost_milli / 1000, {"backend": backend, "offer": offer})


def measure(capacities: Mapping[str, Capacity]) -> None:
    for backend, capacity in capacities.items():
        _RUNNING.set(capacity.running, {"backend": backend})
        _QUEUED.set(capacity.queued, {"backend": backend})
        # From zero, so that an alert sees the first failure.
        _CALLS.add(0, {"backend": backend, "ending": Ending.FAILED.value})

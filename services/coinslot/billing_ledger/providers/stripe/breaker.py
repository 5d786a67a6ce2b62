"""A circuit breaker: while Stripe is down, calls fail at once and don't pile up."""

from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta

from coinslot.chassis.clock import Clock
from coinslot.chassis.errors import Transient, Unavailable
from coinslot.chassis.telemetry import metrics

FAILURES_TO_OPEN = 5
OPEN_FOR = timedelta(seconds=15)

_open = metrics.meter.create_gauge(
    "coinslot.stripe.circuit_open", description="1 while calls to Stripe are being held back."
)


class CircuitOpen(Unavailable):
    code = "STRIPE_UNAVAILABLE"
    default_detail = "Payments are unavailable. Try again shortly."


class Breaker:
    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._failures = 0
        self._next_try_at = clock.now()
        _open.set(0)

    @contextmanager
    def guarding(self) -> Iterator[None]:
        if self._failures >= FAILURES_TO_OPEN:
            if self._clock.now() < self._next_try_at:
                raise CircuitOpen
            # This call is the probe, and the others go on failing until it has an answer.
            self._next_try_at = self._clock.now() + OPEN_FOR
        try:
            yield
        except Transient:
            self._failures += 1
            self._next_try_at = self._clock.now() + OPEN_FOR
            raise
        except Exception:
            # Stripe refused the call, so it is up.
            self._failures = 0
            raise
        else:
            self._failures = 0
        finally:
            _open.set(int(self._failures >= FAILURES_TO_OPEN))

"""A call's meter in the ledger: it holds credit while the call runs, and charges once, at the end.

A hold is short and is renewed, so that if this process dies the user soon has it all back.
"""

import asyncio
import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from uuid import UUID, uuid4, uuid5

from coinslot.api.ledger.v1 import ledger_pb2 as pb
from coinslot.api.ledger.v1.ledger_pb2_grpc import LedgerServiceStub
from coinslot.chassis.clock import Clock
from coinslot.chassis.errors import Conflict, Invalid, PaymentRequired, Transient
from coinslot.chassis.telemetry import metrics
from coinslot.chassis.work.background import Background, backoff, logging_failure
from coinslot.session_proxy.calls.errors import CreditHeld, RepeatedCall
from coinslot.session_proxy.readings import Readings

HOLD_SECONDS = 25
RENEW_SECONDS = 8
LINGER_SECONDS = 0.002
MAX_KEY_LENGTH = 255
# How many calls that cost nothing may share one idempotency key.
MAX_TRIES_OF_A_KEY = 20

_MAX_HOLD_MILLI = 10**15
_UNENFORCED = metrics.counter(
    "coinslot.billing.unenforced", "Work let through without the credit for it."
)


@dataclass(eq=False, slots=True)
class Meter:
    user_id: UUID
    unit: str
    reason: str
    # The call is refused with less than the least, and can't cost more than the most.
    least_milli: int
    most_milli: int
    # Whether the call may go beyond the user's credit.
    lenient: bool
    # Once the meter is open, this is the call's id too.
    id: UUID | None = None
    held_milli: int = 0

    @property
    def budget_milli(self) -> int:
        """The most that the call may cost."""
        return self.most_milli if self.lenient else self.held_milli


class Meters:
    def __init__(self, stub: LedgerServiceStub, background: Background, clock: Clock) -> None:
        self._background = background
        self._clock = clock
        self._open: set[Meter] = set()
        self._sequence = itertools.count(1)
        self.readings = Readings("proxy.readings", stub, LINGER_SECONDS)
        # The charges that the ledger has not yet taken.
        self.unsettled: set[asyncio.Task[None]] = set()

    async def open(self, meter: Meter, idempotency_key: str) -> None:
        """Hold as much of the most as the user has, or refuse the call."""
        for call_id in _call_ids(meter, idempotency_key):
            meter.id = call_id
            reading = self._holding(meter)
            reading.opens = True
            reading.least_hold_milli = 0 if meter.lenient else meter.least_milli
            state = await self.readings.record(reading)
            match state.outcome:
                case pb.READING_OUTCOME_RECORDED:
                    return self._opened(meter, state.held_milli)
                case pb.READING_OUTCOME_SHORT:
                    raise PaymentRequired(state.shortfall.detail, **state.shortfall.facts)
                case pb.READING_OUTCOME_HELD_BY_OTHERS:
                    raise CreditHeld
                case pb.READING_OUTCOME_RUNNING_OR_CHARGED:
                    raise RepeatedCall(call_id)
        raise Conflict(f"{MAX_TRIES_OF_A_KEY} calls with this Idempotency-Key failed. Use another.")

    async def close(self, meter: Meter, cost_milli: int, reason: str) -> None:
        """Charge, and release the rest. If the ledger is down, that is done when it is back."""
        self._open.discard(meter)
        reading = _reading(meter)
        reading.final, reading.used_milli, reading.reason = True, cost_milli, reason
        try:
            await self.readings.record(reading)
        except Transient:
            retries = self._background.spawn("settle_call", self._record_eventually(reading))
            self.unsettled.add(retries)
            retries.add_done_callback(self.unsettled.discard)

    async def renew_holds(self) -> None:
        await self._clock.sleep(RENEW_SECONDS)
        await asyncio.gather(*map(self._renew, list(self._open)))

    def _opened(self, meter: Meter, held_milli: int) -> None:
        meter.held_milli = held_milli
        self._open.add(meter)
        if meter.lenient and held_milli < meter.least_milli:
            _UNENFORCED.add(1, {"unit": meter.unit})

    async def _renew(self, meter: Meter) -> None:
        # The hold may grow, which lets a timed call use credit that has arrived since it began.
        state = await self.readings.record(self._holding(meter))
        meter.held_milli = max(meter.held_milli, state.held_milli)

    def _holding(self, meter: Meter) -> pb.Reading:
        reading = _reading(meter)
        reading.hold_milli = min(meter.most_milli, _MAX_HOLD_MILLI)
        reading.hold_seconds, reading.sequence = HOLD_SECONDS, next(self._sequence)
        return reading

    async def _record_eventually(self, reading: pb.Reading) -> None:
        for failures in itertools.count(1):
            await self._clock.sleep(backoff(failures, 0.25, 2.0))
            with logging_failure("settle_call"):
                await self.readings.record(reading)
                return


def _reading(meter: Meter) -> pb.Reading:
    return pb.Reading(
        meter_id=str(meter.id),
        user_id=str(meter.user_id),
        unit=meter.unit,
        reason=meter.reason,
        lenient=meter.lenient,
    )


def _call_ids(meter: Meter, idempotency_key: str) -> Iterator[UUID]:
    """The ids to try. A key always gives the same ones, so the ledger itself notices a repeat.

    A call that ended free uses up its id, and the key's next call takes the following one.
    """
    if len(idempotency_key) > MAX_KEY_LENGTH:
        raise Invalid(f"Idempotency-Key must be at most {MAX_KEY_LENGTH} characters.")
    if not idempotency_key:
        yield uuid4()
        return
    for attempt in range(MAX_TRIES_OF_A_KEY):
        yield uuid5(meter.user_id, f"call {meter.unit} {attempt} {idempotency_key}")

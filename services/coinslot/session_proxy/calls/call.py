"""One call through the proxy: admit it, relay it, and settle it however it ends."""

import asyncio
import logging
from dataclasses import dataclass
from datetime import datetime
from functools import partial

from pydantic_core import to_json

from coinslot.api.entitlement.v1.terms_pb2 import Terms
from coinslot.catalog.backends import MAX_CALL_SECONDS
from coinslot.chassis.clock import Clock
from coinslot.chassis.errors import Error, Transient
from coinslot.chassis.rpc.wire import whole_units
from coinslot.chassis.telemetry import tracing
from coinslot.session_proxy.calls import errors, telemetry
from coinslot.session_proxy.calls.app_reply import AppReply
from coinslot.session_proxy.calls.app_request import AppRequest
from coinslot.session_proxy.calls.backend import BackendClient
from coinslot.session_proxy.calls.exchanges.interface import Ending, Exchange, Json
from coinslot.session_proxy.calls.exchanges.raw import content_type_of
from coinslot.session_proxy.calls.interruption import Interrupt, interruptible
from coinslot.session_proxy.calls.meters import Meter, Meters
from coinslot.session_proxy.calls.statistics import BackendStatistics
from coinslot.session_proxy.calls.terms import UserTerms

log = logging.getLogger(__name__)

_CALL_ID = "coinslot-call-id"
_ENDINGS: dict[type[Error], Ending] = {
    errors.BackendRefused: Ending.REFUSED,
    errors.BackendBusy: Ending.BUSY,
    errors.HungUp: Ending.HUNG_UP,
    errors.OutOfCredit: Ending.OUT_OF_CREDIT,
    errors.OutOfTime: Ending.OUT_OF_TIME,
}


@dataclass
class ProxiedCall:
    """A call runs in its own task, so that an app which hangs up can't cancel the settlement."""

    backend: BackendClient
    request: AppRequest
    reply: AppReply
    user_terms: UserTerms
    meters: Meters
    statistics: BackendStatistics
    clock: Clock
    _sent_at: datetime | None = None
    _first_byte_seconds: float | None = None

    async def run(self) -> None:
        try:
            with self.request, self.backend.capacity.counting(self.request.user_id):
                exchange = await self.backend.kind.plan(self.request)
                if not isinstance(exchange, Exchange):
                    self.reply.end(to_json(exchange))
                    return
                terms, meter = await self._admit(exchange)
                failure = await self._relay(exchange, terms, meter)
                receipt = await self._settle(exchange, meter, failure)
            self._end_reply(exchange, receipt, failure)
        except Exception as error:
            self.reply.fail(error)

    async def _admit(self, exchange: Exchange) -> tuple[Terms, Meter]:
        user_id, unit = self.request.user_id, self.backend.table.unit
        terms = await self.user_terms.of(user_id)
        if self.user_terms.lacks(terms, exchange.requires):
            raise errors.FeatureRequired(exchange.name, exchange.requires)
        reason = f"proxy:{self.backend.name}:{exchange.name}"
        lenient = unit in terms.lenient_units
        meter = Meter(user_id, unit, reason, exchange.least_milli, exchange.most_milli, lenient)
        try:
            await self.meters.open(meter, self.request.headers.get("idempotency-key", "").strip())
        except errors.RepeatedCall as repeat:
            # The SDKs try a 409 again unless they are told not to.
            self.reply.headers |= {_CALL_ID: str(repeat.call_id), "x-should-retry": "false"}
            raise
        self.reply.headers[_CALL_ID] = str(meter.id)
        return terms, meter

    async def _relay(self, exchange: Exchange, terms: Terms, meter: Meter) -> Error | None:
        """Wait for a turn, and make the exchange. Returns what cut it short, if anything did."""
        if self.reply.hung_up:
            return errors.HungUp()
        try:
            async with interruptible(MAX_CALL_SECONDS, errors.OutOfTime) as interrupt:
                self.reply.on_hangup = partial(self._on_hangup, exchange, interrupt)
                async with self.backend.capacity.turn(terms.priority):
                    await self._exchange(exchange, terms, meter, interrupt)
        except Error as error:
            return None if exchange.nearly_over else self.request.failure or error
        except Exception:
            log.exception("relay failed", extra={"backend": self.backend.name})
            return Error()
        return None

    async def _exchange(
        self, exchange: Exchange, terms: Terms, meter: Meter, interrupt: Interrupt
    ) -> None:
        backend, self._sent_at = self.backend, self.clock.now()
        attributes = {"backend": backend.name, "offer": exchange.name, "call_id": str(meter.id)}
        silence_seconds, timer = backend.table.timeout_seconds, None
        if longest := exchange.paid_seconds(meter.most_milli):
            silence_seconds = max(silence_seconds, longest + 1)
            timer = asyncio.create_task(self._end_when_unpaid(exchange, meter, interrupt))
        try:
            with tracing.client_span("ext.backend.call", attributes):
                headers = {
                    "coinslot-user-id": str(meter.user_id),
                    "coinslot-tier": terms.tier,
                    _CALL_ID: str(meter.id),
                }
                request = exchange.request(meter.budget_milli)
                async with backend.send(request, headers, silence_seconds) as response:
                    self._first_byte_seconds = self._seconds()
                    telemetry.FIRST_BYTE.record(self._first_byte_seconds, {"backend": backend.name})
                    await exchange.relay(response, self.reply)
        finally:
            if timer:
                timer.cancel()

    def _on_hangup(self, exchange: Exchange, interrupt: Interrupt) -> None:
        at_work = self._sent_at is not None and self.request.received
        if not (exchange.nearly_over or (at_work and self.backend.table.on_hangup == "finish")):
            interrupt(errors.HungUp())

    async def _end_when_unpaid(
        self, exchange: Exchange, meter: Meter, interrupt: Interrupt
    ) -> None:
        # The budget is read anew each time, because a renewal may have raised it.
        while (left := (exchange.paid_seconds(meter.budget_milli) or 0) - self._seconds()) > 0:
            await self.clock.sleep(left)
        is_short = meter.budget_milli < meter.most_milli
        interrupt(errors.OutOfCredit() if is_short else errors.OutOfTime())

    async def _settle(self, exchange: Exchange, meter: Meter, failure: Error | None) -> Json:
        """Charge the call, and return its receipt."""
        ending = self._ending(failure)
        cost = exchange.cost(ending, self._seconds())
        cost_milli = min(cost.milli, meter.budget_milli)
        note = " (estimated)" if cost.estimated else ""
        note = " (out of credit)" if ending is Ending.OUT_OF_CREDIT else note
        await self.meters.close(meter, cost_milli, meter.reason + note)
        telemetry.count(self.backend.name, exchange.name, ending, cost_milli)
        self.statistics.count(self.backend.name, ending, self._first_byte_seconds)
        if isinstance(failure, Transient):
            log.warning(
                "call failed", extra={"backend": self.backend.name, "cause": failure.detail}
            )
        return {
            "call_id": str(meter.id),
            "cost": whole_units(cost_milli),
            "unit": meter.unit,
            "estimated": cost.estimated,
        }

    def _ending(self, failure: Error | None) -> Ending:
        if failure is None:
            return Ending.COMPLETED
        if failure is self.request.failure:
            # Spoiling its own upload must not get an app, for free, the output that it has had.
            return Ending.HUNG_UP if self.reply.begun else Ending.REFUSED
        return _ENDINGS.get(type(failure), Ending.FAILED)

    def _end_reply(self, exchange: Exchange, receipt: Json, failure: Error | None) -> None:
        reply = self.reply
        if not reply.begun:
            reply.headers |= {
                "coinslot-cost": str(receipt["cost"]),
                "coinslot-unit": receipt["unit"],
            }
        if failure is None:
            reply.end(exchange.last_piece(receipt))
        elif isinstance(failure, errors.BackendRefused) and self.backend.kind.relays_refusals:
            reply.describe(failure.reply.status, content_type_of(failure.reply.headers), {})
            reply.end(failure.reply.body)
        else:
            reply.cut_short(failure, receipt)

    def _seconds(self) -> float:
        """Since the request was sent. Time in the queue is free."""
        return max((self.clock.now() - self._sent_at).total_seconds(), 0) if self._sent_at else 0

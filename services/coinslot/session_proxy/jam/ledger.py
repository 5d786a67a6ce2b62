"""The billing ledger, as sessions use it."""

import asyncio
from uuid import UUID

from coinslot.api.ledger.v1 import ledger_pb2
from coinslot.api.ledger.v1.ledger_pb2_grpc import LedgerServiceStub
from coinslot.catalog import GPU_SECONDS
from coinslot.chassis.errors import Unavailable
from coinslot.session_proxy.jam.rules.credit import Reading, ReadingReply
from coinslot.session_proxy.jam.rules.session import Session
from coinslot.session_proxy.readings import TIMEOUT_SECONDS, Readings


class LedgerClient:
    def __init__(self, stub: LedgerServiceStub) -> None:
        self._stub = stub
        self.readings = Readings("session.readings", stub)

    async def available_milli(self, user_id: UUID) -> int:
        return (await self.balance(user_id)).available_milli

    async def balance(self, user_id: UUID) -> ledger_pb2.Balance:
        request = ledger_pb2.GetBalancesRequest(user_id=str(user_id), unit=GPU_SECONDS)
        reply = await self._stub.GetBalances(request, timeout=TIMEOUT_SECONDS)
        return reply.balances[0]

    async def record(self, session: Session, reading: Reading) -> ReadingReply:
        """Send a reading with the next batch."""
        message = ledger_pb2.Reading(
            meter_id=str(session.id),
            user_id=str(session.user_id),
            unit=GPU_SECONDS,
            used_milli=reading.used_milli,
            hold_milli=reading.hold_milli,
            sequence=reading.sequence,
            final=reading.final,
            lenient=not session.credit.enforced,
            reason="gpu_session",
        )
        try:
            async with asyncio.timeout(TIMEOUT_SECONDS):
                meter = await self.readings.record(message)
        except TimeoutError:
            raise Unavailable("The ledger did not answer a reading in time.") from None
        return ReadingReply(meter.charged_milli, meter.held_milli, meter.available_milli)

"""The billing ledger, as sessions use it."""

import asyncio
from typing import NamedTuple
from uuid import UUID

from coinslot.api.ledger.v1 import ledger_pb2
from coinslot.api.ledger.v1.ledger_pb2_grpc import LedgerServiceStub
from coinslot.chassis import tracing
from coinslot.chassis.catalog import GPU_SECONDS
from coinslot.chassis.errors import Unavailable
from coinslot.session_proxy.session import Reading, Receipt, Session

MAX_BATCH = 1000
# Short, because a session goes on without the ledger, and the next tick tries again.
TIMEOUT_SECONDS = 4


class _Pending(NamedTuple):
    reading: ledger_pb2.Reading
    receipt: asyncio.Future[Receipt]
    trace: dict[str, str]


class Ledger:
    def __init__(self, stub: LedgerServiceStub) -> None:
        self._stub = stub
        self._pending = asyncio.Queue[_Pending](10 * MAX_BATCH)

    async def available_milli(self, user_id: UUID) -> int:
        return (await self.balance(user_id)).available_milli

    async def balance(self, user_id: UUID) -> ledger_pb2.Balance:
        request = ledger_pb2.GetBalancesRequest(user_id=str(user_id), unit=GPU_SECONDS)
        reply = await self._stub.GetBalances(request, timeout=TIMEOUT_SECONDS)
        return reply.balances[0]

    async def record(self, session: Session, reading: Reading) -> Receipt:
        """Send a reading with the next batch."""
        message = ledger_pb2.Reading(
            meter_id=str(session.id),
            user_id=str(session.user_id),
            unit=GPU_SECONDS,
            used_milli=reading.used_milli,
            hold_milli=reading.hold_milli,
            sequence=reading.sequence,
            final=reading.final,
            lenient=not session.enforced,
            reason="gpu_session",
        )
        receipt = asyncio.Future[Receipt]()
        try:
            async with asyncio.timeout(TIMEOUT_SECONDS):
                await self._pending.put(_Pending(message, receipt, tracing.headers()))
                return await receipt
        except TimeoutError:
            raise Unavailable("The ledger did not answer a reading in time.") from None

    async def send_batch(self) -> None:
        """Wait for a reading, and send all there are. The next batch gathers meanwhile."""
        batch = [await self._pending.get()]
        while len(batch) < MAX_BATCH and not self._pending.empty():
            batch.append(self._pending.get_nowait())
        request = ledger_pb2.RecordReadingsRequest(readings=[item.reading for item in batch])
        try:
            with tracing.span("readings", parent=batch[0].trace, attributes={"count": len(batch)}):
                reply = await self._stub.RecordReadings(request, timeout=TIMEOUT_SECONDS)
        except Exception as error:
            for _, receipt, _ in batch:
                if not receipt.done():
                    receipt.set_exception(Unavailable(f"The ledger took no readings: {error!r}"))
            return
        for (_, receipt, _), meter in zip(batch, reply.meters, strict=True):
            if not receipt.done():
                receipt.set_result(
                    Receipt(meter.charged_milli, meter.held_milli, meter.available_milli)
                )

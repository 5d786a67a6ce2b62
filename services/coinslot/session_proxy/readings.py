"""Sends meters' readings to the ledger in batches that no locked account can hold up."""

import asyncio

from coinslot.api.ledger.v1 import ledger_pb2 as pb
from coinslot.api.ledger.v1.ledger_pb2_grpc import LedgerServiceStub
from coinslot.chassis.errors import Unavailable
from coinslot.chassis.work.batcher import Batcher

# Short, because sessions and calls go on without the ledger, and their readings are sent again.
TIMEOUT_SECONDS = 4

# Together about two seconds. Another replica's batch locks an account for a few milliseconds.
_PAUSES_WHILE_LOCKED = (0.005,) * 20 + (0.05,) * 40


class Readings(Batcher[pb.Reading, pb.MeterState]):
    def __init__(self, name: str, stub: LedgerServiceStub, linger_seconds: float = 0) -> None:
        super().__init__(name, self._record_all, linger_seconds)
        self._stub = stub

    async def record(self, reading: pb.Reading) -> pb.MeterState:
        """While its account is locked, the reading goes again with a later batch."""
        for pause in _PAUSES_WHILE_LOCKED:
            state = await self.do(reading)
            if state.outcome != pb.READING_OUTCOME_LOCKED:
                return state
            await asyncio.sleep(pause)
        raise Unavailable("The user's account is locked.")

    async def _record_all(self, readings: list[pb.Reading]) -> list[pb.MeterState]:
        request = pb.RecordReadingsRequest(readings=readings, skip_locked=True)
        return list((await self._stub.RecordReadings(request, timeout=TIMEOUT_SECONDS)).meters)

"""Sends the ledger the holds, captures, releases and debits that arrive together, in one call."""

from coinslot.api.ledger.v1 import ledger_pb2 as pb
from coinslot.api.ledger.v1.ledger_pb2_grpc import LedgerServiceStub
from coinslot.chassis.work.background import logging_failure
from coinslot.chassis.work.batcher import Batcher

# Every spend is safe to repeat, so the calls of a batch that is this late go again, each alone.
_BATCH_TIMEOUT_SECONDS = 3


class LedgerBatches:
    """A spend that its batch left undone goes alone, and only its caller waits or is refused."""

    def __init__(self, ledger: LedgerServiceStub) -> None:
        self._ledger = ledger
        self.together = Batcher("usage.spends", self._try_all)

    async def hold(self, request: pb.PlaceHoldRequest) -> pb.PlaceHoldResponse:
        done = await self.together.do(pb.Spend(hold=request))
        return done.hold if done.HasField("hold") else await self._ledger.PlaceHold(request)

    async def capture(self, request: pb.CaptureHoldRequest) -> pb.CaptureHoldResponse:
        done = await self.together.do(pb.Spend(capture=request))
        return done.capture if done.HasField("capture") else await self._ledger.CaptureHold(request)

    async def release(self, request: pb.ReleaseHoldRequest) -> pb.ReleaseHoldResponse:
        done = await self.together.do(pb.Spend(release=request))
        return done.release if done.HasField("release") else await self._ledger.ReleaseHold(request)

    async def debit(self, request: pb.DebitRequest) -> pb.DebitResponse:
        done = await self.together.do(pb.Spend(debit=request))
        return done.debit if done.HasField("debit") else await self._ledger.Debit(request)

    async def _try_all(self, spends: list[pb.Spend]) -> list[pb.SpendResult]:
        with logging_failure("try_spends"):
            request = pb.TrySpendsRequest(spends=spends)
            reply = await self._ledger.TrySpends(request, timeout=_BATCH_TIMEOUT_SECONDS)
            return list(reply.results)
        return [pb.SpendResult()] * len(spends)

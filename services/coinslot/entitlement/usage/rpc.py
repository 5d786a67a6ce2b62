"""UsageService."""

from dataclasses import dataclass

from coinslot.api.entitlement.v1 import usage_pb2 as pb
from coinslot.api.ledger.v1 import ledger_pb2
from coinslot.catalog import Catalog
from coinslot.chassis.rpc.call import Call
from coinslot.entitlement.usage.metering import Metering


@dataclass(frozen=True)
class UsageRpc:
    metering: Metering
    catalog: Catalog

    async def check_usage(self, request: pb.CheckUsageRequest, _: Call) -> pb.CheckUsageResponse:
        check = ledger_pb2.CheckCreditRequest(
            user_id=request.user_id,
            unit=self.catalog.unit_named(request.unit),
            amount_milli=request.amount_milli,
        )
        terms = await self.metering.terms_of(request.user_id, enrol=True)
        return pb.CheckUsageResponse(balance=await self.metering.check(terms, check))

    async def hold_usage(self, request: pb.HoldUsageRequest, _: Call) -> pb.HoldUsageResponse:
        asked = ledger_pb2.PlaceHoldRequest(
            user_id=request.user_id,
            unit=self.catalog.unit_named(request.unit),
            amount_milli=request.amount_milli,
            ttl_seconds=request.ttl_seconds,
            reason=request.reason,
            reference=request.reference,
            idempotency_key=request.idempotency_key,
        )
        terms = await self.metering.terms_of(request.user_id, enrol=True)
        hold = await self.metering.hold(terms, asked)
        return pb.HoldUsageResponse(
            hold_id=hold.hold_id,
            expires_at=hold.expires_at,
            balance=hold.balance,
            replayed=hold.replayed,
            state=hold.state,
        )

    async def capture_usage(
        self, request: pb.CaptureUsageRequest, _: Call
    ) -> pb.CaptureUsageResponse:
        capture = ledger_pb2.CaptureHoldRequest(
            user_id=request.user_id, hold_id=request.hold_id, amount_milli=request.amount_milli
        )
        return pb.CaptureUsageResponse(
            balance=(await self.metering.spends.capture(capture)).balance
        )

    async def release_usage(
        self, request: pb.ReleaseUsageRequest, _: Call
    ) -> pb.ReleaseUsageResponse:
        release = ledger_pb2.ReleaseHoldRequest(user_id=request.user_id, hold_id=request.hold_id)
        return pb.ReleaseUsageResponse(
            balance=(await self.metering.spends.release(release)).balance
        )

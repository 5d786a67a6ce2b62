"""ServerService: the REST API of a team's own server."""

import hashlib
from collections.abc import Container
from dataclasses import dataclass
from typing import Any
from uuid import UUID, uuid4

from coinslot.api.ledger.v1 import ledger_pb2
from coinslot.api.ledger.v1.ledger_pb2_grpc import LedgerServiceStub
from coinslot.api.server.v1 import server_pb2 as pb
from coinslot.catalog import Catalog
from coinslot.chassis.errors import Invalid
from coinslot.chassis.rpc.call import Call
from coinslot.entitlement.usage.amounts import credit, exact_milli
from coinslot.entitlement.usage.metering import Metering

MAX_KEY_LENGTH = 255


@dataclass(frozen=True)
class ServerRpc:
    metering: Metering
    ledger: LedgerServiceStub
    catalog: Catalog
    suspended: Container[UUID]

    async def get_user(self, request: pb.GetUserRequest, _: Call) -> pb.GetUserResponse:
        user_id, terms = UUID(request.user_id), await self.metering.terms_of(request.user_id)
        found = await self.ledger.GetBalances(ledger_pb2.GetBalancesRequest(user_id=str(user_id)))
        reply = pb.GetUserResponse(
            user_id=str(user_id),
            state="suspended" if user_id in self.suspended else "active",
            guest=terms.guest,
            tier=terms.entitlements.tier,
            credits=map(credit, found.balances),
        )
        reply.features.SetInParent()
        reply.features.update(self.catalog.features_of(reply.tier))
        return reply

    async def hold(self, request: pb.HoldRequest, call: Call) -> pb.HoldResponse:
        asked = ledger_pb2.PlaceHoldRequest(
            **self._ledger_fields(request, call), ttl_seconds=request.ttl_seconds
        )
        hold = await self.metering.hold(await self.metering.terms_of(request.user_id), asked)
        return pb.HoldResponse(
            hold_id=hold.hold_id,
            state=hold.state,
            replayed=hold.replayed,
            expires_at=hold.expires_at,
            credit=credit(hold.balance),
        )

    async def capture(self, request: pb.CaptureRequest, _: Call) -> pb.CaptureResponse:
        capture = ledger_pb2.CaptureHoldRequest(
            user_id=request.user_id,
            hold_id=request.hold_id,
            amount_milli=exact_milli(request.amount, zero_allowed=True),
            within_hold=True,
            whole_hold=not request.HasField("amount"),
        )
        done, hold_id = await self.metering.spends.capture(capture), request.hold_id.lower()
        return pb.CaptureResponse(
            hold_id=hold_id,
            state="captured",
            charge_id=hold_id,
            amount=done.charged_milli / 1000,
            credit=credit(done.balance),
        )

    async def release(self, request: pb.ReleaseRequest, _: Call) -> pb.ReleaseResponse:
        release = ledger_pb2.ReleaseHoldRequest(user_id=request.user_id, hold_id=request.hold_id)
        done = await self.metering.spends.release(release)
        return pb.ReleaseResponse(
            hold_id=request.hold_id.lower(), state="released", credit=credit(done.balance)
        )

    async def charge(self, request: pb.ChargeRequest, call: Call) -> pb.ChargeResponse:
        debit = ledger_pb2.DebitRequest(**self._ledger_fields(request, call))
        done = await self.metering.debit(await self.metering.terms_of(request.user_id), debit)
        return pb.ChargeResponse(charge_id=done.charge_id, credit=credit(done.balance))

    async def refund(self, request: pb.RefundRequest, call: Call) -> pb.RefundResponse:
        refund = ledger_pb2.RefundRequest(
            user_id=request.user_id,
            charge_id=request.charge_id,
            amount_milli=exact_milli(request.amount) if request.HasField("amount") else None,
            reason=request.reason,
            idempotency_key=_ledger_key(call),
        )
        done = await self.ledger.Refund(refund)
        return pb.RefundResponse(refunded=done.refunded_milli / 1000, credit=credit(done.balance))

    async def grant(self, request: pb.GrantRequest, call: Call) -> pb.GrantResponse:
        expires = request.HasField("expires_at")
        grant = ledger_pb2.GrantCreditRequest(
            **self._ledger_fields(request, call),
            kind=ledger_pb2.GRANT_KIND_EXPIRING if expires else ledger_pb2.GRANT_KIND_PERMANENT,
            expires_at=request.expires_at if expires else None,
        )
        await self.metering.terms_of(request.user_id)
        done = await self.ledger.GrantCredit(grant)
        return pb.GrantResponse(grant_id=done.grant_id, credit=credit(done.balance))

    def _ledger_fields(
        self, request: pb.HoldRequest | pb.ChargeRequest | pb.GrantRequest, call: Call
    ) -> dict[str, Any]:
        return {
            "user_id": request.user_id,
            "unit": self.catalog.unit_named(request.unit),
            "amount_milli": exact_milli(request.amount),
            "reason": request.reason,
            "reference": request.reference,
            "idempotency_key": _ledger_key(call),
        }


def _ledger_key(call: Call) -> str:
    """The prefix keeps a team's keys apart from Coinslot's own, such as the welcome credit's."""
    key = call.metadata.get("idempotency-key", "").strip() or str(uuid4())
    if len(key) > MAX_KEY_LENGTH:
        raise Invalid(f"Idempotency-Key must be at most {MAX_KEY_LENGTH} characters.")
    return f"server:{hashlib.sha256(key.encode()).hexdigest()[:32]}"

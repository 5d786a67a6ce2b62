"""Applies a user's terms to a claim on credit, and passes it to the ledger."""

import logging
from dataclasses import dataclass
from uuid import UUID

from coinslot.api.ledger.v1 import ledger_pb2 as pb
from coinslot.api.ledger.v1.ledger_pb2_grpc import LedgerServiceStub
from coinslot.catalog import UNLIMITED, Catalog
from coinslot.chassis.errors import PaymentRequired
from coinslot.chassis.telemetry import metrics
from coinslot.entitlement.tiers.allowances import Allowances
from coinslot.entitlement.tiers.resolver import Resolver
from coinslot.entitlement.tiers.rules import Reason

log = logging.getLogger(__name__)

_unenforced = metrics.counter(
    "coinslot.billing.unenforced", "Work let through without the credit for it."
)


@dataclass(frozen=True)
class Metering:
    resolver: Resolver
    allowances: Allowances
    ledger: LedgerServiceStub
    catalog: Catalog

    async def check(self, request: pb.CheckCreditRequest) -> pb.Balance:
        lenient = await self._prepare(UUID(request.user_id), request.unit)
        try:
            return (await self.ledger.CheckCredit(request)).balance
        except PaymentRequired:
            if not lenient:
                raise
        theirs = pb.GetBalancesRequest(user_id=request.user_id, unit=request.unit)
        return (await self.ledger.GetBalances(theirs)).balances[0]

    async def hold(self, request: pb.PlaceHoldRequest) -> pb.PlaceHoldResponse:
        request.lenient = await self._prepare(UUID(request.user_id), request.unit)
        hold: pb.PlaceHoldResponse = await self.ledger.PlaceHold(request)
        if hold.short_milli:
            _unenforced.add(1, {"unit": request.unit})
            log.warning("not enforced", extra={"user_id": request.user_id, "unit": request.unit})
        return hold

    async def _prepare(self, user_id: UUID, unit: str) -> bool:
        """Bring the user's allowances up to date, and say whether work may go beyond credit."""
        await self.allowances.require_current(user_id)
        entitlements, flags = await self.resolver.resolve(user_id)
        amounts = [entitlements.terms.allowances.get(unit)]
        if self.catalog.beta and Reason.BETA in entitlements.reasons:
            amounts.append(self.catalog.beta.allowances.get(unit))
        # An unlimited hold is lenient too, so that a downgrade before its capture makes no debt.
        return flags.enforcement_off or UNLIMITED in amounts

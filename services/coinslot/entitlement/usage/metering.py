"""Applies a user's terms to a claim on credit, and passes it to the ledger."""

import logging
from dataclasses import dataclass
from uuid import UUID

from coinslot.api.ledger.v1 import ledger_pb2 as pb
from coinslot.api.ledger.v1.ledger_pb2_grpc import LedgerServiceStub
from coinslot.catalog import UNLIMITED, Catalog
from coinslot.chassis.errors import PaymentRequired
from coinslot.chassis.telemetry import metrics
from coinslot.entitlement.errors import NoSuchUser
from coinslot.entitlement.tiers.allowances import Allowances
from coinslot.entitlement.tiers.resolver import Resolver, Terms
from coinslot.entitlement.tiers.rules import Reason
from coinslot.entitlement.usage.ledger_batches import LedgerBatches

log = logging.getLogger(__name__)

_unenforced = metrics.counter(
    "coinslot.billing.unenforced", "Work let through without the credit for it."
)


@dataclass(frozen=True)
class Metering:
    resolver: Resolver
    allowances: Allowances
    ledger: LedgerServiceStub
    spends: LedgerBatches
    catalog: Catalog

    async def terms_of(self, user_id: str, *, enrol: bool = False) -> Terms:
        """Also brings the user's allowances in the ledger up to date.

        An unknown user is refused, or with `enrol`, gets the default tier.
        """
        parsed = UUID(user_id)
        terms = await self.resolver.terms_of(parsed)
        if not (terms.member or enrol):
            raise NoSuchUser(parsed)
        if not terms.synced:
            await self.allowances.require_current(parsed)
        return terms

    async def check(self, terms: Terms, request: pb.CheckCreditRequest) -> pb.Balance:
        try:
            return (await self.ledger.CheckCredit(request)).balance
        except PaymentRequired:
            if not self.is_lenient(terms, request.unit):
                raise
        theirs = pb.GetBalancesRequest(user_id=request.user_id, unit=request.unit)
        return (await self.ledger.GetBalances(theirs)).balances[0]

    async def hold(self, terms: Terms, request: pb.PlaceHoldRequest) -> pb.PlaceHoldResponse:
        request.lenient = self.is_lenient(terms, request.unit)
        hold = await self.spends.hold(request)
        if hold.short_milli and not hold.replayed:
            _report_unenforced(request.user_id, request.unit)
        return hold

    async def debit(self, terms: Terms, request: pb.DebitRequest) -> pb.DebitResponse:
        request.lenient = self.is_lenient(terms, request.unit)
        debit = await self.spends.debit(request)
        if debit.short_milli:
            _report_unenforced(request.user_id, request.unit)
        return debit

    def is_lenient(self, terms: Terms, unit: str) -> bool:
        """Whether work may go beyond the user's credit."""
        amounts = [terms.entitlements.terms.allowances.get(unit)]
        if self.catalog.beta and Reason.BETA in terms.entitlements.reasons:
            amounts.append(self.catalog.beta.allowances.get(unit))
        # An unlimited hold is lenient too, so that a downgrade before its capture makes no debt.
        return terms.flags.enforcement_off or UNLIMITED in amounts


def _report_unenforced(user_id: str, unit: str) -> None:
    _unenforced.add(1, {"unit": unit})
    log.warning("not enforced", extra={"user_id": user_id, "unit": unit})

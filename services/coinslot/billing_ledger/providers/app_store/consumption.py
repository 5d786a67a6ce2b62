"""Answers `CONSUMPTION_REQUEST`, Apple's question before it decides on a refund."""

from dataclasses import dataclass
from datetime import datetime, timedelta
from statistics import fmean

from appstoreserverlibrary.models.ConsumptionRequest import ConsumptionRequest
from appstoreserverlibrary.models.DeliveryStatus import DeliveryStatus
from pydantic import BaseModel

from coinslot.billing_ledger.ledger import operations
from coinslot.billing_ledger.payments.dependencies import PaymentDependencies
from coinslot.billing_ledger.payments.errors import PaymentRefused
from coinslot.billing_ledger.payments.records import Provider, Purchase
from coinslot.billing_ledger.payments.sales import tables
from coinslot.billing_ledger.payments.sales.facts import Sale
from coinslot.billing_ledger.providers.app_store import consents
from coinslot.billing_ledger.providers.app_store.server_api import ServerApi
from coinslot.chassis.db.database import Transaction

KIND = "apple.consumption"

_DEADLINE = timedelta(hours=12)
_WHOLE_PERCENTAGE = 100_000


class Question(BaseModel):
    sale: Sale
    asked_at: datetime


class NotAnswered(PaymentRefused):
    code = "CONSUMPTION_NOT_SENT"


@dataclass(frozen=True)
class Consumption:
    deps: PaymentDependencies
    api: ServerApi

    async def answer(self, question: Question) -> None:
        if self.deps.clock.now() > question.asked_at + _DEADLINE:
            raise NotAnswered("Apple takes an answer for only 12 hours.")
        async with self.deps.database.transaction() as tx:
            sale = await tables.APPLE.find(tx, question.sale) or question.sale
            if not (sale.owner and await consents.given_at(tx, sale.owner)):
                raise NotAnswered("The user has not consented.")
            purchase = await self.deps.purchases.find(tx, Provider.APPLE, sale.key)
            if purchase and purchase.reversal.part:
                raise NotAnswered("The purchase is already refunded.")
            used = await self._percentage_used(tx, purchase) if purchase else 0
        answer = ConsumptionRequest(
            customerConsented=True,
            sampleContentProvided=bool(self.deps.catalog.welcome_credit),
            deliveryStatus=DeliveryStatus.DELIVERED
            if purchase
            else DeliveryStatus.UNDELIVERED_OTHER,
            # Apple takes no figure for a subscription: it goes by the time that has passed.
            consumptionPercentage=None if sale.expires_at else used,
        )
        transaction_id = question.sale.transaction_key.removeprefix("sandbox:")
        await self.api.send_consumption(transaction_id, answer, sandbox=sale.sandbox)

    async def _percentage_used(self, tx: Transaction, purchase: Purchase) -> int | None:
        """The mean over the purchase's units, rounded down. None if it gave only a tier."""
        now, rest = self.deps.clock.now(), purchase.key_of_the_rest
        parts = [
            purchase,
            *(await self.deps.purchases.find_all(tx, Provider.APPLE, [rest])).values(),
        ]
        shares = []
        for unit in sorted(purchase.goods.credits):
            given = [one for one in parts if unit in one.goods.credits]
            spent = [
                await operations.spent_of_grant(tx, now, one.user_id, one.grant_id(unit))
                for one in given
            ]
            shares.append(sum(spent) / sum(one.goods.credits[unit] for one in given))
        return int(fmean(shares) * _WHOLE_PERCENTAGE) if shares else None

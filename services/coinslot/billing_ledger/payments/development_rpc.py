"""TestPurchaseService: a store that takes no money. It exists only in development mode."""

from dataclasses import dataclass, replace
from uuid import uuid4

from dateutil.relativedelta import relativedelta

from coinslot.api.payments.v1 import test_purchases_pb2 as pb
from coinslot.billing_ledger.payments import messages
from coinslot.billing_ledger.payments.dependencies import PaymentDependencies
from coinslot.billing_ledger.payments.records import (
    Goods,
    PaidTier,
    Provider,
    Purchase,
    Reversal,
    Standing,
)
from coinslot.catalog.products import Product
from coinslot.chassis.db.database import Transaction, advisory_lock
from coinslot.chassis.errors import Invalid, KeyReused, NotFound
from coinslot.chassis.rpc.call import Call

# A user has one test subscription, under this key.
_SUBSCRIPTION = "subscription"
_MAX_KEY_LENGTH = 200
_PERIODS = {
    "week": relativedelta(weeks=1),
    "month": relativedelta(months=1),
    "year": relativedelta(years=1),
}


@dataclass(frozen=True)
class TestPurchaseRpc:
    deps: PaymentDependencies

    async def make_test_purchase(
        self, request: pb.MakeTestPurchaseRequest, call: Call
    ) -> pb.MakeTestPurchaseResponse:
        deps, user_id, now = self.deps, call.user_id, self.deps.clock.now()
        name, product = self._on_sale(request.product)
        given = call.metadata.get("idempotency-key", "")
        if len(given) > _MAX_KEY_LENGTH:
            raise Invalid(f"Idempotency-Key may have up to {_MAX_KEY_LENGTH} characters.")
        key = f"{user_id}:{given or uuid4()}"
        async with deps.database.transaction() as tx:
            await advisory_lock(tx, f"test_purchases:{user_id}")
            purchase = await deps.purchases.find(tx, Provider.TEST, key)
            if purchase is None:
                goods = Goods() if product.interval else Goods.of(product, 1)
                purchase = Purchase(
                    Provider.TEST,
                    key,
                    user_id,
                    now,
                    name,
                    currency=product.currency,
                    sandbox=True,
                    goods=goods,
                )
                await deps.purchases.record(tx, purchase)
                await self._subscribe(tx, purchase, product)
            elif purchase.product != name:
                raise KeyReused
            subscription = await deps.tiers.find(tx, Provider.TEST, _SUBSCRIPTION, user_id)
        return pb.MakeTestPurchaseResponse(
            purchase=messages.purchase(purchase),
            subscription=messages.subscription(subscription, now) if product.interval else None,
        )

    async def refund_test_purchase(
        self, request: pb.RefundTestPurchaseRequest, call: Call
    ) -> pb.RefundTestPurchaseResponse:
        deps, user_id, product = self.deps, call.user_id, request.product.strip().lower()
        async with deps.database.transaction() as tx:
            await advisory_lock(tx, f"test_purchases:{user_id}")
            purchase = await deps.purchases.latest(tx, user_id, Provider.TEST, product)
            if purchase is None:
                raise NotFound("You have made no test purchase of this product.", field="product")
            purchase = replace(purchase, reversal=Reversal(1, 1))
            await deps.purchases.record(tx, purchase)
            tier = await deps.tiers.find(tx, Provider.TEST, _SUBSCRIPTION, user_id)
            if tier and tier.product == product:
                await deps.tiers.record(tx, replace(tier, standing=Standing.ENDED))
        return pb.RefundTestPurchaseResponse(purchase=messages.purchase(purchase))

    def _on_sale(self, typed: str) -> tuple[str, Product]:
        products = {name: one for name, one in self.deps.catalog.products.items() if one.on_sale}
        if (name := typed.strip().lower()) not in products:
            listed = ", ".join(products) or "none"
            raise Invalid(f"product must be one that is on sale: {listed}.", field="product")
        return name, products[name]

    async def _subscribe(self, tx: Transaction, purchase: Purchase, product: Product) -> None:
        if not (product.interval and product.tier):
            return
        end = purchase.purchased_at + _PERIODS[product.interval]
        subscription = PaidTier(
            Provider.TEST,
            _SUBSCRIPTION,
            purchase.user_id,
            purchase.product,
            product.tier,
            Standing.ACTIVE,
            renewed_at=purchase.purchased_at,
            period_end=end,
            cancel_at_period_end=True,
            lapses_at=end,
            paid_through=end,
        )
        await self.deps.tiers.record(tx, subscription)

"""PaymentsService, and what stands in for the service of a store that is not set up."""

from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass
from typing import NoReturn

from coinslot.api.payments.v1 import payments_pb2 as pb
from coinslot.billing_ledger.errors import NotConfigured
from coinslot.billing_ledger.payments import messages
from coinslot.billing_ledger.payments.credit_codes import CreditCodes
from coinslot.billing_ledger.payments.dependencies import PaymentDependencies
from coinslot.billing_ledger.payments.records import Provider
from coinslot.chassis.db.paging import Page
from coinslot.chassis.rpc.call import Call


@dataclass(frozen=True)
class PaymentsRpc:
    deps: PaymentDependencies
    providers: Sequence[Provider]

    async def list_products(
        self, _: pb.ListProductsRequest, _call: Call
    ) -> pb.ListProductsResponse:
        products = [
            pb.Product(
                name=name,
                label=product.label,
                credits={unit: float(amount) for unit, amount in product.credits.items()},
                tier=product.tier or "",
                interval=product.interval or "",
                price=float(product.price or 0),
                currency=product.currency,
                trial_days=product.trial_days,
                apple_id=product.apple_id or "",
                google_id=product.google_id or "",
            )
            for name, product in self.deps.catalog.products.items()
            if product.on_sale
        ]
        return pb.ListProductsResponse(products=products, providers=self.providers)

    async def list_purchases(
        self, request: pb.ListPurchasesRequest, call: Call
    ) -> pb.ListPurchasesResponse:
        page = Page.of(request.cursor, request.limit)
        await self.deps.inbox.process_pending(call.user_id)
        async with self.deps.database.transaction() as tx:
            found, cursor = await self.deps.purchases.history(tx, call.user_id, page)
        listed = filter(None, map(messages.purchase, found))
        return pb.ListPurchasesResponse(purchases=listed, next_cursor=cursor)

    async def list_subscriptions(
        self, _: pb.ListSubscriptionsRequest, call: Call
    ) -> pb.ListSubscriptionsResponse:
        async with self.deps.database.transaction() as tx:
            found = await self.deps.tiers.subscriptions_of(tx, call.user_id)
        listed = [messages.subscription(one, self.deps.clock.now()) for one in found]
        return pb.ListSubscriptionsResponse(subscriptions=filter(None, listed))

    async def redeem_credit_code(
        self, request: pb.RedeemCreditCodeRequest, call: Call
    ) -> pb.RedeemCreditCodeResponse:
        purchase = await CreditCodes(self.deps).redeem(call.user_id, request.code)
        return pb.RedeemCreditCodeResponse(purchase=messages.purchase(purchase))


@dataclass(frozen=True)
class UnconfiguredRpc:
    error: type[NotConfigured]

    def __getattr__(self, _name: str) -> Callable[[object, Call], Awaitable[NoReturn]]:
        async def refuse(_request: object, _call: Call) -> NoReturn:
            raise self.error

        return refuse

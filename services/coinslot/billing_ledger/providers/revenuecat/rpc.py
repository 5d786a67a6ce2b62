"""RevenueCatService."""

from dataclasses import dataclass

from coinslot.api.payments.v1 import revenuecat_pb2 as pb
from coinslot.billing_ledger.payments import messages
from coinslot.billing_ledger.payments.dependencies import PaymentDependencies
from coinslot.billing_ledger.providers.revenuecat import customers
from coinslot.billing_ledger.providers.revenuecat.customers import Customer, Customers
from coinslot.billing_ledger.providers.revenuecat.webhook import Webhook
from coinslot.chassis.db.paging import Page
from coinslot.chassis.errors import Invalid
from coinslot.chassis.rpc.call import Call

_PURCHASES_SHOWN = 20


@dataclass(frozen=True)
class RevenueCatRpc:
    deps: PaymentDependencies
    webhook: Webhook
    customers: Customers

    async def receive_event(
        self, request: pb.ReceiveEventRequest, call: Call
    ) -> pb.ReceiveEventResponse:
        headers = call.metadata
        signature = headers.get("x-revenuecat-webhook-signature", "")
        await self.webhook.receive(request.event.data, headers.get("authorization", ""), signature)
        return pb.ReceiveEventResponse()

    async def sync_purchases(
        self, request: pb.SyncPurchasesRequest, call: Call
    ) -> pb.SyncPurchasesResponse:
        deps, user_id = self.deps, call.user_id
        customer = Customer(user_id=user_id, app_user_id=request.app_user_id or str(user_id))
        if customer.app_user_id.lower() != str(user_id):
            raise Invalid("app_user_id must be the caller's own id.", field="app_user_id")
        # If this call fails and the event is lost too, reconciliation still finds the purchase.
        async with deps.database.transaction() as tx:
            await customers.watch(tx, customer, deps.clock.now(), deps.clock.now())
        unknown = await self.customers.refresh(customer)
        async with deps.database.transaction() as tx:
            bought, _ = await deps.purchases.history(tx, user_id, Page.of("", _PURCHASES_SHOWN))
            tiers = await deps.tiers.subscriptions_of(tx, user_id)
        subscriptions = [messages.subscription(tier, deps.clock.now()) for tier in tiers]
        return pb.SyncPurchasesResponse(
            purchases=filter(None, map(messages.purchase, bought)),
            subscriptions=filter(None, subscriptions),
            unknown_product_ids=unknown,
        )

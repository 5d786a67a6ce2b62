"""AppStoreService."""

from dataclasses import dataclass

from coinslot.api.payments.v1 import app_store_pb2 as pb
from coinslot.billing_ledger.payments import messages
from coinslot.billing_ledger.payments.dependencies import PaymentDependencies
from coinslot.billing_ledger.providers.app_store import consents
from coinslot.billing_ledger.providers.app_store.transactions import Transactions
from coinslot.billing_ledger.providers.app_store.verifier import Verifier
from coinslot.chassis.rpc.call import Call
from coinslot.chassis.rpc.wire import timestamp


@dataclass(frozen=True)
class AppStoreRpc:
    verifier: Verifier
    transactions: Transactions
    deps: PaymentDependencies

    async def submit_transaction(
        self, request: pb.SubmitTransactionRequest, call: Call
    ) -> pb.SubmitTransactionResponse:
        sale = await self.verifier.transaction(request.signed_transaction)
        purchase, subscription = await self.transactions.confirm(call.user_id, sale)
        return pb.SubmitTransactionResponse(
            purchase=messages.purchase(purchase),
            subscription=messages.subscription(subscription, self.deps.clock.now()),
        )

    async def receive_notification(
        self, request: pb.ReceiveNotificationRequest, _: Call
    ) -> pb.ReceiveNotificationResponse:
        if notification := await self.verifier.notification(request.notification.data):
            await self.transactions.receive(notification)
        return pb.ReceiveNotificationResponse()

    async def get_consumption_consent(
        self, _: pb.GetConsumptionConsentRequest, call: Call
    ) -> pb.GetConsumptionConsentResponse:
        async with self.deps.database.transaction() as tx:
            given_at = await consents.given_at(tx, call.user_id)
        return pb.GetConsumptionConsentResponse(
            consented=given_at is not None, consented_at=timestamp(given_at)
        )

    async def set_consumption_consent(
        self, request: pb.SetConsumptionConsentRequest, call: Call
    ) -> pb.SetConsumptionConsentResponse:
        async with self.deps.database.transaction() as tx:
            if request.consented:
                await consents.give(tx, call.user_id, self.deps.clock.now())
            else:
                await consents.withdraw(tx, call.user_id)
        return pb.SetConsumptionConsentResponse(consented=request.consented)

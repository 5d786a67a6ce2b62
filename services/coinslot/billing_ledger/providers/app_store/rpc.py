"""AppStoreService."""

from dataclasses import dataclass

from coinslot.api.payments.v1 import app_store_pb2 as pb
from coinslot.billing_ledger.payments import messages
from coinslot.billing_ledger.providers.app_store.transactions import TransactionProcessor
from coinslot.billing_ledger.providers.app_store.verifier import Verifier
from coinslot.chassis.clock import Clock
from coinslot.chassis.rpc.call import Call


@dataclass(frozen=True)
class AppStoreRpc:
    verifier: Verifier
    processor: TransactionProcessor
    clock: Clock

    async def submit_transaction(
        self, request: pb.SubmitTransactionRequest, call: Call
    ) -> pb.SubmitTransactionResponse:
        sale = await self.verifier.transaction(request.signed_transaction)
        purchase, subscription = await self.processor.confirm(call.user_id, sale)
        return pb.SubmitTransactionResponse(
            purchase=messages.purchase(purchase),
            subscription=messages.subscription(subscription, self.clock.now()),
        )

    async def receive_notification(
        self, request: pb.ReceiveNotificationRequest, _: Call
    ) -> pb.ReceiveNotificationResponse:
        if notification := await self.verifier.notification(request.notification.data):
            await self.processor.receive(notification)
        return pb.ReceiveNotificationResponse()

"""PlayService."""

import re
from dataclasses import dataclass

from coinslot.api.payments.v1 import play_pb2 as pb
from coinslot.billing_ledger.payments import messages
from coinslot.billing_ledger.payments.dependencies import PaymentDependencies
from coinslot.billing_ledger.payments.inbox import NewEntry
from coinslot.billing_ledger.providers.play import entries
from coinslot.billing_ledger.providers.play.facts import TOKEN_PATTERN
from coinslot.billing_ledger.providers.play.purchases import PurchaseProcessor
from coinslot.billing_ledger.providers.play.push import PushVerifier
from coinslot.chassis.errors import Invalid
from coinslot.chassis.rpc.call import Call


@dataclass(frozen=True)
class PlayRpc:
    deps: PaymentDependencies
    verifier: PushVerifier
    processor: PurchaseProcessor

    async def submit_play_purchase(
        self, request: pb.SubmitPlayPurchaseRequest, call: Call
    ) -> pb.SubmitPlayPurchaseResponse:
        product_id, token = request.product_id.strip(), request.purchase_token.strip()
        if not re.fullmatch(TOKEN_PATTERN, token):
            raise Invalid("purchase_token must be printable ASCII, with no spaces.")
        purchase, subscription = await self.processor.confirm(call.user_id, product_id, token)
        return pb.SubmitPlayPurchaseResponse(
            purchase=messages.purchase(purchase),
            subscription=messages.subscription(subscription, self.deps.clock.now()),
            pending=purchase is None,
        )

    async def receive_play_notification(
        self, request: pb.ReceivePlayNotificationRequest, call: Call
    ) -> pb.ReceivePlayNotificationResponse:
        authorization = call.metadata.get("authorization", "")
        if pushed := await self.verifier.notification(authorization, request.push.data):
            entry = NewEntry(f"google:message:{pushed.id}", entries.READ, pushed.type, pushed.cue)
            await self.deps.inbox.store(entry)
        return pb.ReceivePlayNotificationResponse()

"""What Coinslot tells Google: that a purchase was delivered, and that a buyer has left.

Each is an inbox entry, so it is tried until it has worked. Google refuses a second consume and a
second cancellation, so success is judged by reading the purchase again, and not by the reply.
"""

import contextlib
from dataclasses import dataclass

from coinslot.billing_ledger import deleted_users
from coinslot.billing_ledger.payments.dependencies import PaymentDependencies
from coinslot.billing_ledger.providers.play import store
from coinslot.billing_ledger.providers.play.client import PlayClient, UnknownToken
from coinslot.billing_ledger.providers.play.facts import Cue, Token
from coinslot.billing_ledger.providers.play.products import PlayProducts
from coinslot.billing_ledger.providers.play.purchases import PurchaseProcessor
from coinslot.chassis.errors import UpstreamFailed


@dataclass(frozen=True)
class FollowUps:
    deps: PaymentDependencies
    client: PlayClient
    processor: PurchaseProcessor
    products: PlayProducts

    async def acknowledge(self, cue: Cue) -> None:
        """The entry was added in the transaction that granted the purchase."""
        if not (token := await self._unacknowledged(cue)):
            return
        subscription = token.facts.renewal is not None
        for google_id in {payment.google_id for payment in token.facts.payments.values()}:
            product_id = google_id.partition(":")[0]
            with contextlib.suppress(UnknownToken):
                if self.products.is_consumable(google_id):
                    await self.client.consume(product_id, cue.token)
                else:
                    await self.client.acknowledge(product_id, cue.token, subscription=subscription)
        await self.processor.process(cue)
        if await self._unacknowledged(cue):
            raise UpstreamFailed("Google Play: the purchase is still not acknowledged")

    async def cancel(self, cue: Cue) -> None:
        if not await self._renews_for_nobody(cue):
            return
        with contextlib.suppress(UnknownToken):
            await self.client.stop_renewals(cue.token)
        await self.processor.process(cue)
        if await self._renews_for_nobody(cue):
            raise UpstreamFailed("Google Play: a deleted user's subscription still renews")

    async def _unacknowledged(self, cue: Cue) -> Token | None:
        async with self.deps.database.transaction() as tx:
            token = await store.find(tx, cue.token)
        return token if token and token.unacknowledged_since else None

    async def _renews_for_nobody(self, cue: Cue) -> bool:
        """False once the person has come back, and restored the subscription to a new account."""
        async with self.deps.database.transaction() as tx:
            token = await store.find(tx, cue.token)
            if not (token and token.user_id and token.facts.renewal and token.facts.renewal.renews):
                return False
            return await deleted_users.is_deleted(tx, token.user_id)

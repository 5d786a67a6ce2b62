"""Asks Google about a token. No transaction is open while it waits."""

import contextlib
from dataclasses import dataclass

from coinslot.billing_ledger.providers.play import store
from coinslot.billing_ledger.providers.play.client import PlayClient, TokenGone, UnknownToken
from coinslot.billing_ledger.providers.play.facts import Cue, Read
from coinslot.billing_ledger.providers.play.objects import ProductPurchase, SubscriptionPurchase
from coinslot.chassis.db.database import Database

# How far back to follow plan changes that were never heard of.
_MAX_REPLACED = 5
# And how far to look for renewals that were never heard of.
_MAX_SKIPPED = 3


@dataclass(frozen=True)
class Reader:
    client: PlayClient
    database: Database

    async def with_replaced(self, cue: Cue) -> list[Read]:
        """The cue's token comes last. If it is new, the tokens that it replaces come before it."""
        reads = [await self._read(cue)]
        while len(reads) <= _MAX_REPLACED:
            purchase = reads[0].purchase
            if not (isinstance(purchase, SubscriptionPurchase) and purchase.linked_purchase_token):
                break
            async with self.database.transaction() as tx:
                if await store.find(tx, reads[0].token):
                    break
            try:
                replaced = Cue(token=purchase.linked_purchase_token, subscription=True)
                reads.insert(0, await self._read(replaced))
            except UnknownToken:
                break
        return reads

    async def _read(self, cue: Cue) -> Read:
        ticket = await store.next_ticket(self.database)
        try:
            purchase = await self._purchase(cue)
        except TokenGone:
            purchase = None
        order_ids = {cue.order_id}
        if isinstance(purchase, SubscriptionPurchase):
            order_ids |= {item.latest_successful_order_id for item in purchase.line_items}
            order_ids |= await self._skipped_orders(cue.token, purchase)
        elif purchase:
            order_ids.add(purchase.order_id)
        orders = {
            one: order for one in order_ids if one and (order := await self.client.order(one))
        }
        return Read(cue.token, ticket, purchase, orders)

    async def _skipped_orders(self, token: str, purchase: SubscriptionPurchase) -> set[str]:
        """Google names only the latest order. The ids of those before it follow from its id."""
        earlier = set[str]()
        for item in purchase.owned:
            first, _, renewal = item.latest_successful_order_id.partition("..")
            if renewal.isdecimal():
                numbers = range(max(int(renewal) - _MAX_SKIPPED, -1), int(renewal))
                earlier |= {f"{first}..{n}" if n >= 0 else first for n in numbers}
        if not earlier:
            return earlier
        async with self.database.transaction() as tx:
            known = await store.find(tx, token)
        return earlier.difference(known.facts.payments if known else ())

    async def _purchase(self, cue: Cue) -> ProductPurchase | SubscriptionPurchase:
        if cue.subscription is None:
            with contextlib.suppress(UnknownToken):
                return await self.client.product(cue.token)
        if cue.subscription is False:
            return await self.client.product(cue.token)
        return await self.client.subscription(cue.token)

"""Brings a token's purchases, credit and tier up to what Google says of it."""

from collections.abc import Mapping, Sequence
from uuid import UUID, uuid4

from coinslot.billing_ledger import deleted_users
from coinslot.billing_ledger.payments.dependencies import PaymentDependencies, unknown_product
from coinslot.billing_ledger.payments.errors import PaymentRefused
from coinslot.billing_ledger.payments.inbox import NewEntry
from coinslot.billing_ledger.payments.records import PaidTier, Provider, Purchase
from coinslot.billing_ledger.payments.store_purchases import StorePurchases, may_inherit
from coinslot.billing_ledger.providers.play import entries, owners, store, updates
from coinslot.billing_ledger.providers.play.client import UnknownToken
from coinslot.billing_ledger.providers.play.facts import Cue, Read, Token, digest
from coinslot.billing_ledger.providers.play.products import PlayProducts
from coinslot.billing_ledger.providers.play.reads import Reader
from coinslot.billing_ledger.providers.play.subscription_rules import in_order
from coinslot.billing_ledger.providers.play.subscriptions import Subscriptions
from coinslot.chassis.db.database import Transaction, advisory_lock


class TokenRefused(UnknownToken, PaymentRefused):
    """An app sent the token, so its inbox entry is not tried again."""


class PurchaseCancelled(PaymentRefused):
    code = "PURCHASE_CANCELLED"
    default_detail = "This purchase was cancelled at Google Play."


class PurchaseProcessor:
    def __init__(self, deps: PaymentDependencies, reader: Reader, sandbox_multiple: float) -> None:
        self._deps = deps
        self._reader = reader
        self._products = PlayProducts(deps.catalog)
        self._purchases = StorePurchases(deps, sandbox_multiple)
        self._subscriptions = Subscriptions(deps, self._products, self._purchases.sandbox_credit)

    async def confirm(
        self, user_id: UUID, product_id: str, token: str
    ) -> tuple[Purchase | None, PaidTier | None]:
        """The latest payment and the subscription. Neither, while the purchase is pending."""
        deps, subscription = self._deps, self._products.is_subscription(product_id)
        async with deps.database.transaction() as tx:
            known = await store.find(tx, token)
        if known and known.user_id == user_id:
            # Apps submit what they own at each start, and a known token needs no durable entry.
            await self.process(known.cue())
        else:
            cue = Cue(token=token, subscription=subscription, claimant=user_id)
            await deps.inbox.store_and_process(
                NewEntry(f"google:{uuid4()}", entries.READ, "confirmation", cue, user_id)
            )
        async with deps.database.transaction() as tx:
            if not (known := await store.find(tx, token)):
                return None, None
            purchase = await deps.purchases.find(tx, Provider.GOOGLE, known.facts.latest_key)
            tier = await deps.tiers.find(tx, Provider.GOOGLE, known.key, user_id)
        return purchase, tier if tier and tier.subscription else None

    async def process(self, cue: Cue) -> None:
        try:
            reads = await self._reader.with_replaced(cue)
        except UnknownToken as error:
            raise TokenRefused if cue.claimant else error from None
        async with self._deps.database.transaction() as tx:
            await advisory_lock(tx, f"play:{digest(cue.token)}")
            unknown = await self._apply(tx, cue, reads)
        if unknown:
            raise unknown_product(Provider.GOOGLE, unknown)

    async def _apply(self, tx: Transaction, cue: Cue, reads: Sequence[Read]) -> str:
        """Returns the id of a product that the catalog lacks, if there is one."""
        key = await self._key_of(tx, reads)
        if key is None:
            if cue.claimant and not updates.is_pending(reads[-1]):
                raise PurchaseCancelled if reads[-1].purchase else TokenRefused
            return ""
        # RevenueCat's reports take this same lock, because they change the same paid tier.
        await advisory_lock(tx, f"{Provider.GOOGLE}:{key}")
        tokens = {token.token: token for token in await store.with_key(tx, key)}
        for token in tokens.values():
            token.user_id = await owners.current(tx, token.user_id)
        holder = owners.holder_of(in_order(tokens.values()))
        for read in reads:
            token = tokens.get(read.token) or Token(read.token, key)
            updates.apply(token, read, cue.void, self._products, self._deps.clock.now())
            if token.facts.payments:
                so_far = owners.holder_of(in_order(tokens.values()))
                named = token.user_id or await owners.named_by_google(tx, read, so_far)
                token.user_id = await owners.current(tx, named)
                tokens[token.token] = token
        chain, token = in_order(tokens.values()), tokens[cue.token]
        keys = [key for one in chain for key in one.facts.payments]
        delivered = await self._deps.purchases.find_all(tx, Provider.GOOGLE, keys)
        claimant = await owners.current(tx, cue.claimant)
        await self._settle_owner(tx, chain, token, delivered, claimant)
        unknown = await self._deliver(tx, chain, token, delivered, holder)
        for one in chain:
            await store.save(tx, one)
        return unknown

    async def _key_of(self, tx: Transaction, reads: Sequence[Read]) -> str | None:
        """None for a token that was never paid, which leaves any token that it links to alone."""
        if known := await store.find(tx, reads[-1].token):
            return known.key
        if not updates.first_key(reads[-1]):
            return None
        for read in reversed(reads[:-1]):
            if replaced := await store.find(tx, read.token):
                return replaced.key
        return next(filter(None, map(updates.first_key, reads)))

    async def _settle_owner(
        self,
        tx: Transaction,
        chain: Sequence[Token],
        token: Token,
        delivered: Mapping[str, Purchase],
        claimant: UUID | None,
    ) -> None:
        """If Google names nobody, the owner is whoever was given the order, else the claimant."""
        given_to = next((purchase.user_id for purchase in delivered.values()), None)
        for one in chain:
            one.user_id = one.user_id or owners.holder_of(chain) or given_to or claimant
        owner = token.user_id
        if not (owner and claimant) or owner == claimant:
            return
        for_good = [purchase.key for purchase in delivered.values() if purchase.goods.tier]
        undeliverable = not delivered and await deleted_users.is_deleted(tx, owner)
        can_move = token.facts.renewal or for_good or undeliverable
        if not (can_move and await may_inherit(tx, owner, claimant)):
            raise owners.AnotherUsersPurchase
        for one in chain:
            one.user_id = claimant if one.user_id == owner else one.user_id
        for key in for_good:
            if tier := await self._deps.tiers.bought_with(tx, Provider.GOOGLE, key):
                await self._deps.tiers.move(tx, self._deps.clock.now(), tier, claimant)

    async def _deliver(
        self,
        tx: Transaction,
        chain: Sequence[Token],
        token: Token,
        delivered: Mapping[str, Purchase],
        earlier_holder: UUID | None,
    ) -> str:
        owner, token.unacknowledged_since = token.user_id, None
        if owner is None or (not delivered and await deleted_users.is_deleted(tx, owner)):
            # Nobody can be given it. Unless it is claimed, Google refunds it after three days.
            return ""
        unknown = ""
        for one in chain:
            for key, payment in one.facts.payments.items():
                if known := delivered.get(key):
                    # Another provider may have recorded the order, and a second start would refill.
                    payment.starts_at = known.purchased_at
                    payment.reversal = payment.reversal.latest(known.reversal)
                    if (known.reversal, known.quantity) == (payment.reversal, payment.quantity):
                        continue
                purchase = Purchase(
                    Provider.GOOGLE,
                    key,
                    one.user_id or owner,
                    payment.starts_at,
                    self._products.name_of(payment.google_id),
                    payment.quantity,
                    amount_milli=payment.amount_milli or 0,
                    currency=payment.currency,
                    sandbox=one.facts.sandbox,
                    reversal=payment.reversal,
                )
                recorded = await self._purchases.record(tx, purchase, renewal=".." in key)
                if not recorded and one is token:
                    unknown = payment.google_id
        if token.facts.renewal:
            await self._subscriptions.record(tx, chain, earlier_holder)
        if token.facts.unacknowledged:
            # Google's three days began at the payment, however late we heard of it.
            paid_at = token.facts.payments[token.facts.latest_key].starts_at
            token.unacknowledged_since = min(paid_at, self._deps.clock.now())
            if not unknown:
                await self._deps.inbox.add(tx, entries.acknowledgement(token))
        return unknown

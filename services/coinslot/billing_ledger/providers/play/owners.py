"""Whose a purchase is."""

from collections.abc import Sequence
from uuid import UUID

from coinslot.billing_ledger import deleted_users
from coinslot.billing_ledger.ledger import guests
from coinslot.billing_ledger.payments.errors import PaymentRefused
from coinslot.billing_ledger.providers.play import store
from coinslot.billing_ledger.providers.play.facts import Read, Token
from coinslot.billing_ledger.providers.play.objects import ProductPurchase
from coinslot.chassis.db.database import Transaction


class AnotherUsersPurchase(PaymentRefused):
    code = "PURCHASE_OF_ANOTHER_USER"
    default_detail = "This purchase belongs to another account."


def holder_of(tokens: Sequence[Token]) -> UUID | None:
    """The owner of a subscription's latest token that has one."""
    return next((token.user_id for token in reversed(tokens) if token.user_id), None)


async def current(tx: Transaction, user_id: UUID | None) -> UUID | None:
    """A guest who has merged into an account stands for that account."""
    return await guests.current_id(tx, user_id) if user_id else None


async def named_by_google(tx: Transaction, read: Read, holder: UUID | None) -> UUID | None:
    """The user in the obfuscated account id, else the subscription's holder, else the owner of the
    expired subscription that was bought again in the Play Store.
    """
    purchase = read.purchase
    if purchase is None or isinstance(purchase, ProductPurchase):
        return purchase.user_id if purchase else None
    named = await current(tx, purchase.external_account_identifiers.user_id)
    if named and not await deleted_users.is_deleted(tx, named):
        return named
    # Google goes on naming the first buyer, even after that account is deleted.
    context = purchase.out_of_app_purchase_context
    expired = await store.find(tx, context.expired_purchase_token)
    earlier = expired.user_id if expired else None
    return holder or earlier or named or context.expired_external_account_identifiers.user_id

"""Queues the deletion of a user's Stripe customer. It needs no SDK, so Stripe may be off."""

from uuid import UUID

import sqlalchemy as sa
from pydantic import BaseModel

from coinslot.billing_ledger.payments.inbox import Inbox, NewEntry
from coinslot.billing_ledger.providers.stripe.tables import customers
from coinslot.chassis.db.database import Transaction, advisory_lock

KIND = "stripe.departure"


class CustomerDeletion(BaseModel):
    customer: str


async def queue(tx: Transaction, inbox: Inbox, user_id: UUID) -> None:
    await advisory_lock(tx, f"customer:{user_id}")
    for customer in await tx.scalars(sa.select(customers.c.id).filter_by(user_id=user_id)):
        fact = CustomerDeletion(customer=customer)
        await inbox.add(tx, NewEntry(f"departure:{customer}", KIND, "user_deleted", fact))

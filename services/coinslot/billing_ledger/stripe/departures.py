"""Queues the end of a deleted user's billing. It needs no SDK, so it works while Stripe is off."""

from uuid import UUID

import sqlalchemy as sa
from pydantic import BaseModel

from coinslot.billing_ledger.payments.inbox import Arrival, Inbox
from coinslot.billing_ledger.stripe.tables import customers
from coinslot.chassis.db.database import Transaction, advisory_lock

KIND = "stripe.departure"


class Departure(BaseModel):
    customer: str


async def queue(tx: Transaction, inbox: Inbox, user_id: UUID) -> None:
    await advisory_lock(tx, f"customer:{user_id}")
    for customer in await tx.scalars(sa.select(customers.c.id).filter_by(user_id=user_id)):
        fact = Departure(customer=customer)
        await inbox.add(tx, Arrival(f"departure:{customer}", KIND, "user_deleted", fact))

"""Takes over the Stripe customer of an imported user, with its subscriptions."""

from dataclasses import dataclass
from uuid import UUID

from pydantic import BaseModel

from coinslot.api.auth.v1.events_pb2 import ImportClaimed
from coinslot.billing_ledger.payments.errors import Parked
from coinslot.billing_ledger.payments.inbox import Inbox, NewEntry
from coinslot.billing_ledger.providers.stripe.client import Missing
from coinslot.billing_ledger.providers.stripe.customers import Customers
from coinslot.billing_ledger.providers.stripe.objects import Customer
from coinslot.billing_ledger.providers.stripe.subscriptions import Subscriptions

KIND = "stripe.import"


class ImportedCustomer(BaseModel):
    customer: str
    user_id: UUID


async def queue(inbox: Inbox, claimed: ImportClaimed) -> None:
    """Through the inbox, which outlasts an outage of Stripe and shows an operator what failed."""
    if claimed.stripe_customer:
        fact = ImportedCustomer(customer=claimed.stripe_customer, user_id=UUID(claimed.user_id))
        await inbox.store(NewEntry(f"import:{fact.customer}", KIND, "import", fact, fact.user_id))


@dataclass(frozen=True)
class CustomerImport:
    customers: Customers
    subscriptions: Subscriptions

    async def take_over(self, imported: ImportedCustomer) -> None:
        customer, user_id, stripe = imported.customer, imported.user_id, self.customers.stripe
        try:
            await stripe.call(Customer, stripe.v1.customers.retrieve_async, customer)
        except Missing:
            raise Parked(f"Stripe has no customer {customer}.") from None
        # Store the customer before reading subscriptions, or a webhook in between is ignored.
        await self.customers.keep(user_id, customer, current=not await self.customers.find(user_id))
        if await self.customers.owner(customer) != user_id:
            raise Parked(f"The customer {customer} is another user's.")
        running = [one for one in await self.subscriptions.of_customer(customer) if not one.over]
        if running:
            # Cancelling, changing plan and the portal all go to the user's current customer.
            await self.customers.keep(user_id, customer, current=True)
        for subscription in running:
            await self.subscriptions.refresh(subscription.id)

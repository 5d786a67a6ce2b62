"""Checks an event's signature, and stores what it is about. It never calls Stripe."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any
from uuid import UUID

import stripe
from pydantic import AliasPath, BaseModel, Field, SecretStr, ValidationError

from coinslot.billing_ledger.payments.errors import BadSignature, StripeNotConfigured
from coinslot.billing_ledger.payments.inbox import Arrival, Inbox
from coinslot.billing_ledger.stripe.customers import Customers
from coinslot.billing_ledger.stripe.objects import Intent, Invoice, Object, Reversal, Session
from coinslot.chassis.errors import Invalid

CHECKOUT = "stripe.checkout"
SUBSCRIPTION = "stripe.subscription"
CHARGE = "stripe.charge"
INTENT = "stripe.intent"

MAX_AGE_SECONDS = 300

_INVOICE_EVENTS = ("invoice.paid", "invoice.payment_succeeded", "invoice.payment_failed")


class _Event(BaseModel):
    id: str = Field(pattern=r"^[ -~]{1,255}$")
    type: str = Field(pattern=r"^[ -~]{1,255}$")
    # Stripe's thin events have none.
    subject: dict[str, Any] = Field({}, validation_alias=AliasPath("data", "object"))


def checkout_arrival(key: str, source: str, session: Session, owner: UUID) -> Arrival:
    return Arrival(key, CHECKOUT, source, session, owner, complete=not session.subscription)


@dataclass(frozen=True)
class Webhook:
    inbox: Inbox
    customers: Customers
    # More than one while the secret is being replaced.
    secrets: Sequence[SecretStr]

    async def receive(self, body: bytes, signature: str) -> None:
        if not self.secrets:
            raise StripeNotConfigured
        if not any(_signed_with(secret, body, signature) for secret in self.secrets):
            raise BadSignature(
                f"Stripe-Signature does not match, or is over {MAX_AGE_SECONDS} seconds old."
            )
        try:
            arrival = await self._arrival(_Event.model_validate_json(body))
        except ValidationError:
            raise Invalid("The body is not a Stripe event.") from None
        if arrival:
            await self.inbox.store(arrival)

    async def _arrival(self, event: _Event) -> Arrival | None:
        if event.type.startswith("checkout.session."):
            session = Session.model_validate(event.subject)
            if event.type.endswith(".async_payment_failed"):
                session.intent_status = "requires_payment_method"
            owner = await self.customers.owner(session.customer)
            return checkout_arrival(event.id, event.type, session, owner) if owner else None
        if event.type == "payment_intent.succeeded":
            intent = Intent.model_validate(event.subject)
            arrival = Arrival(event.id, INTENT, event.type, intent, complete=True)
            return arrival if intent.invoice_id else None
        if event.type.startswith("customer.subscription."):
            kind, about = SUBSCRIPTION, Object.model_validate(event.subject).id or None
        elif event.type in _INVOICE_EVENTS:
            kind, about = SUBSCRIPTION, Invoice.model_validate(event.subject).subscription
        elif event.type == "charge.refunded":
            kind, about = CHARGE, Object.model_validate(event.subject).id
        elif event.type.startswith(("refund.", "charge.refund.", "charge.dispute.")):
            kind, about = CHARGE, Reversal.model_validate(event.subject).charge
        else:
            return None
        if not about:
            return None
        customer = event.subject.get("customer")
        owner = await self.customers.owner(customer) if isinstance(customer, str) else None
        return Arrival(event.id, kind, event.type, Object(id=about), owner)


def _signed_with(secret: SecretStr, body: bytes, signature: str) -> bool:
    try:
        stripe.WebhookSignature.verify_header(
            body, signature, secret.get_secret_value(), MAX_AGE_SECONDS
        )
    # The other two are what the SDK makes of a body that is not UTF-8, or a header not ASCII.
    except (stripe.SignatureVerificationError, UnicodeDecodeError, TypeError):
        return False
    return True

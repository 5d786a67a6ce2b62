"""Checks an event's signature, and stores what it is about. It never calls Stripe."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any
from uuid import UUID

import stripe
from pydantic import AliasPath, BaseModel, Field, SecretStr, ValidationError

from coinslot.billing_ledger.errors import StripeNotConfigured
from coinslot.billing_ledger.payments.errors import BadSignature
from coinslot.billing_ledger.payments.inbox import Inbox, NewEntry
from coinslot.billing_ledger.providers.stripe.customers import Customers
from coinslot.billing_ledger.providers.stripe.objects import (
    Intent,
    Invoice,
    Object,
    RefundOrDispute,
    Session,
)
from coinslot.chassis.errors import Invalid

CHECKOUT = "stripe.checkout"
SUBSCRIPTION = "stripe.subscription"
CHARGE = "stripe.charge"
INTENT = "stripe.intent"

MAX_AGE_SECONDS = 300

_INVOICE_EVENTS = (
    *("invoice.paid", "invoice.payment_succeeded", "invoice.payment_failed"),
    *("invoice.voided", "invoice.marked_uncollectible"),
)


class _Event(BaseModel):
    id: str = Field(pattern=r"^[ -~]{1,255}$")
    type: str = Field(pattern=r"^[ -~]{1,255}$")
    # Stripe's thin events have none.
    subject: dict[str, Any] = Field({}, validation_alias=AliasPath("data", "object"))


def checkout_new_entry(key: str, source: str, session: Session, owner: UUID) -> NewEntry:
    return NewEntry(key, CHECKOUT, source, session, owner, complete=not session.subscription)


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
            new_entry = await self._new_entry(_Event.model_validate_json(body))
        except ValidationError:
            raise Invalid("The body is not a Stripe event.") from None
        if new_entry:
            await self.inbox.store(new_entry)

    async def _new_entry(self, event: _Event) -> NewEntry | None:
        if event.type.startswith("checkout.session."):
            session = Session.model_validate(event.subject)
            if event.type.endswith(".async_payment_failed"):
                session.intent_status = "requires_payment_method"
            owner = await self.customers.owner(session.customer)
            return checkout_new_entry(event.id, event.type, session, owner) if owner else None
        if event.type == "payment_intent.succeeded":
            intent = Intent.model_validate(event.subject)
            new_entry = NewEntry(event.id, INTENT, event.type, intent, complete=True)
            return new_entry if intent.invoice_id else None
        if event.type.startswith("customer.subscription."):
            kind, about = SUBSCRIPTION, Object.model_validate(event.subject).id or None
        elif event.type in _INVOICE_EVENTS:
            kind, about = SUBSCRIPTION, Invoice.model_validate(event.subject).subscription
        elif event.type == "charge.refunded":
            kind, about = CHARGE, Object.model_validate(event.subject).id
        elif event.type.startswith(("refund.", "charge.refund.", "charge.dispute.")):
            kind, about = CHARGE, RefundOrDispute.model_validate(event.subject).charge
        else:
            return None
        if not about:
            return None
        customer = event.subject.get("customer")
        owner = await self.customers.owner(customer) if isinstance(customer, str) else None
        return NewEntry(event.id, kind, event.type, Object(id=about), owner)


def _signed_with(secret: SecretStr, body: bytes, signature: str) -> bool:
    try:
        stripe.WebhookSignature.verify_header(
            body, signature, secret.get_secret_value(), MAX_AGE_SECONDS
        )
    # The other two are what the SDK makes of a body that is not UTF-8, or a header not ASCII.
    except (stripe.SignatureVerificationError, UnicodeDecodeError, TypeError):
        return False
    return True

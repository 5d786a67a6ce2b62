"""Checks that an event is from RevenueCat, and stores it. It never calls RevenueCat."""

import hashlib
import hmac
import json
from dataclasses import dataclass

from pydantic import ValidationError

from coinslot.billing_ledger.payments.dependencies import PaymentDependencies
from coinslot.billing_ledger.payments.errors import BadSignature
from coinslot.billing_ledger.payments.inbox import NewEntry
from coinslot.billing_ledger.providers.revenuecat import customers, reports
from coinslot.billing_ledger.providers.revenuecat.objects import Envelope, Event
from coinslot.billing_ledger.providers.revenuecat.settings import RevenueCatSettings
from coinslot.chassis.errors import Invalid, Unauthenticated

SALE = "revenuecat.sale"
CUSTOMER = "revenuecat.customer"

_MAX_AGE_SECONDS = 300


class WebhookRefused(Unauthenticated):
    code = "WEBHOOK_AUTHORIZATION_INVALID"
    default_detail = "Authorization is not COINSLOT_REVENUECAT_WEBHOOK_AUTHORIZATION."


@dataclass(frozen=True)
class Webhook:
    deps: PaymentDependencies
    settings: RevenueCatSettings

    async def receive(self, body: bytes, authorization: str, signature: str) -> None:
        allowed = [one.get_secret_value() for one in self.settings.revenuecat_webhook_authorization]
        if not any(hmac.compare_digest(_token(one), _token(authorization)) for one in allowed):
            raise WebhookRefused
        if self.settings.revenuecat_signing_secret and not self._is_signed(body, signature):
            raise BadSignature(
                "X-RevenueCat-Webhook-Signature does not match, or is over"
                f" {_MAX_AGE_SECONDS} seconds old."
            )
        if event := _event(body):
            await self._store(event)

    async def _store(self, event: Event) -> None:
        """The sale is recorded from the event itself, so an outage of the API delays no purchase.

        The customer's record is read as well, for what came before a sign-in or a transfer.
        """
        inbox, key = self.deps.inbox, f"revenuecat:{event.id}"
        async with self.deps.database.transaction() as tx:
            customer = await customers.among(tx, event.app_user_ids)
            user_id = customer.user_id if customer else None
            if sale := reports.of_event(event, user_id):
                complete = sale.store != reports.STRIPE
                await inbox.add(tx, NewEntry(key, SALE, event.type, sale, user_id, complete))
            if customer:
                cue = NewEntry(f"{key}:customer", CUSTOMER, event.type, customer, user_id)
                await inbox.add(tx, cue)

    def _is_signed(self, body: bytes, header: str) -> bool:
        fields = [part.strip().partition("=")[::2] for part in header.split(",")]
        sent_at = dict(fields).get("t", "")
        if not (sent_at.isascii() and sent_at.isdigit() and len(sent_at) < 16):
            return False
        signed = f"{sent_at}.".encode() + body
        expected = [
            hmac.new(secret.get_secret_value().encode(), signed, hashlib.sha256).hexdigest()
            for secret in self.settings.revenuecat_signing_secret
        ]
        given = [value.lower().encode() for name, value in fields if name == "v1"]
        matches = any(hmac.compare_digest(a.encode(), b) for a in expected for b in given)
        return matches and abs(self.deps.clock.now().timestamp() - int(sent_at)) <= _MAX_AGE_SECONDS


def _token(authorization: str) -> bytes:
    """An operator may write `Bearer` in the dashboard, in the setting, in both or in neither."""
    scheme, _, rest = authorization.strip().partition(" ")
    return (rest if rest and scheme.lower() == "bearer" else authorization).strip().encode()


def _event(body: bytes) -> Event | None:
    """None for a type that changes no purchase, whatever else it holds."""
    try:
        fields = json.loads(body)["event"]
        kind = Envelope.model_validate(fields).type
        handled = kind in reports.OF_A_SALE or kind in reports.OF_A_CUSTOMER
        return Event.model_validate(fields) if handled else None
    except ValidationError as error:
        field = ".".join(map(str, ("event", *error.errors()[0]["loc"])))
        raise Invalid(f"{field} is missing or not valid.", field=field) from None
    except (ValueError, LookupError, TypeError, RecursionError):
        raise Invalid("The body must be JSON with an event.") from None

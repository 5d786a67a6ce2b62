"""Turns RevenueCat's events and customer records into reports of sales. It does no I/O.

A sale gets the provider and the key that its own store would give it, so that a purchase which is
heard from both is one purchase.
"""

from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from uuid import UUID

from pydantic import BaseModel

from coinslot.billing_ledger.payments.records import Provider, Reversal
from coinslot.billing_ledger.payments.sales.facts import Renewal, Sale, TransactionReport
from coinslot.billing_ledger.providers.revenuecat.objects import Bought, CustomerRecord, Event

STRIPE = "STRIPE"

_PROVIDERS = {
    "APP_STORE": Provider.APPLE,
    "MAC_APP_STORE": Provider.APPLE,
    "PLAY_STORE": Provider.GOOGLE,
}
_PAYMENTS = ("INITIAL_PURCHASE", "RENEWAL", "NON_RENEWING_PURCHASE", "SUBSCRIPTION_EXTENDED")
_STOPS = ("CANCELLATION", "EXPIRATION", "SUBSCRIPTION_PAUSED")
# These events describe one transaction.
OF_A_SALE = (*_PAYMENTS, *_STOPS, "UNCANCELLATION", "BILLING_ISSUE", "REFUND_REVERSED")
# These events only say that the customer's record has changed.
OF_A_CUSTOMER = ("TRANSFER", "PRODUCT_CHANGE", "PURCHASE_REDEEMED", "SUBSCRIBER_ALIAS")

_EPOCH = datetime.fromtimestamp(0, UTC)


class RelayedSale(BaseModel):
    """An inbox entry's fact."""

    store: str
    # The store's own id, as RevenueCat gave it.
    store_id: str
    report: TransactionReport
    # False if `expires_at` may include unpaid days of a grace period.
    ends_when_paid_time_ends: bool
    # When the subscription first began, if a customer's record says so.
    subscribed_at: datetime | None = None

    @property
    def provider(self) -> Provider:
        return _PROVIDERS.get(self.store, Provider.REVENUECAT)


def of_event(event: Event, owner: UUID | None) -> RelayedSale | None:
    complete = event.store and event.transaction_id and event.product_id and event.purchased_at_ms
    if event.type not in OF_A_SALE or not complete:
        return None
    bought = Bought(
        store=event.store,
        store_transaction_id=event.transaction_id,
        is_sandbox=event.environment == "SANDBOX",
        purchase_date=_moment(event.purchased_at_ms),
        expires_date=_moment(event.expiration_at_ms) if event.expiration_at_ms else None,
        period_type=event.period_type,
        ownership_type="FAMILY_SHARED" if event.is_family_share else "",
    )
    # A refund's price is negative.
    bought.amount, bought.currency = abs(event.price_in_purchased_currency), event.currency
    sale = _sale(event.product_id, bought, event.original_transaction_id)
    sale.owner, sale.quantity = owner, event.quantity
    sale.renewal = event.type == "RENEWAL" or sale.renewal
    report = TransactionReport(sale=sale, renewal=_renewal_of(event))
    if event.type == "REFUND_REVERSED":
        sale.reversal = Reversal(as_of=event.event_timestamp_ms)
    elif (event.type, event.cancel_reason) == ("CANCELLATION", "CUSTOMER_SUPPORT"):
        report.refunded_ms = event.event_timestamp_ms
    return RelayedSale(
        store=event.store,
        store_id=event.transaction_id,
        report=report,
        ends_when_paid_time_ends=event.type in _PAYMENTS,
    )


def of_record(record: CustomerRecord, user_id: UUID) -> Iterator[RelayedSale]:
    """The oldest first."""
    subscriber, read_at = record.subscriber, _moment(record.request_date_ms)
    listed = [
        (name, one) for name, all_of in subscriber.non_subscriptions.items() for one in all_of
    ]
    listed = sorted([*listed, *subscriber.subscriptions.items()], key=lambda p: p[1].purchase_date)
    for number, (product_id, bought) in enumerate(listed):
        # Without the store's id, only its event can tell a purchase from one already granted.
        if not (bought.store and bought.store_transaction_id):
            continue
        plan = "" if ":" in product_id else bought.product_plan_identifier
        sale = _sale(f"{product_id}:{plan}" if plan else product_id, bought, "")
        # Of a subscription's products, the one bought last says whether it renews.
        renewal = Renewal(
            signed_at=read_at + timedelta(microseconds=number),
            renews=not (bought.unsubscribe_detected_at or bought.auto_resume_date),
            retrying=bought.billing_issues_detected_at is not None,
            grace_ends_at=bought.grace_period_expires_date,
        )
        sale.owner = user_id
        report = TransactionReport(sale=sale, renewal=renewal, claimant=user_id, held_at=read_at)
        if bought.refunded_at:
            report.refunded_ms = int(bought.refunded_at.timestamp() * 1000)
        yield RelayedSale(
            store=bought.store,
            store_id=bought.store_transaction_id,
            report=report,
            ends_when_paid_time_ends=not renewal.retrying,
            subscribed_at=bought.original_purchase_date or bought.purchase_date,
        )


def _sale(product_id: str, bought: Bought, original_id: str) -> Sale:
    provider, store_id = _PROVIDERS.get(bought.store), bought.store_transaction_id
    sandbox = bought.is_sandbox or bought.store == "TEST_STORE"
    prefix = "sandbox:" if sandbox and provider is not Provider.GOOGLE else ""
    if provider is Provider.GOOGLE:
        # A renewal's order is the first one's, with `..0`, `..1` and so on.
        original_id = (original_id or store_id).partition("..")[0]
    elif provider is None:
        prefix += f"{bought.store.lower()}:"
    key = prefix + store_id
    if provider is None and bought.expires_date:
        # Stripe's id is the subscription item's, and so the same in every period.
        key += f":{bought.purchase_date.timestamp() // 1:.0f}"
    return Sale(
        key=key,
        transaction_id=key,
        original_id=prefix + (original_id or store_id),
        original_id_guessed=not original_id,
        product_id=product_id,
        quantity=1,
        purchased_at=bought.purchase_date,
        expires_at=bought.expires_date,
        renewal=original_id not in ("", store_id),
        free_trial=bought.period_type == "TRIAL",
        price_milli=round(max(bought.amount, 0) * 1000),
        currency=bought.currency.lower(),
        sandbox=sandbox,
        owner=None,
        reversal=Reversal(),
        family_shared=bought.ownership_type == "FAMILY_SHARED",
        relayed=True,
    )


def _renewal_of(event: Event) -> Renewal | None:
    # A failed payment sends this along with BILLING_ISSUE, which alone has the grace period.
    if event.cancel_reason == "BILLING_ERROR" and event.type == "CANCELLATION":
        return None
    # A refund doesn't say whether the subscription goes on.
    if event.cancel_reason == "CUSTOMER_SUPPORT" or event.type == "REFUND_REVERSED":
        return None
    grace_ms = event.grace_period_expiration_at_ms
    return Renewal(
        signed_at=_moment(event.event_timestamp_ms),
        renews=event.type not in _STOPS,
        retrying=event.type == "BILLING_ISSUE",
        grace_ends_at=_moment(grace_ms) if grace_ms else None,
    )


def _moment(milliseconds: int) -> datetime:
    return _EPOCH + timedelta(milliseconds=milliseconds)

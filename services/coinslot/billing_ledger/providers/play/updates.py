"""How a read from Google changes what is kept of a token. It does no I/O.

Payments are only ever added and reversals only grow, so a late read can undo neither.
"""

from collections.abc import Mapping
from datetime import datetime, timedelta

from coinslot.billing_ledger.providers.play.facts import (
    Facts,
    Payment,
    Read,
    Renewal,
    Token,
    Void,
    digest,
)
from coinslot.billing_ledger.providers.play.objects import (
    ACKNOWLEDGED,
    CONSUMED,
    Order,
    ProductPurchase,
    SubscriptionLineItem,
    SubscriptionPurchase,
)
from coinslot.billing_ledger.providers.play.products import PlayProducts

# While it retries a renewal, Google keeps a subscription active for a day without saying so.
_SILENT_GRACE = timedelta(days=2)


def is_pending(read: Read) -> bool:
    return read.purchase is not None and read.purchase.state == "PENDING"


def first_key(read: Read) -> str:
    """The key of a token that is new to us. Empty unless the token is paid."""
    purchase = read.purchase
    if isinstance(purchase, ProductPurchase) and purchase.state == "PURCHASED":
        return purchase.order_id or f"token:{digest(read.token)}"
    if isinstance(purchase, SubscriptionPurchase) and (owned := purchase.owned):
        # A renewal's order id is the first order's, followed by `..0`, `..1` and so on.
        return owned[0].latest_successful_order_id.partition("..")[0]
    return ""


def apply(
    token: Token, read: Read, void: Void | None, products: PlayProducts, now: datetime
) -> None:
    purchase, facts = read.purchase, token.facts
    if read.ticket > token.ticket:
        token.ticket, facts.unacknowledged = read.ticket, False
        if isinstance(purchase, ProductPurchase):
            _apply_products(token, purchase, read.orders, products, now)
        elif purchase and purchase.owned:
            _apply_subscription(facts, purchase, read.orders, products, now)
        elif facts.renewal and purchase is None:
            facts.renewal.state, facts.renewal.renews = "EXPIRED", False
    if isinstance(purchase, SubscriptionPurchase) and facts.renewal:
        _add_skipped_periods(facts.payments, facts.renewal, purchase, read.orders, now)
    if void and void not in facts.voids:
        facts.voids.append(void)
    for payment in facts.payments.values():
        _apply_refunds(payment, read.orders.get(payment.order_id, Order()), facts.voids)


def _apply_products(
    token: Token,
    purchase: ProductPurchase,
    orders: Mapping[str, Order],
    products: PlayProducts,
    now: datetime,
) -> None:
    facts, paid = token.facts, purchase.state == "PURCHASED"
    facts.sandbox = purchase.test_purchase_context is not None
    known = {payment.google_id: payment for payment in facts.payments.values()}
    unfinished = purchase.acknowledgement_state != ACKNOWLEDGED
    for item in purchase.product_line_item:
        offer, payment = item.product_offer_details, known.get(item.product_id)
        if payment is None:
            payment = Payment(
                order_id=purchase.order_id,
                google_id=item.product_id,
                quantity=offer.quantity,
                starts_at=purchase.purchase_completion_time or now,
            )
            _price(payment, orders.get(purchase.order_id), item.product_id)
            # One order can hold several products.
            key = f"{token.key}:{item.product_id}" if facts.payments else token.key
            facts.payments[key] = payment
        if purchase.state == "CANCELLED":
            payment.reverse(1, 1)
        elif offer.refundable_quantity is not None:
            payment.reverse(payment.quantity - offer.refundable_quantity, payment.quantity)
        if products.is_consumable(item.product_id):
            unfinished |= offer.consumption_state != CONSUMED
    facts.unacknowledged = paid and unfinished


def _apply_subscription(
    facts: Facts,
    purchase: SubscriptionPurchase,
    orders: Mapping[str, Order],
    products: PlayProducts,
    now: datetime,
) -> None:
    def precedence(item: SubscriptionLineItem) -> tuple[bool, datetime, float]:
        expiry = item.expiry_time or now
        return expiry > now, min(expiry, now), products.rank_of(item.google_id)

    # With add-ons, or after a deferred change, the highest tier that still runs counts.
    item = max(purchase.owned, key=precedence)
    waiting = [one for one in purchase.line_items if not one.latest_successful_order_id]
    renewing = any(one.auto_renewing_plan.auto_renew_enabled for one in purchase.line_items)
    facts.sandbox = purchase.test_purchase is not None
    renewal = facts.renewal = Renewal(
        state=purchase.state,
        started_at=purchase.start_time or now,
        expires_at=item.expiry_time or now,
        renews=renewing and purchase.state not in ("CANCELED", "EXPIRED"),
        next_google_id=(waiting or [item])[0].google_id,
        replaces=purchase.linked_purchase_token and digest(purchase.linked_purchase_token),
    )
    order_id = item.latest_successful_order_id
    if order_id not in facts.payments:
        facts.payments[order_id] = _period(item, renewal, order_id, orders.get(order_id), now)
    payment = facts.payments[order_id]
    paid_until = payment.ends_at or now
    if renewal.state == "ACTIVE" and renewal.expires_at > paid_until + _SILENT_GRACE:
        # The operator deferred the renewal, or Google added the unused time of an earlier plan.
        payment.ends_at = renewal.expires_at
    if purchase.canceled_state_context.replacement_cancellation is not None:
        # The paid period stays in force until the replacing token is reported.
        renewal.state, renewal.expires_at = "CANCELED", paid_until
    acknowledged = purchase.acknowledgement_state == ACKNOWLEDGED
    facts.unacknowledged = not acknowledged and purchase.state != "EXPIRED"


def _add_skipped_periods(
    payments: dict[str, Payment],
    renewal: Renewal,
    purchase: SubscriptionPurchase,
    orders: Mapping[str, Order],
    now: datetime,
) -> None:
    """Add the orders that were replaced as the latest before any read saw them."""
    for order_id, order in orders.items():
        for item in purchase.owned:
            ended_at = order.line_of(item.product_id).subscription_details.service_period_end_time
            if order_id not in payments and ended_at and ended_at <= now:
                payments[order_id] = _period(item, renewal, order_id, order, now)


def _period(
    item: SubscriptionLineItem, renewal: Renewal, order_id: str, order: Order | None, now: datetime
) -> Payment:
    """The order says which dates were paid for. `expiryTime` also counts unpaid days of grace."""
    details = (order or Order()).line_of(item.product_id).subscription_details
    # Without the order, a renewal is taken to begin when it is first seen.
    seen_at = min(now, renewal.expires_at)
    starts_at = seen_at if ".." in order_id else renewal.started_at
    ends_at = seen_at if renewal.state in ("IN_GRACE_PERIOD", "ON_HOLD") else renewal.expires_at
    trial = details.offer_phase_details.free_trial_details or item.offer_phase.free_trial
    payment = Payment(
        order_id=order_id,
        google_id=item.google_id,
        starts_at=details.service_period_start_time or starts_at,
        ends_at=details.service_period_end_time or ends_at,
        free_trial=trial is not None,
    )
    _price(payment, order, item.product_id)
    return payment


def _price(payment: Payment, order: Order | None, product_id: str) -> None:
    if order:
        total = order.line_of(product_id).total if len(order.line_items) > 1 else order.total
        payment.amount_milli, payment.currency = total.milli, total.currency_code.lower()


def _apply_refunds(payment: Payment, order: Order, voids: list[Void]) -> None:
    refunds = [one for one in order.order_history.partial_refund_events if one.state != "PENDING"]
    if order.state == "REFUNDED":
        payment.reverse(1, 1)
    elif payment.ends_at is None:
        voided = sum(void.quantity or payment.quantity for void in voids)
        payment.reverse(voided, payment.quantity)
    elif refunds:
        payment.reverse(sum(one.refund_details.total.milli for one in refunds), order.total.milli)
    elif not payment.reversal.part and any(void.order_id == payment.order_id for void in voids):
        payment.reverse(1, 1)

"""What a user is told. Notices are read off each change, so a repeated report sends none."""

from collections.abc import Iterator
from typing import Any
from uuid import UUID

from coinslot.api.notifier.v1.events_pb2 import NoticeIssued
from coinslot.billing_ledger.payments.records import PaidTier, Provider, Purchase, Status
from coinslot.catalog import Catalog


def of_purchase(
    catalog: Catalog, was: Purchase | None, purchase: Purchase
) -> Iterator[NoticeIssued]:
    product = catalog.products.get(purchase.product)
    label = product.label if product else "your purchase"
    data = {
        "purchase_id": str(purchase.id),
        "product": purchase.product,
        "provider": purchase.provider,
    }

    def notice(event: str, title: str, body: str) -> NoticeIssued:
        return _notice(purchase.user_id, f"payment.{event}", data, title, body)

    if purchase.status is Status.FAILED and (was is None or was.status is Status.PENDING):
        yield notice("failed", "Payment failed", f"The payment for {label} did not go through.")
    if not purchase.paid:
        return
    if not ((was and was.paid) or purchase.reversal.total):
        if purchase.provider is Provider.CODE:
            yield notice("received", "Code redeemed", "Its credit is in your balance.")
        elif purchase.amount_milli or purchase.goods.credits or purchase.goods.tier:
            yield notice("received", "Payment received", f"Thank you for buying {label}.")
    share = purchase.reversal.part / purchase.reversal.whole
    share_before = was.reversal.part / was.reversal.whole if was and was.paid else 0
    if share > share_before:
        extent = "in full" if purchase.reversal.total else "in part"
        yield notice("refunded", "Payment refunded", f"The payment for {label} went back {extent}.")
    elif share < share_before:
        yield notice("restored", "Refund reversed", f"A refund for {label} was reversed.")


def of_subscription(tier: PaidTier) -> NoticeIssued:
    """With no title, so it refreshes an open app and is not stored."""
    data = {
        "subscription_id": str(tier.id),
        "product": tier.product,
        "status": tier.standing,
        "cancel_at_period_end": tier.cancel_at_period_end,
    }
    return _notice(tier.user_id, "subscription.updated", data)


def _notice(
    user_id: UUID, event: str, data: dict[str, Any], title: str = "", body: str = ""
) -> NoticeIssued:
    notice = NoticeIssued(user_id=str(user_id), type=event, title=title, body=body)
    notice.data.update(data)
    return notice

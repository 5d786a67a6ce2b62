"""Purchases and subscriptions, in the whole units that an app shows."""

from collections.abc import Mapping
from datetime import datetime

from coinslot.api.payments.v1 import payments_pb2 as pb
from coinslot.billing_ledger.payments.records import PaidTier, Provider, Purchase
from coinslot.chassis.rpc.wire import timestamp


def whole(credits_milli: Mapping[str, int]) -> dict[str, float]:
    return {unit: amount_milli / 1000 for unit, amount_milli in credits_milli.items()}


def purchase(found: Purchase | None) -> pb.Purchase | None:
    if found is None:
        return None
    reversal, status = found.reversal, str(found.status)
    if reversal.part:
        status = "refunded" if reversal.total else "partly_refunded"
    return pb.Purchase(
        id=str(found.id),
        provider=found.provider,
        product=found.product,
        quantity=found.quantity,
        status=status,
        amount=found.amount_milli / 1000,
        currency=found.currency,
        credits=whole(found.goods.credits) if found.paid else {},
        refunded_share=reversal.part / reversal.whole,
        sandbox=found.sandbox,
        purchased_at=timestamp(found.purchased_at),
        store_id="" if found.provider is Provider.CODE else found.key,
    )


def subscription(found: PaidTier | None, now: datetime) -> pb.Subscription | None:
    if found is None:
        return None
    return pb.Subscription(
        id=str(found.id),
        provider=found.provider,
        product=found.product,
        tier=found.tier,
        status=found.standing_at(now),
        period_end=timestamp(found.period_end),
        cancel_at_period_end=found.cancel_at_period_end,
        paid_through=timestamp(found.paid_through),
        next_product=found.next_product,
    )

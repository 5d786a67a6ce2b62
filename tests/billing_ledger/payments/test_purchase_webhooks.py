"""What a team's server hears of purchases, refunds, subscriptions and tiers."""

import pytest

from coinslot.api.payments.v1.events_pb2 import PurchaseChanged
from tests.fakes import websites
from tests.notifier.webhooks.receiver import Receiver


@pytest.fixture
async def hook(stack):
    async with websites.serving() as site:
        yield await Receiver.added(site, await stack.sign_in_admin())


async def test_a_purchase_and_each_move_of_its_money_is_one_webhook(market, user, hook):
    stripe = market.stripe
    session = stripe.pay(await market.checkout(user, "gpu_60_minutes"))
    paid = stripe.take_events()
    await market.deliver(paid)
    await market.verify(user, session["id"])
    [bought] = await hook.data("purchase.completed")
    price = session["amount_total"] / 100
    wanted = {"user_id": user.id, "provider": "stripe", "product": "gpu_60_minutes", "quantity": 1}
    wanted |= {"credits": {"gpu_seconds": 3600}, "amount": price, "refunded_amount": 0}
    assert wanted.items() <= bought.items()

    charge = stripe.charge_of(session)
    stripe.refund(charge, 100)
    await market.deliver()
    assert await hook.data("purchase.refunded") == [bought | {"refunded_amount": 1}]
    dispute = stripe.dispute(charge)
    stripe.close_dispute(dispute, "lost")
    await market.deliver()
    in_full = bought | {"refunded_amount": price, "fully_refunded": True}
    assert (await hook.data("purchase.refunded", 2))[1] == in_full
    stripe.close_dispute(dispute, "won")
    await market.deliver()
    assert await hook.data("purchase.refund_reversed") == [bought | {"refunded_amount": 1}]
    assert len(await market.stack.events(PurchaseChanged)) == 4


async def test_a_trial_changes_the_subscription_and_the_tier_and_is_no_purchase(market, user, hook):
    await market.buy(user, "creator_with_trial")
    [changed, *_] = await hook.data("subscription.changed")
    wanted = {"user_id": user.id, "status": "trialing", "tier": "creator", "version": 1}
    assert wanted.items() <= changed.items()
    assert changed["period_end"].endswith("Z")
    tier = {"user_id": user.id, "tier": "creator", "previous_tier": "free"}
    assert await hook.data("tier.changed") == [tier]
    assert await market.stack.events(PurchaseChanged) == []

import pytest

from tests.billing_ledger.payments.market import (
    HOBBY,
    WELCOME,
    credit,
    purchases,
    reaches,
    seconds,
)


async def test_partial_refunds_follow_the_running_total_and_a_failed_one_is_restored(market, user):
    stripe = market.stripe
    charge = stripe.charge_of(await market.buy(user, "gpu_60_minutes"))
    stripe.refund(charge, 333)
    first = stripe.take_events()
    second = stripe.refund(charge, 1)
    await market.deliver(stripe.take_events() + first)
    # 334 of 999 cents is 1,203.6036 of 3,600 seconds, and the fraction stays with the user.
    assert await seconds(user) == 2996.397
    assert (await purchases(user))[0]["status"] == "partly_refunded"

    stripe.fail_refund(second)
    await market.deliver()
    assert await seconds(user) == WELCOME + 2400
    stripe.refund(charge)
    await market.deliver()
    assert await seconds(user) == WELCOME
    assert (await purchases(user))[0]["status"] == "refunded"
    told = ["payment.received", "payment.refunded", "payment.restored", "payment.refunded"]
    assert await market.notices(user) == told


async def test_a_lost_dispute_makes_spent_credit_a_debt_and_a_late_win_restores_it(market, user):
    stripe = market.stripe
    charge = stripe.charge_of(await market.buy(user, "gpu_60_minutes"))
    await market.spend(user, WELCOME + 1000)
    dispute = stripe.dispute(charge)
    await market.deliver()
    assert await credit(user) == (2600, 0)

    stripe.close_dispute(dispute, "lost")
    await market.deliver()
    assert await credit(user) == (0, 1000)
    stripe.close_dispute(dispute, "won")
    await market.deliver()
    assert await credit(user) == (2600, 0)


async def test_a_refund_and_a_dispute_together_take_no_more_than_was_granted(market, user):
    stripe = market.stripe
    charge = stripe.charge_of(await market.buy(user, "studio_pack"))
    stripe.refund(charge, 2000)
    stripe.close_dispute(stripe.dispute(charge), "lost")
    await market.deliver()
    assert (await credit(user), await credit(user, "ai_minutes")) == ((WELCOME, 0), (30, 0))


async def test_a_refund_that_comes_before_its_purchase_wins(market, user):
    session = market.stripe.pay(await market.checkout(user, "gpu_60_minutes"))
    paid = market.stripe.take_events()
    market.stripe.refund(market.stripe.charge_of(session))
    await market.deliver()
    await market.deliver(paid)
    assert await seconds(user) == WELCOME
    assert await market.notices(user) == ["payment.refunded"]


@pytest.mark.parametrize("old_shape", [False, True])
async def test_a_period_refunded_in_full_gives_no_tier_until_the_next_is_paid(
    market, user, old_shape
):
    stripe = market.stripe
    stripe.old_shape = old_shape
    subscription = await market.buy(user, "hobby_monthly")
    charge = stripe.charge_of(stripe.get(subscription["latest_invoice"]))
    stripe.refund(charge, 100)
    await market.deliver()
    assert len(await market.tier_events(user)) == 1

    stripe.refund(charge)
    await market.deliver()
    await reaches(user, "free", WELCOME)
    stripe.renew(subscription)
    await market.deliver()
    await reaches(user, "hobby", WELCOME + HOBBY)
    assert [one["status"] for one in await purchases(user)] == ["paid", "refunded"]

"""A tier and its allowance follow the money that arrived and stayed, whatever Stripe's status."""

from tests.billing_ledger.payments.market import (
    CHECKOUT,
    CREATOR,
    HOBBY,
    PLAN,
    VIRAL,
    change,
    credit,
    purchases,
    subscription,
)
from tests.stack import ok, refusal


async def by_debit(market, user, product):
    session = market.stripe.pay(await market.checkout(user, product), delayed=True)
    await market.deliver()
    return market.stripe.get(session["subscription"])


async def test_a_bank_debit_gives_nothing_until_it_clears_and_nothing_if_it_bounces(market):
    stripe, user = market.stripe, await market.without_credit()
    bounced = await by_debit(market, user, "viral_yearly")
    assert await market.state(user) == ("free", 0)
    assert (await purchases(user))[0]["status"] == "pending"
    refusal(await user.post(CHECKOUT, json={"product": "viral_yearly"}), 409, "ALREADY_SUBSCRIBED")
    stripe.void(stripe.get(bounced["latest_invoice"]))
    await market.deliver()
    market.clock.advance(days=40)
    assert (bounced["status"], await market.state(user)) == ("active", ("free", 0))
    assert (await purchases(user))[0]["status"] == "failed"

    cleared = await by_debit(market, user, "hobby_monthly")
    market.clock.advance(days=4)
    stripe.pay_invoice(stripe.get(cleared["latest_invoice"]))
    await market.deliver()
    assert (bounced["status"], await market.state(user)) == ("canceled", ("hobby", HOBBY))


async def test_an_unpaid_renewal_keeps_the_tier_and_refills_once_when_it_is_paid(market):
    stripe, user = market.stripe, await market.without_credit()
    bought = await market.buy(user, "viral_monthly")
    await market.state(user)
    await market.spend(user, VIRAL - 100)
    renewal = stripe.renew(bought, draft=True)
    assert await market.state(user) == ("viral", 100)
    await market.deliver()
    refusal(await change(user, "viral_yearly"), 409, "SUBSCRIPTION_NOT_PAID")
    market.clock.advance(days=9)
    assert await market.use_up(user) == 100

    stripe.collect(renewal)
    paid = stripe.take_events()
    await market.deliver(paid)
    assert await market.use_up(user) == VIRAL
    await market.deliver([event | {"id": event["id"] + "again"} for event in paid])
    assert await market.state(user) == ("viral", 0)

    # The next renewal fails, and its events are lost. So are those of its recovery.
    stripe.declining.add(bought["customer"])
    stripe.renew(bought)
    market.clock.advance(days=2)
    assert await market.state(user) == ("viral", 0)
    market.clock.advance(days=2)
    assert await market.state(user) == ("free", 0)
    stripe.recover(bought)
    await market.reconcile()
    assert await market.state(user) == ("viral", VIRAL)


async def test_debt_stays_when_a_subscription_ends(market):
    stripe, user = market.stripe, await market.without_credit()
    bought = await market.buy(user, "creator_monthly")
    pack = await market.buy(user, "studio_pack")
    await market.state(user)
    await market.spend(user, CREATOR + 5000)
    stripe.refund(stripe.charge_of(pack))
    ok(await user.post(f"{PLAN}/cancel"))
    await market.deliver()
    assert await credit(user) == (0, 5000)
    stripe.renew(bought)
    await market.deliver()
    assert (await market.state(user), await credit(user)) == (("free", 0), (0, 5000))


async def test_an_upgrade_that_is_charged_back_leaves_the_plan_that_was_paid_for(market):
    stripe, user = market.stripe, await market.without_credit()
    bought = await market.buy(user, "hobby_yearly")
    market.clock.advance(days=10)
    ok(await change(user, "viral_yearly"))
    dispute = stripe.dispute(market.last_charge(bought))
    await market.deliver()
    assert (await market.state(user))[0] == "viral"

    stripe.close_dispute(dispute, "lost")
    await market.deliver()
    assert (bought["status"], await market.state(user)) == ("canceled", ("hobby", HOBBY))
    await market.use_up(user)
    market.move_into(bought, 0.99)
    assert await market.state(user) == ("hobby", HOBBY)
    market.move_into(bought, 1)
    assert await market.state(user) == ("free", 0)


async def test_an_upgrade_whose_base_was_refunded_lasts_as_long_as_its_own_money(market):
    user = await market.without_credit()
    bought = await market.buy(user, "creator_yearly")
    base = market.last_charge(bought)
    ok(await change(user, "viral_yearly"))
    market.stripe.refund(base)
    await market.deliver()
    # 641 of 890 dollars is 72% of the year.
    market.move_into(bought, 0.71)
    assert (await market.state(user))[0] == "viral"
    market.move_into(bought, 0.73)
    assert await market.state(user) == ("free", 0)


async def test_a_refunded_year_is_not_credited_again_and_a_new_checkout_costs_in_full(market):
    stripe, user = market.stripe, await market.without_credit()
    refunded = await market.buy(user, "creator_yearly")
    await market.use_up(user)
    stripe.refund(market.last_charge(refunded))
    stripe.take_events()
    assert "new checkout" in refusal(await change(user, "viral_yearly"), 409)

    bought = await market.buy(user, "viral_yearly")
    assert (refunded["status"], market.last_charge(bought)["amount"]) == ("canceled", 89_000)
    assert await market.state(user) == ("viral", VIRAL)


async def test_a_lost_dispute_a_little_under_its_charge_ends_the_tier_and_the_billing(market):
    stripe, user = market.stripe, await market.without_credit()
    bought = await market.buy(user, "creator_yearly")
    dispute = stripe.dispute(market.last_charge(bought), 24_810)
    stripe.close_dispute(dispute, "lost")
    await market.deliver()
    assert (bought["status"], await market.state(user)) == ("canceled", ("free", 0))
    ok(await user.post(CHECKOUT, json={"product": "creator_yearly"}))

    # The bank changes its mind, so the year is paid for after all.
    stripe.close_dispute(dispute, "won")
    await market.deliver()
    assert await market.state(user) == ("creator", CREATOR)


async def test_a_lost_dispute_of_an_earlier_month_stops_billing_and_leaves_the_paid_one(market):
    stripe, user = market.stripe, await market.without_credit()
    bought = await market.buy(user, "hobby_monthly")
    first = market.last_charge(bought)
    stripe.renew(bought)
    stripe.close_dispute(stripe.dispute(first), "lost")
    await market.deliver()
    assert (bought["cancel_at_period_end"], await market.state(user)) == (True, ("hobby", HOBBY))


async def test_goodwill_a_won_dispute_a_failed_refund_and_a_full_discount_cost_nothing(market):
    stripe, user = market.stripe, await market.without_credit()
    bought = await market.buy(user, "creator_monthly")
    await market.state(user)
    await market.spend(user, 200)
    charge = market.last_charge(bought)
    stripe.refund(charge, 1000)
    stripe.close_dispute(stripe.dispute(charge), "won")
    await market.deliver()
    assert await market.state(user) == ("creator", CREATOR - 200)
    refund = stripe.refund(charge)
    await market.deliver()
    assert await market.state(user) == ("free", 0)
    stripe.fail_refund(refund)
    await market.deliver()
    assert await market.state(user) == ("creator", CREATOR - 200)
    assert not (await subscription(user))["cancel_at_period_end"]
    assert ok(await change(user, "viral_monthly"))["status"] == "changed"

    admin, friend = await market.stack.sign_in_admin(), await market.without_credit()
    ok(await admin.post("/api/v1/admin/promotion-codes", json={"code": "GIFT", "percent_off": 100}))
    await market.buy(friend, "hobby_monthly", promotion_code="GIFT")
    assert (await market.state(friend), await purchases(friend)) == (("hobby", HOBBY), [])


async def test_a_person_has_one_trial_whichever_kind_and_account_it_is(market):
    user = await market.without_credit()
    assert (await market.buy(user, "creator_with_trial"))["status"] == "trialing"
    assert await market.state(user) == ("creator", CREATOR)
    returned = await market.delete_and_return(user)
    refusal(await returned.post("/api/v1/users/me/trial"), 409, "TRIAL_USED")
    assert (await market.buy(returned, "creator_with_trial"))["status"] == "active"

    other = await market.without_credit()
    ok(await other.post("/api/v1/users/me/trial"))
    assert (await market.buy(other, "creator_with_trial"))["status"] == "active"


async def test_a_trial_checkout_that_is_paid_during_our_trial_adds_no_allowance(market):
    user = await market.without_credit()
    left_open = await market.checkout(user, "creator_with_trial")
    ok(await user.post("/api/v1/users/me/trial"))
    await market.spend(user, 7000)
    bought = market.stripe.get(market.stripe.pay(left_open)["subscription"])
    await market.deliver()
    assert bought["status"] == "trialing"
    assert await market.state(user) == ("creator", CREATOR - 7000)

    market.stripe.renew(bought)
    await market.deliver()
    assert await market.state(user) == ("creator", CREATOR)


async def test_the_trial_gives_one_allowance_that_is_apart_from_a_paid_one(market):
    early, late = await market.without_credit(), await market.without_credit()
    # The free tier's month turns during the trial.
    market.clock.advance(days=27)
    for user in (early, late):
        ok(await user.post("/api/v1/users/me/trial"))
    assert await market.use_up(early) == CREATOR
    market.clock.advance(days=5)
    assert await market.state(early) == ("creator", 0)

    for user in (early, late):
        await market.buy(user, "hobby_monthly")
    assert await market.state(early) == ("creator", HOBBY)
    await market.state(late)
    await market.spend(late, CREATOR)
    market.clock.advance(days=2)
    assert await market.state(early) == await market.state(late) == ("hobby", HOBBY)


async def test_a_cheap_plan_refills_only_its_own_part_of_a_higher_tier(market):
    admin, user = await market.stack.sign_in_admin(), await market.without_credit()
    ok(await admin.post(f"/api/v1/admin/users/{user.id}/tiers", json={"tier": "viral"}))
    assert await market.use_up(user) == VIRAL
    market.clock.advance(days=10)
    bought = await market.buy(user, "hobby_monthly")
    assert await market.use_up(user) == HOBBY
    market.clock.advance(days=22)
    assert await market.use_up(user) == VIRAL - HOBBY
    market.stripe.renew(bought)
    await market.deliver()
    assert await market.state(user) == ("viral", HOBBY)

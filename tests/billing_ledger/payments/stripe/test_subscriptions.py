import asyncio

import pytest

from coinslot.api.payments.v1.events_pb2 import Standing
from tests.billing_ledger.payments.market import (
    CHECKOUT,
    CREATOR,
    HOBBY,
    INBOX,
    PLAN,
    WELCOME,
    change,
    purchases,
    reaches,
    subscription,
)
from tests.fakes.stripe.subscriptions import item_of
from tests.stack import ok, refusal


@pytest.mark.parametrize("old_shape", [False, True])
async def test_allowances_reset_once_for_each_period_and_not_for_a_change(market, user, old_shape):
    stripe = market.stripe
    stripe.old_shape = old_shape
    session = stripe.pay(await market.checkout(user, "hobby_monthly"))
    assert ok(await market.verify(user, session["id"]))["subscription"]["status"] == "active"
    await reaches(user, "hobby", WELCOME + HOBBY)
    await market.spend(user, 1000)
    await market.deliver()

    market.move_into(stripe.get(session["subscription"]), 1 / 3)
    assert ok(await change(user, "creator_monthly"))["subscription"]["tier"] == "creator"
    await market.deliver()
    # A third of a month of hobby, and two thirds of creator.
    await reaches(user, "creator", WELCOME + 600 + 4800 - 1000)

    stripe.renew(stripe.get(session["subscription"]))
    renewal = stripe.take_events()
    await market.deliver(renewal)
    await reaches(user, "creator", WELCOME + CREATOR)
    await market.spend(user, 500)
    await market.deliver([event | {"id": event["id"] + "again"} for event in renewal])
    await reaches(user, "creator", WELCOME + CREATOR - 500)

    created, changed, renewed = await market.tier_events(user)
    assert created.renewed_at == changed.renewed_at != renewed.renewed_at == created.period_end
    bought = [one["product"] for one in await purchases(user)]
    assert bought == ["creator_monthly", "creator_monthly", "hobby_monthly"]


async def test_monthly_to_yearly_is_noticed_and_still_renews_allowances_monthly(market, user):
    monthly = await market.buy(user, "hobby_monthly")
    await reaches(user, "hobby", WELCOME + HOBBY)
    await market.spend(user, 1000)
    market.move_into(monthly, 1 / 10)
    market.stripe.change_price(monthly, market.stripe.price_of("hobby_yearly"))
    await market.deliver()
    before, after = await market.tier_events(user)
    assert (after.product, after.renewed_at) == ("hobby_yearly", before.renewed_at)
    assert after.period_end.seconds == item_of(monthly)["current_period_end"]
    # The tenth of the month that was not credited has paid for 180 of the 1,000.
    await reaches(user, "hobby", WELCOME + HOBBY - 820)
    market.clock.advance(days=40)
    await reaches(user, "hobby", WELCOME + HOBBY)


async def test_late_events_neither_revive_a_subscription_nor_move_its_period_back(market, user):
    stripe = market.stripe
    bought = stripe.get(stripe.pay(await market.checkout(user, "hobby_monthly"))["subscription"])
    late = stripe.take_events()
    stripe.renew(bought)
    await market.deliver()
    stripe.cancel(bought)
    await market.deliver()
    await market.deliver(late)
    renewed, ended = await market.tier_events(user)
    assert (ended.standing, ended.period_end) == (Standing.STANDING_ENDED, renewed.period_end)
    await reaches(user, "free", WELCOME)


async def test_a_slow_fetch_does_not_overwrite_one_that_began_after_it(market, user):
    stripe = market.stripe
    bought = await market.buy(user, "hobby_monthly")
    fetched, overtaken = asyncio.Event(), asyncio.Event()

    async def hold_one_reply(request, handler):
        stripe.faults.clear()
        response = await handler(request)
        fetched.set()
        await overtaken.wait()
        return response

    stripe.faults.append(hold_one_reply)
    stripe.update(bought)
    await market.post()
    await fetched.wait()
    ok(await user.post(f"{PLAN}/cancel"))
    overtaken.set()
    await market.processed()
    assert (await subscription(user))["cancel_at_period_end"] is True


async def test_a_cancelled_subscription_can_be_resumed_until_its_period_ends(market, user):
    refusal(await user.post(f"{PLAN}/cancel"), 404, "NO_SUBSCRIPTION")
    bought = await market.buy(user, "hobby_monthly")
    refusal(await (await market.sign_in()).post(f"{PLAN}/cancel"), 404, "NO_SUBSCRIPTION")
    for step, ending in [("cancel", True), ("cancel", True), ("resume", False), ("cancel", True)]:
        shown = ok(await user.post(f"{PLAN}/{step}"))["subscription"]
        assert (shown["status"], shown["cancel_at_period_end"]) == ("active", ending)
    # No event is needed for it to end.
    market.stripe.renew(bought)
    await reaches(user, "free", WELCOME)
    assert (await subscription(user))["status"] == "ended"
    refusal(await user.post(f"{PLAN}/resume"), 404, "NO_SUBSCRIPTION")


async def test_a_declined_card_changes_no_plan_and_pauses_the_tier_until_it_pays(market, user):
    stripe = market.stripe
    bought = await market.buy(user, "hobby_monthly")
    stripe.declining.add(bought["customer"])
    refusal(await change(user, "creator_monthly"), 402, "CARD_DECLINED")
    refusal(await change(user, "studio_pack"), 400)
    assert ok(await change(user, "hobby_monthly"))["subscription"]["tier"] == "hobby"

    stripe.renew(bought)
    await market.deliver()
    assert (await reaches(user, "free", WELCOME))["subscription"]["status"] == "past_due"
    refusal(await change(user, "creator_monthly"), 409, "SUBSCRIPTION_NOT_PAID")
    stripe.recover(bought)
    await market.deliver()
    await reaches(user, "hobby", WELCOME + HOBBY)
    assert await market.notices(user) == ["payment.received", "payment.failed", "payment.received"]

    stripe.declining.add(bought["customer"])
    stripe.renew(bought)
    assert ok(await user.post(f"{PLAN}/cancel"))["subscription"]["status"] == "ended"


async def test_each_status_gives_or_withholds_the_tier(market, user):
    bought = await market.buy(user, "hobby_monthly")
    for theirs, ours in [
        ("incomplete", "ended"),
        ("trialing", "trialing"),
        ("paused", "ended"),
        ("unpaid", "past_due"),
        ("incomplete_expired", "ended"),
    ]:
        market.stripe.update(bought, status=theirs)
        await market.deliver()
        assert (await subscription(user))["status"] == ours


async def test_a_user_cannot_pay_for_two_subscriptions_or_have_two_trials(market, user):
    stripe = market.stripe
    await asyncio.gather(*(market.checkout(user, "creator_with_trial") for _ in range(3)))
    [session] = [one for one in stripe.lists["checkout.session"] if one["status"] == "open"]
    trial = stripe.get(stripe.pay(session["id"])["subscription"])
    refusal(await user.post(CHECKOUT, json={"product": "hobby_monthly"}), 409, "ALREADY_SUBSCRIBED")
    await market.deliver()
    assert (await subscription(user))["status"] == "trialing"
    assert await purchases(user) == []

    stripe.cancel(trial)
    assert (await market.buy(user, "creator_with_trial"))["status"] == "active"

    on_a_phone = await market.sign_in()
    ok(await market.submit(on_a_phone, market.apple.subscribe("hobby_monthly")))
    response = await on_a_phone.post(CHECKOUT, json={"product": "hobby_monthly"})
    assert "App Store" in refusal(response, 409, "ALREADY_SUBSCRIBED")


async def test_an_unknown_price_keeps_the_tier_and_waits_for_the_catalog(market, user, metric):
    stripe, counted = market.stripe, metric("coinslot.payments.unknown_products", provider="stripe")
    bought = await market.buy(user, "hobby_monthly")
    by_hand = {"id": "price_by_hand", "metadata": {}, "lookup_key": None, "unit_amount": 5000}
    stripe.change_price(bought, stripe.add("price", "", **item_of(bought)["price"] | by_hand))
    stripe.take_events()
    stripe.renew(bought)
    await market.deliver()
    market.clock.advance(days=20)
    await reaches(user, "hobby", WELCOME + HOBBY)
    assert metric("coinslot.payments.unknown_products", provider="stripe") == counted + 3
    admin = await market.stack.sign_in_admin()
    parked = ok(await admin.get(INBOX, params={"status": "parked"}))["entries"]
    assert len(parked) == 3
    assert "price_by_hand" in parked[0]["error"]

    file, line = market.stack.settings["catalog"], 'apple_id = "viral_monthly"'
    file.write_text(file.read_text().replace(line, 'stripe_price_ids = ["price_by_hand"]'))
    await market.restart()
    assert ok(await admin.post(f"{INBOX}/{parked[0]['id']}/replay"))["entry"]["status"] == "done"
    await reaches(user, "viral")
    report = await market.reconcile()
    assert (report.repair_count, report.problems) == (2, [])


async def test_a_renewal_is_found_behind_more_lines_than_an_invoice_embeds(market, user):
    bought = await market.buy(user, "hobby_monthly")
    [old] = market.stripe.get(bought["latest_invoice"])["_lines"]
    invoice = market.stripe.renew(bought)
    invoice["_lines"][:0] = [old | {"id": f"il_{number}"} for number in range(12)]
    await market.deliver()
    assert (await market.tier_events(user))[-1].renewed_at.seconds == old["period"]["end"]

"""A subscription gives what its kept money bought. The fake's plans cost 7, 28 and 112 a month,
so a dollar is worth the same GPU time on each.
"""

import asyncio
from datetime import timedelta

import pytest

from tests.billing_ledger.payments.market import (
    CREATOR,
    HOBBY,
    VIRAL,
    purchases,
    subscription,
)
from tests.stack import ok, refusal


def move_to_expiry(play, token, **later):
    play.clock.move_to(play.expiry(token) + timedelta(**later))


async def test_a_trial_offer_then_paid_months_then_a_cancellation(shop, market, play):
    user = await market.without_credit()
    token = play.subscribe("creator:monthly", user, trial_days=7)
    reply = ok(await shop.submit(user, token))["subscription"]
    assert (reply["product"], reply["status"]) == ("creator_monthly", "trialing")
    assert await shop.use_up(user) == CREATOR
    assert play.is_acknowledged(token)
    for _ in range(2):
        move_to_expiry(play, token, minutes=1)
        assert await market.state(user) == ("creator", 0)
        play.renew(token)
        await shop.post(*play.take_notifications() * 2)
        assert await shop.use_up(user) == CREATOR
    assert [one["amount"] for one in await purchases(user)] == [28, 28, 0]
    play.cancel(token)
    assert await shop.state(user) == ("creator", 0)
    assert (await subscription(user))["cancel_at_period_end"]
    move_to_expiry(play, token)
    assert await market.state(user) == ("free", 0)


async def test_renewals_that_were_never_heard_of_are_listed_and_give_no_back_pay(
    shop, market, play
):
    user = await market.without_credit()
    token = play.subscribe("hobby:monthly", user)
    for _ in range(2):
        move_to_expiry(play, token, minutes=1)
        play.renew(token)
    assert await shop.use_up(user) == HOBBY
    assert [one["amount"] for one in await purchases(user)] == [7, 7, 7]


async def test_grace_keeps_the_tier_and_only_money_refills_it(shop, market, play):
    user = await market.without_credit()
    token = play.subscribe("viral:monthly", user)
    assert await shop.use_up(user) == VIRAL
    move_to_expiry(play, token)
    # Google's first day of retrying looks like an active subscription with a later expiry.
    play.defer(token, days=1)
    assert await shop.state(user) == ("viral", 0)
    play.begin_grace(token, days=6)
    market.clock.advance(days=3)
    assert await shop.state(user) == ("viral", 0)
    play.renew(token)
    assert await shop.use_up(user) == VIRAL

    for stop, status in ((play.hold, "past_due"), (play.pause, "ended")):
        move_to_expiry(play, token)
        stop(token)
        await shop.deliver()
        market.clock.advance(days=20)
        assert await shop.state(user) == ("free", 0)
        assert (await subscription(user))["status"] == status
        play.renew(token)
        assert await shop.use_up(user) == VIRAL


async def test_a_renewal_and_a_recovery_are_found_with_no_notification(shop, market, play):
    user = await market.without_credit()
    token = play.subscribe("hobby:monthly", user)
    await shop.use_up(user)
    expiry = play.expiry(token)
    # Google may charge a day ahead.
    play.renew(token)
    play.take_notifications()
    market.clock.move_to(expiry + timedelta(minutes=40))
    assert await shop.use_up(user) == HOBBY

    move_to_expiry(play, token)
    play.hold(token)
    await shop.deliver()
    market.clock.advance(days=5)
    await shop.settled()
    play.renew(token)
    play.take_notifications()
    assert (await market.reconcile()).repair_count == 1
    assert await market.state(user) == ("hobby", HOBBY)


async def test_a_period_that_is_paid_early_begins_on_its_day(shop, market, play):
    user = await market.without_credit()
    token = play.subscribe("hobby:monthly", user)
    await shop.use_up(user)
    move_to_expiry(play, token, hours=-20)
    play.renew(token)
    assert await shop.state(user) == ("hobby", 0)
    market.clock.advance(hours=20)
    assert await shop.state(user) == ("hobby", HOBBY)


@pytest.mark.long
async def test_no_way_of_changing_plan_gives_more_or_less_than_was_paid(shop, market, play):
    """Each buys hobby, changes to viral half way through the month, and cancels."""
    paid_for = {
        "DEFERRED": HOBBY,
        "WITHOUT_PRORATION": HOBBY,
        "WITH_TIME_PRORATION": HOBBY,
        "CHARGE_PRORATED_PRICE": (HOBBY + VIRAL) / 2,
        "CHARGE_FULL_PRICE": HOBBY + VIRAL,
    }
    users = {mode: await market.without_credit() for mode in paid_for}
    tokens = {mode: play.subscribe("hobby:monthly", user) for mode, user in users.items()}
    used = dict.fromkeys(users, 0)

    async def use_up():
        await shop.deliver()
        left = await asyncio.gather(*map(market.use_up, users.values()))
        used.update({mode: used[mode] + more for mode, more in zip(users, left, strict=True)})

    await use_up()
    market.clock.advance((play.expiry(tokens["DEFERRED"]) - market.clock.now()).total_seconds() / 2)
    for mode, user in users.items():
        tokens[mode] = play.replace(tokens[mode], "viral:monthly", mode, user)
    await use_up()
    tiers = [(await market.state(user))[0] for user in users.values()]
    assert tiers == ["hobby", "hobby", "viral", "viral", "viral"]
    assert (await subscription(users["DEFERRED"]))["next_product"] == "viral_monthly"
    for token in tokens.values():
        assert play.is_acknowledged(token)
        play.cancel(token)
    await use_up()
    for moment in sorted(map(play.expiry, tokens.values())):
        market.clock.move_to(moment - timedelta(hours=1))
        await use_up()
    market.clock.advance(hours=2)
    # Months differ in length by up to a tenth, and the time that Google credits is in days.
    assert used == pytest.approx(paid_for, abs=HOBBY / 2 / 9)
    for user in users.values():
        assert await market.state(user) == ("free", 0)


async def test_a_replaced_token_gives_nothing_in_whatever_order_it_is_heard(shop, market, play):
    user = await market.without_credit()
    first = play.subscribe("viral:monthly", user)
    await shop.use_up(user)
    market.clock.advance(days=10)
    waiting = play.subscribe("hobby:yearly", user, pending=True, linkedPurchaseToken=first)
    play.abandon(waiting)
    assert await shop.state(user) == ("viral", 0)

    # The app sets no account id here, and only the last of two changes is ever notified.
    second = play.replace(first, "viral:monthly", "WITHOUT_PRORATION")
    third = play.replace(second, "hobby:monthly", "DEFERRED")
    await shop.post(play.take_notifications()[-2])
    for token in (first, third, second):
        assert ok(await shop.submit(user, token))["subscription"]["tier"] == "viral"
    assert await shop.state(user) == ("viral", 0)
    move_to_expiry(play, third)
    play.renew(third)
    assert await shop.state(user) == ("hobby", HOBBY)
    assert len(ok(await user.get("/api/v1/subscriptions"))["subscriptions"]) == 1


async def test_a_free_re_signup_from_another_account_moves_the_use_too(shop, market, play):
    user, other = await market.without_credit(), await market.without_credit()
    first = play.subscribe("viral:monthly", user)
    await shop.state(user)
    await market.spend(user, 20_000)
    market.clock.advance(days=3)
    play.cancel(first)
    second = play.replace(first, "viral:monthly", "WITHOUT_PRORATION", other)
    assert await shop.state(other) == ("viral", VIRAL - 20_000)
    assert await shop.state(user) == ("free", 0)
    refusal(await shop.submit(user, second), 403, "PURCHASE_OF_ANOTHER_USER")
    assert ok(await shop.submit(user, first))["subscription"]["status"] == "ended"


async def test_a_re_subscription_from_the_store_finds_its_user(shop, market, play):
    named, claimant = await market.without_credit(), await market.without_credit()
    # We never saw the first of these, and the second has no account id.
    tokens = [play.subscribe("hobby:monthly", named), play.subscribe("hobby:monthly")]
    ok(await shop.submit(claimant, tokens[1]))
    await market.use_up(claimant)
    market.clock.advance(days=40)
    for token in tokens:
        play.expire(token)
    play.take_notifications()
    tokens = list(map(play.resubscribe, tokens))
    for user, token in zip((named, claimant), tokens, strict=True):
        assert await shop.use_up(user) == HOBBY
        assert "outOfAppPurchaseContext" not in play.subscriptions[token]
    move_to_expiry(play, tokens[0])
    play.renew(tokens[0])
    assert await shop.state(named) == ("hobby", HOBBY)


@pytest.mark.long
async def test_a_refund_takes_only_what_its_order_bought(shop, market, play):
    renewer, upgrader, gamer, leaver = [await market.without_credit() for _ in range(4)]
    monthly, leaving = (play.subscribe("hobby:monthly", user) for user in (renewer, leaver))
    yearly, dear = play.subscribe("hobby:yearly", upgrader), play.subscribe("creator:yearly", gamer)
    first_order = play.order_id(monthly)
    await shop.deliver()
    play.refund_unused_time(leaving, 3.5)
    assert await shop.state(leaver) == ("free", 0)
    assert (await purchases(leaver))[0]["refunded_share"] == 0.5

    upgrade = play.replace(yearly, "viral:yearly", "CHARGE_PRORATED_PRICE", upgrader)
    play.replace(dear, "viral:yearly", "WITH_TIME_PRORATION", gamer)
    assert [(await shop.state(user))[0] for user in (upgrader, gamer)] == ["viral", "viral"]
    play.refund(upgrade)
    # The gamer's free months of viral were bought with this order's money.
    play.refund(dear)
    assert await shop.state(upgrader) == ("hobby", HOBBY)
    assert await shop.state(gamer) == ("free", 0)

    move_to_expiry(play, monthly)
    play.renew(monthly)
    play.refund(monthly, order_id=first_order)
    assert await shop.state(renewer) == ("hobby", HOBBY)
    assert [one["status"] for one in await purchases(renewer)] == ["paid", "refunded"]
    play.refund(monthly)
    assert await shop.state(renewer) == ("free", 0)


async def test_a_top_up_begins_when_the_prepaid_time_runs_out(shop, market, play):
    user = await market.without_credit()
    first = play.subscribe("hobby:prepaid", user)
    end = play.expiry(first)
    assert await shop.use_up(user) == HOBBY
    market.clock.advance(days=5)
    second = play.top_up(first, user)
    assert await shop.state(user) == ("hobby", 0)
    market.clock.move_to(end)
    assert await shop.use_up(user) == HOBBY
    move_to_expiry(play, second)
    assert await shop.state(user) == ("free", 0)


async def test_deleting_the_account_stops_renewals_and_the_person_can_restore(shop, market, play):
    user, stranger = await market.without_credit(), await market.without_credit()
    token = play.subscribe("hobby:yearly", user)
    await shop.state(user)
    await market.spend(user, 1000)
    user = await market.delete_and_return(user)
    await shop.deliver()
    assert play.state(token) == "CANCELED"
    refusal(await shop.submit(stranger, token), 403, "PURCHASE_OF_ANOTHER_USER")
    ok(await shop.submit(user, token))
    assert await shop.state(user) == ("hobby", HOBBY - 1000)

    # Google still names the first account.
    market.clock.advance(days=370)
    play.resubscribe(token)
    assert await shop.state(user) == ("hobby", HOBBY)


async def test_test_renewals_give_one_period_of_the_dearest_plan(shop, market, play):
    user, used = await market.without_credit(), 0
    token = play.subscribe("viral:monthly", user, test=True)
    # Should Google show no orders for test purchases, the subscription's own dates do.
    for _ in range(4):
        play.orders.clear()
        assert ok(await shop.submit(user, token))["subscription"]["status"] == "active"
        used += await shop.use_up(user)
        move_to_expiry(play, token)
        play.renew(token)
    assert used == VIRAL


async def test_a_slow_read_does_not_undo_a_later_one(shop, market, play):
    user, read, released = await market.without_credit(), asyncio.Event(), asyncio.Event()
    token = play.subscribe("hobby:monthly", user)
    await shop.deliver()

    async def slow_once(request, handler):
        play.faults.clear()
        reply = await handler(request)
        read.set()
        await released.wait()
        return reply

    play.faults.append(slow_once)
    slow = asyncio.create_task(shop.submit(user, token))
    await read.wait()
    play.expire(token)
    await shop.deliver()
    released.set()
    assert ok(await slow)["subscription"]["status"] == "ended"

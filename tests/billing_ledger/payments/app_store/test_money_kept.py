"""Upgrades, returning customers and the sandbox give no more than was paid for, and no less."""

from datetime import timedelta

import pytest

from tests.billing_ledger.payments.market import CREATOR, HOBBY, VIRAL, credit
from tests.fakes.app_store import milliseconds
from tests.stack import ok, refusal


async def test_an_upgrade_late_in_the_month_gives_one_allowance_for_its_month(market, apple):
    user = await market.without_credit()
    first = apple.subscribe("hobby_monthly", user)
    ok(await market.submit(user, first))
    assert await market.use_up(user) == HOBBY
    market.clock.advance(days=26)
    now = {"purchaseDate": milliseconds(market.clock.now()), "transactionReason": "PURCHASE"}
    upgrade = apple.follow(first, "viral_monthly", **now)
    await market.notify(apple.notification("DID_CHANGE_RENEWAL_PREF", upgrade, autoRenewStatus=0))
    used = []
    for days in (0, 6, 23, 3):
        market.clock.advance(days=days)
        used.append(await market.use_up(user))
    # Less the four days of hobby that were used, and that Apple has refunded.
    assert 28_500 < used[0] <= VIRAL
    assert used[1:] == [0, 0, 0]


async def test_the_grace_period_keeps_the_tier_and_refills_nothing(market, apple):
    user = await market.without_credit()
    first = apple.subscribe("viral_monthly", user)
    ok(await market.submit(user, first))
    await market.use_up(user)
    market.clock.advance(days=30, hours=2)
    assert await market.state(user) == ("free", 0)
    grace_end = milliseconds(market.clock.now() + timedelta(days=16))
    failing = {"isInBillingRetryPeriod": True, "gracePeriodExpiresDate": grace_end}
    await market.notify(apple.notification("DID_FAIL_TO_RENEW", first, **failing))
    await market.state(user)
    market.clock.advance(days=5)
    assert await market.state(user) == ("viral", 0)
    await market.notify(apple.notification("DID_RENEW", apple.follow(first)))
    assert await market.state(user) == ("viral", VIRAL)
    assert await credit(user, "pages") == (50_000, 0)


async def test_a_subscription_moves_to_the_person_who_returns_with_what_they_used(market, apple):
    user, stranger = await market.without_credit(), await market.without_credit()
    first, pack = apple.subscribe("hobby_monthly", user), apple.buy("gpu_60_minutes", user)
    for transaction in (first, pack):
        ok(await market.submit(user, transaction))
    await market.state(user)
    await market.spend(user, 1000)

    for _ in range(2):
        user = await market.delete_and_return(user)
        refusal(await market.submit(stranger, first), 403, "TRANSACTION_OF_ANOTHER_USER")
        refusal(await market.submit(user, pack), 403, "TRANSACTION_OF_ANOTHER_USER")
        for _ in range(2):
            assert ok(await market.submit(user, first))["subscription"]["status"] == "active"
        assert await market.state(user) == ("hobby", HOBBY - 1000)

    # The renewal still names the first account.
    market.clock.advance(days=30)
    await market.notify(apple.notification("DID_RENEW", apple.follow(first)))
    assert await market.state(user) == ("hobby", HOBBY)


async def test_a_lifetime_tier_moves_too_and_its_refund_follows_it(market, apple):
    user = await market.without_credit()
    bought = apple.buy("creator_for_good", user, type="Non-Consumable")
    ok(await market.submit(user, bought))
    await market.state(user)
    await market.spend(user, 1000)
    user = await market.delete_and_return(user)
    ok(await market.submit(user, bought))
    assert await market.state(user) == ("creator", CREATOR - 1000)
    await market.notify(apple.notification("REFUND", apple.revoked(bought)))
    assert await market.state(user) == ("free", 0)


@pytest.mark.long
async def test_sandbox_renewals_give_one_period_of_the_dearest_plan(market, apple):
    user, used = await market.without_credit(), 0
    period = apple.subscribe("viral_monthly", user, environment="Sandbox")
    for _ in range(13):
        period["expiresDate"] = period["purchaseDate"] + 300_000
        assert ok(await market.submit(user, period))["subscription"]["status"] == "active"
        used += await market.use_up(user)
        market.clock.advance(minutes=5)
        period = apple.follow(period)
    assert used == VIRAL


async def test_sandbox_packs_succeed_and_are_capped_for_the_person(market, apple):
    user, given = await market.without_credit(), []
    for _ in range(2):
        for quantity in (1, 10):
            pack = apple.buy("studio_pack", user, environment="Sandbox", quantity=quantity)
            assert ok(await market.submit(user, pack))["purchase"]["status"] == "paid"
            given.append(await market.use_up(user))
        user = await market.delete_and_return(user)
    assert given == [7200, VIRAL - 7200, 0, 0]
    ok(await market.submit(user, apple.subscribe("hobby_monthly", user, environment="Sandbox")))
    assert await market.state(user) == ("hobby", 0)
    ok(await market.submit(user, apple.buy("studio_pack", user)))
    assert await market.state(user) == ("hobby", 7200)
    assert (await market.reconcile()).problems == []


@pytest.mark.settings(app_store_sandbox_limit=1, app_store_sandbox_credit=0.125)
async def test_sandbox_renewals_refill_up_to_the_cap_and_then_keep_what_is_left(market, apple):
    user, left = await market.without_credit(), []
    period = apple.subscribe("hobby_monthly", user, environment="Sandbox")
    for _ in range(4):
        period["expiresDate"] = period["purchaseDate"] + 300_000
        ok(await market.submit(user, period))
        left.append((await market.state(user))[1])
        await market.spend(user, 100)
        market.clock.advance(minutes=5)
        period = apple.follow(period)
    # An eighth of 28,800 is two periods of hobby.
    assert left == [HOBBY, HOBBY, HOBBY - 100, HOBBY - 200]

"""Subscriptions through RevenueCat give what was paid for and kept, to one user at a time."""

import pytest

from tests.billing_ledger.payments.market import CREATOR, HOBBY, VIRAL, subscription
from tests.billing_ledger.payments.revenuecat.steps import relay, sync
from tests.fakes.app_store import milliseconds
from tests.fakes.revenuecat import DAY_MS

STORES = {"APP_STORE": "{}_monthly", "PLAY_STORE": "{}:monthly", "STRIPE": "{}_monthly"}


@pytest.mark.parametrize("store", STORES)
async def test_only_a_payment_refills_and_a_refund_ends_it(market, revenuecat, store):
    user = await market.without_credit()
    first = revenuecat.subscribe(STORES[store].format("hobby"), user, days=31, store=store)
    assert [one["status"] for one in (await sync(user))["subscriptions"]] == ["active"]
    assert await market.use_up(user) == HOBBY
    await relay(market)
    assert await market.state(user) == ("hobby", 0)

    market.clock.advance(days=31)
    revenuecat.fail_to_renew(first, grace_days=16)
    await relay(market)
    market.clock.advance(days=10)
    assert await market.state(user) == ("hobby", 0)

    second = revenuecat.renew(first, purchased_at_ms=milliseconds(market.clock.now()))
    revenuecat.cancel(second)
    await relay(market, revenuecat.take_events()[::-1])
    assert await market.state(user) == ("hobby", HOBBY)
    assert (await subscription(user))["cancel_at_period_end"]
    revenuecat.refund(second)
    await relay(market)
    assert await market.state(user) == ("free", 0)
    assert len((await sync(user))["subscriptions"]) == 1


async def test_a_few_days_of_a_higher_plan_give_only_their_share(market, revenuecat):
    user = await market.without_credit()
    first = revenuecat.subscribe("hobby:monthly", user, store="PLAY_STORE")
    await relay(market)
    await market.state(user)
    market.clock.advance(days=1)
    # Google turns the 29 days of hobby that are left into 2 of viral.
    revenuecat.upgrade(first, "viral:monthly", days=2)
    await relay(market)
    tier, left = await market.state(user)
    assert (tier, left) == ("viral", pytest.approx(VIRAL * 2 / 30, rel=0.1))


@pytest.mark.long
async def test_a_transfer_moves_tiers_with_their_use_and_no_pack(market, revenuecat):
    for buy in (
        lambda user: revenuecat.subscribe("creator_monthly", user),
        lambda user: revenuecat.buy("creator_for_good", user),
    ):
        first, second = await market.without_credit(), await market.without_credit()
        bought = buy(first)
        revenuecat.buy("gpu_10_minutes", first)
        late = revenuecat.take_events()
        await sync(first)
        await market.state(first)
        await market.spend(first, 1000)
        revenuecat.transfer(first, second)
        await relay(market, revenuecat.take_events() + late)
        assert await market.state(second) == ("creator", CREATOR - 1000)
        assert await market.state(first) == ("free", 600)

        await market.spend(second, 2000)
        revenuecat.transfer(second, first)
        await sync(first)
        assert await market.state(first) == ("creator", CREATOR - 3000 + 600)
        assert await market.state(second) == ("free", 0)
        revenuecat.refund(bought)
        await relay(market)
        assert await market.state(first) == ("free", 600)


async def test_passing_a_tier_through_a_richer_account_refills_nothing(market, revenuecat):
    first, richer, last = [await market.without_credit() for _ in range(3)]
    await market.buy(richer, "viral_monthly")
    revenuecat.subscribe("hobby_monthly", first, days=365)
    await relay(market)
    assert await market.use_up(first) == HOBBY
    for giver, taker, has in ((first, richer, ("viral", VIRAL)), (richer, last, ("hobby", 0))):
        revenuecat.transfer(giver, taker)
        await relay(market)
        assert await market.state(taker) == has
    market.clock.advance(days=32)
    assert await market.state(last) == ("hobby", HOBBY)


async def test_reconciliation_finds_a_lost_renewal_and_a_lost_refund(market, revenuecat):
    user = await market.without_credit()
    first = revenuecat.subscribe("hobby_monthly", user)
    await relay(market)
    await market.use_up(user)
    market.clock.advance(days=30, hours=2)
    second = revenuecat.renew(first)
    assert [(await market.reconcile()).repair_count for _ in range(2)] == [1, 0]
    assert await market.state(user) == ("hobby", HOBBY)
    revenuecat.refund(second)
    assert (await market.reconcile()).repair_count == 1
    assert await market.state(user) == ("free", 0)


async def test_a_subscriber_from_before_coinslot_is_taken_over_once(market, revenuecat):
    user, now = await market.without_credit(), milliseconds(market.clock.now())
    first = revenuecat.subscribe("hobby_monthly", user, purchased_at_ms=now - 40 * DAY_MS)
    second = revenuecat.renew(first)
    revenuecat.take_events()
    await sync(user)
    assert await market.use_up(user) == HOBBY
    # Only an event names the subscription's first transaction.
    revenuecat.cancel(second)
    await relay(market)
    assert await market.state(user) == ("hobby", 0)
    market.clock.advance(days=20)
    revenuecat.renew(second)
    await relay(market)
    assert await market.state(user) == ("hobby", HOBBY)
    assert len((await sync(user))["subscriptions"]) == 1

"""One-time purchases through RevenueCat, and whose they are."""

import asyncio
from uuid import uuid4

import pytest

from tests.billing_ledger.payments.market import CREATOR, VIRAL, credit, purchases, seconds
from tests.billing_ledger.payments.revenuecat.steps import relay, sync
from tests.fakes.revenuecat import SYNC, anonymous_id
from tests.stack import refusal


@pytest.mark.long
async def test_a_pack_from_any_store_is_granted_once_and_refunded_into_debt(market, revenuecat):
    user = await market.without_credit()
    for store in ("APP_STORE", "PLAY_STORE", "AMAZON", "RC_BILLING"):
        pack = revenuecat.buy("gpu_10_minutes", user, store=store)
        events = revenuecat.take_events()
        await asyncio.gather(relay(market, events), relay(market, events), sync(user), sync(user))
        assert await seconds(user) == 600
        await market.spend(user, 100)
        revenuecat.refund(pack)
        await relay(market, 2 * revenuecat.take_events() + events)
        assert await credit(user) == (0, 100)
        revenuecat.reverse_refund(pack)
        await relay(market)
        assert await market.use_up(user) == 500
    listed = [(one["provider"], one["amount"]) for one in await purchases(user)]
    assert listed == [(name, 1.99) for name in ("revenuecat", "revenuecat", "google", "apple")]
    revenuecat.refund(pack)
    await relay(market)
    assert await credit(user) == (0, 600)


async def test_a_refund_that_comes_before_its_purchase_wins(market, revenuecat):
    user = await market.without_credit()
    revenuecat.refund(revenuecat.buy("gpu_10_minutes", user))
    await relay(market, revenuecat.take_events()[::-1])
    assert await credit(user) == (0, 0)


async def test_a_quantity_that_sync_could_not_know_is_made_up_by_the_event(market, revenuecat):
    user = await market.without_credit()
    pack = revenuecat.buy("gpu_10_minutes", user, quantity=3)
    assert [one["credits"] for one in (await sync(user))["purchases"]] == [{"gpu_seconds": 600}]
    await relay(market, 2 * revenuecat.take_events())
    assert await seconds(user) == 1800
    revenuecat.refund(pack)
    await relay(market)
    assert await credit(user) == (0, 0)
    assert (await market.reconcile()).problems == []


async def test_a_purchase_before_sign_in_goes_to_the_user_who_signs_in(market, revenuecat):
    async def by_sync(user):
        await sync(user)
        return 0

    async def by_the_next_event(user):
        revenuecat.buy("gpu_60_minutes", user)
        await relay(market)
        return 3600

    for found in (by_sync, by_the_next_event):
        phone = anonymous_id()
        revenuecat.buy("gpu_10_minutes", phone, quantity=2)
        revenuecat.subscribe("creator_monthly", phone)
        await relay(market)
        user, stranger = await market.without_credit(), await market.without_credit()
        revenuecat.log_in(phone, user)
        assert (await sync(stranger))["purchases"] == []
        more = await found(user)
        assert await market.state(user) == ("creator", CREATOR + 1200 + more)


async def test_the_user_is_found_among_aliases_and_in_upper_case(market, revenuecat):
    user, other = await market.without_credit(), await market.without_credit()
    earlier_id = str(uuid4())
    revenuecat.buy("gpu_10_minutes", earlier_id, aliases=[earlier_id, user.id])
    revenuecat.buy("gpu_10_minutes", user.id.upper())
    await relay(market)
    revenuecat.buy("gpu_10_minutes", user.id.upper())
    await sync(user, app_user_id=user.id.upper())
    assert await seconds(user) == 1800
    refusal(await other.post(SYNC, json={"app_user_id": user.id}), 400, "INVALID_ARGUMENT")


async def test_an_unknown_product_is_parked_and_holds_up_no_other(market, revenuecat):
    user = await market.without_credit()
    revenuecat.buy("gold_bar", user)
    revenuecat.buy("gpu_10_minutes", user)
    assert (await sync(user))["unknown_product_ids"] == ["gold_bar"]
    assert await seconds(user) == 600
    await relay(market)
    assert len(await market.sql("SELECT FROM inbox WHERE status = 'parked'")) == 1

    catalog = market.stack.settings["catalog"]
    added = '[products.gold]\nlabel = "Gold"\ncredits = { gpu_seconds = 7 }\napple_id = "gold_bar"'
    catalog.write_text(f"{catalog.read_text()}\n{added}")
    assert (await market.reconcile()).problems == []
    assert await seconds(user) == 607


@pytest.mark.settings(revenuecat_packs_since="2025-01-01")
async def test_packs_of_the_earlier_backend_are_not_given_again(market, revenuecat):
    user = await market.without_credit()
    for product in ("gpu_60_minutes", "creator_for_good"):
        revenuecat.buy(product, user, purchased_at_ms=1_700_000_000_000)
    revenuecat.buy("gpu_10_minutes", user)
    await sync(user)
    assert await market.state(user) == ("creator", CREATOR + 600)


async def test_sandbox_and_test_store_credit_share_one_cap(market, revenuecat):
    user = await market.without_credit()
    for where in ({"environment": "SANDBOX"}, {"store": "TEST_STORE"}):
        revenuecat.buy("studio_pack", user, quantity=3, **where)
        await relay(market)
    assert await seconds(user) == VIRAL
    assert [one["sandbox"] for one in await purchases(user)] == [True, True]

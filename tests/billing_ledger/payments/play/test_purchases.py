"""Packs and lifetime tiers: granted once, to their buyer, and then consumed or acknowledged."""

import asyncio
import logging
from datetime import timedelta
from uuid import UUID

import pytest

from coinslot import catalog
from coinslot.billing_ledger.payments.dependencies import PaymentDependencies
from coinslot.billing_ledger.payments.gauges import PAYMENT_GAUGES
from coinslot.billing_ledger.payments.records import Goods, Provider, Purchase
from tests.billing_ledger.payments.market import INBOX, VIRAL, credit, purchases, seconds
from tests.clock import eventually
from tests.fakes.play.server import down, error, submit
from tests.stack import ok, refusal

PACK, EACH = "gpu_60_minutes", 3_600


async def unacknowledged_for(market):
    now = f"'{market.clock.now()}'::timestamptz"
    _, query = PAYMENT_GAUGES["coinslot.payments.play_unacknowledged_seconds"]
    [[age]] = await market.sql(query.replace("now()", now))
    return age


async def test_a_pack_is_granted_once_for_its_quantity_and_then_consumed(shop, market, play):
    user = await market.without_credit()
    token = play.buy(PACK, user, quantity=3)
    [news] = play.take_notifications()
    *replies, _ = await asyncio.gather(
        *(shop.submit(user, token) for _ in range(4)), shop.post(news, news)
    )
    await shop.settled()
    replies.append(await submit(user, f" {PACK} ", f"{token}\n"))
    [bought] = await purchases(user)
    assert [ok(reply)["purchase"] for reply in replies] == [bought] * 5
    wanted = {"provider": "google", "quantity": 3, "amount": 29.97, "currency": "usd"}
    assert bought.items() >= (wanted | {"store_id": play.order_id(token)}).items()
    assert (await seconds(user), play.is_consumed(token)) == (3 * EACH, True)

    listing = ok(await user.get("/api/v1/products"))
    assert "google" in listing["providers"]
    assert {"gpu_60_minutes", "viral:yearly"} < {one["google_id"] for one in listing["products"]}


async def test_pending_gives_nothing_until_the_money_arrives(shop, market, play):
    user = await market.without_credit()
    paid, abandoned = (play.buy(PACK, user, pending=True) for _ in range(2))
    plan = play.subscribe("viral:monthly", user, pending=True)
    for token in (paid, abandoned, plan):
        assert ok(await shop.submit(user, token))["pending"]
    # A notification is a cue, whatever it claims.
    claim = {"notificationType": 1, "purchaseToken": paid, "sku": PACK}
    await shop.post(play.notification(oneTimeProductNotification=claim))
    assert await shop.state(user) == ("free", 0)

    play.pay(paid)
    play.abandon(abandoned)
    play.abandon(plan)
    assert await shop.state(user) == ("free", EACH)
    for token in (abandoned, plan):
        refusal(await shop.submit(user, token), 403, "PURCHASE_CANCELLED")
    assert [play.is_acknowledged(one) for one in (paid, abandoned, plan)] == [True, False, False]


async def test_a_purchase_is_its_account_ids_or_else_its_first_claimants(shop, market, play):
    user, other = await market.without_credit(), await market.without_credit()
    named = play.buy(PACK, user.id.upper())
    refusal(await shop.submit(other, named), 403, "PURCHASE_OF_ANOTHER_USER")
    # What the app calls the product decides nothing.
    cheap = play.buy("gpu_10_minutes", user)
    assert ok(await submit(user, PACK, cheap))["purchase"]["product"] == "gpu_10_minutes"
    assert await shop.state(user) == ("free", EACH + 600)

    unnamed = [play.buy(PACK, promo=True), play.buy(PACK, "a hash, and no user's id")]
    await shop.deliver()
    assert not any(map(play.is_acknowledged, unnamed))
    assert await unacknowledged_for(market) is None
    for token in unnamed:
        race = await asyncio.gather(shop.submit(user, token), shop.submit(other, token))
        assert sorted(reply.status_code for reply in race) == [200, 403]
    await shop.settled()
    assert await seconds(user) + await seconds(other) == 3 * EACH + 600
    assert all(map(play.is_consumed, unnamed))


async def test_a_bad_token_is_refused_at_once_and_never_logged(shop, market, play, user, caplog):
    caplog.set_level(logging.INFO)
    real, forgotten = play.buy(PACK, user), play.buy(PACK, user)
    play.gone.add(forgotten)
    for token in ("no-such-token", f"{real}?alt=json", f"x/../{real}", "..", forgotten):
        for product_id in (PACK, "viral", "not_in_the_catalog"):
            refusal(await submit(user, product_id, token), 400, "UNKNOWN_PURCHASE_TOKEN")
    for token in ("", " ", "two words", "jeton-é", "x" * 2049):
        assert "purchase_token" in refusal(await submit(user, PACK, token), 400, "INVALID_ARGUMENT")
    assert await purchases(user) == []
    assert {row["status"] for row in await market.sql("SELECT status FROM inbox")} == {"refused"}
    play.faults.append(down)
    refusal(await shop.submit(user, real), 502, "UPSTREAM_FAILED")
    logged = repr([vars(one) for one in caplog.records if one.name.startswith("coinslot")])
    assert "inbox entry failed" in logged
    assert not any(secret in logged for secret in (real, *play.access_tokens))


async def test_an_outage_delays_the_grant_and_the_consume_and_loses_neither(shop, market, play):
    async def consuming_is_down(request, handler):
        return await (down(request, handler) if request.method == "POST" else handler(request))

    async def losing_the_reply(request, handler):
        reply = await handler(request)
        return error(503, "backendError") if request.method == "POST" else reply

    async def after(condition):
        market.clock.advance(minutes=11)
        return await condition()

    async def all_done():
        return not await market.sql("SELECT FROM inbox WHERE status <> 'done'")

    user = await market.without_credit()
    token = play.buy(PACK, user)
    play.faults[:] = [down]
    refusal(await shop.submit(user, token), 502, "UPSTREAM_FAILED")

    play.faults[:] = [consuming_is_down]
    await eventually(lambda: after(lambda: seconds(user)))
    market.clock.advance(hours=7)
    assert await unacknowledged_for(market) > timedelta(hours=7).total_seconds()
    assert not play.is_acknowledged(token)

    await market.restart()
    play.faults[:] = [losing_the_reply]
    await eventually(lambda: after(lambda: asyncio.sleep(0, play.is_consumed(token))))
    play.faults.clear()
    await eventually(lambda: after(all_done))
    assert (await seconds(user), await unacknowledged_for(market)) == (EACH, None)


async def test_an_unknown_product_is_parked_and_not_acknowledged(shop, market, play, user):
    token = play.buy("new_pack", user)
    refusal(await shop.submit(user, token), 409, "UNKNOWN_PRODUCT")
    await shop.deliver()
    admin = await market.stack.sign_in_admin()
    assert {one["status"] for one in ok(await admin.get(INBOX))["entries"]} == {"parked"}
    assert (play.is_acknowledged(token), await unacknowledged_for(market)) == (False, 0)

    with market.stack.settings["catalog"].open("a") as file:
        file.write('[products.new]\nlabel = "New"\ncredits = { jobs = 7 }\ngoogle_id = "new_pack"')
    await market.restart()
    assert (await market.reconcile()).problems == []
    await eventually(lambda: play.is_consumed(token))
    assert [one["credits"] for one in await purchases(user)] == [{"jobs": 7}]


async def test_refunds_take_back_their_quantity_and_used_credit_is_debt(shop, market, play):
    user = await market.without_credit()
    token = play.buy(PACK, user, quantity=5)
    assert await shop.state(user) == ("free", 5 * EACH)
    await market.spend(user, 1000)
    for quantity, left in ((2, 3), (1, 2)):
        play.refund(token, quantity=quantity)
        assert await shop.state(user) == ("free", left * EACH - 1000)
    assert (await market.reconcile()).repairs == []
    assert await seconds(user) == 2 * EACH - 1000
    play.refund(token)
    # Refunded before we ever heard of it.
    play.refund(play.buy(PACK, user))
    await shop.deliver()
    assert await credit(user) == (0, 1000)
    assert [one["status"] for one in await purchases(user)] == ["refunded"]


@pytest.mark.long
async def test_reconciliation_finds_refunds_whose_notifications_were_lost(shop, market, play):
    user = await market.without_credit()
    whole, part = play.buy(PACK, user), play.buy(PACK, user, quantity=4)
    promo, plan = play.buy(PACK, user, promo=True), play.subscribe("hobby:yearly", user)
    await shop.deliver()
    for token in (whole, promo, plan):
        play.refund(token)
    play.refund(part, quantity=1)
    market.clock.advance(days=20)
    play.refund(part, quantity=2)
    play.voided.append(play.voided[-1] | {"purchaseToken": "of-an-older-server"})
    # The list alone must do, once Google has forgotten a purchase.
    play.gone |= {part, promo}
    play.take_notifications()
    play.page_size = 4
    report = await market.reconcile()
    assert (report.repair_count, report.problems) == (5, [])
    assert await market.state(user) == ("free", EACH)
    assert (await market.reconcile()).repairs == []

    market.clock.advance(days=40)
    [problem] = (await market.reconcile()).problems
    assert "no longer lists" in problem


async def test_a_lifetime_tier_is_kept_restorable_and_follows_its_person(shop, market, play):
    user, stranger = await market.without_credit(), await market.without_credit()
    token, pack = play.buy("viral_for_good", user), play.buy(PACK, user)
    slow = play.buy(PACK, user, pending=True)
    assert await shop.state(user) == ("viral", VIRAL + EACH)
    assert (play.is_acknowledged(token), play.is_consumed(token)) == (True, False)
    await market.spend(user, 1000)

    user = await market.delete_and_return(user)
    # Nobody can be given this one, so Google would refund it.
    play.pay(slow)
    await shop.deliver()
    assert not play.is_acknowledged(slow)
    for claimant, claimed in ((stranger, token), (stranger, slow), (user, pack)):
        refusal(await shop.submit(claimant, claimed), 403, "PURCHASE_OF_ANOTHER_USER")
    for claimed in (token, token, slow):
        ok(await shop.submit(user, claimed))
    assert await shop.state(user) == ("viral", VIRAL - 1000 + EACH)
    play.refund(token)
    assert await shop.state(user) == ("free", EACH)


async def test_each_product_of_one_order_is_granted_and_consumed(shop, market, play):
    user = await market.without_credit()
    token, second = play.buy(PACK, user), play.buy("gpu_10_minutes", pending=True)
    play.products[token]["productLineItem"] += play.products[second]["productLineItem"]
    assert await shop.state(user) == ("free", EACH + 600)
    assert play.is_consumed(token)
    play.refund(token)
    assert await shop.state(user) == ("free", 0)


async def test_test_purchases_succeed_and_share_the_sandbox_cap(shop, market, play, apple):
    user = await market.without_credit()
    ok(await market.submit(user, apple.buy(PACK, user, environment="Sandbox")))
    for _ in range(2):
        token = play.buy(PACK, user, quantity=10, test=True)
        assert ok(await shop.submit(user, token))["purchase"]["sandbox"]
    assert await shop.state(user) == ("free", VIRAL)
    assert play.is_consumed(token)


async def test_an_order_that_another_provider_recorded_is_not_granted_again(shop, market, play):
    user, other = await market.without_credit(), await market.without_credit()
    token, host = play.buy(PACK, "a hash"), market.stack.hosts["billing-ledger"]
    deps = PaymentDependencies(host.database, host.outbox, catalog.load(), market.clock)
    key, goods = play.order_id(token), Goods({"gpu_seconds": EACH * 1000})
    async with host.database.transaction() as tx:
        heard = Purchase(Provider.GOOGLE, key, UUID(user.id), market.clock.now(), PACK, goods=goods)
        await deps.purchases.record(tx, heard)
    refusal(await shop.submit(other, token), 403, "PURCHASE_OF_ANOTHER_USER")
    assert await shop.state(user) == ("free", EACH)
    play.refund(token)
    assert await shop.state(user) == ("free", 0)

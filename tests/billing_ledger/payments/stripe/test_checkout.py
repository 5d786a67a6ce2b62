import asyncio

import pytest

from coinslot.billing_ledger.providers.stripe.return_urls import ReturnUrls, with_session_id
from coinslot.chassis.errors import Invalid
from tests.billing_ledger.payments.market import (
    CHECKOUT,
    RETURN_URLS,
    WELCOME,
    credit,
    purchases,
    reaches,
    seconds,
)
from tests.clock import eventually
from tests.fakes.stripe.server import hanging, post_event
from tests.stack import ok, refusal


async def test_a_paid_checkout_becomes_credit_a_history_entry_and_a_notification(market, user):
    await market.buy(user, " Studio_Pack ", quantity=2)
    assert await seconds(user) == WELCOME + 14_400
    assert await credit(user, "ai_minutes") == (30 + 600, 0)
    [purchase] = await purchases(user)
    assert purchase.items() >= {"product": "studio_pack", "status": "paid", "amount": 49.98}.items()
    assert purchase["credits"] == {"gpu_seconds": 14_400, "ai_minutes": 600}

    async def notifications():
        return ok(await user.get("/api/v1/notifications"))["notifications"]

    assert [one["title"] for one in await eventually(notifications)] == ["Payment received"]


async def test_ten_confirmations_and_the_webhook_on_two_replicas_grant_once(market, stack, user):
    twin = await stack.twin()
    session = market.stripe.pay(await market.checkout(user, "gpu_10_minutes"))
    [event] = market.stripe.take_events()
    replies = await asyncio.gather(
        *(market.verify(app, session["id"]) for app in (user, user.via(twin)) * 5),
        post_event(stack.http, event),
        post_event(twin.http, event | {"id": "evt_of_the_same_change"}),
    )
    assert len({ok(reply)["purchase"]["id"] for reply in replies[:10]}) == 1
    await market.processed()
    assert await seconds(user) == WELCOME + 600
    assert await market.notices(user) == ["payment.received"]


async def test_a_balance_read_settles_a_stored_payment_without_waiting_on_stripe(market, user):
    market.stripe.pay(await market.checkout(user, "gpu_10_minutes"))
    market.stripe.pay(await market.checkout(user, "hobby_monthly"))
    market.stripe.faults.append(hanging)
    market.stripe.calls.clear()
    with market.no_worker():
        await market.post()
    assert await market.sql("SELECT FROM purchases") == []
    assert await asyncio.gather(*(seconds(user) for _ in range(5))) == [WELCOME + 600] * 5
    assert market.stripe.calls == []


async def test_only_its_owner_can_verify_a_checkout_and_only_20_times_a_minute(market, user):
    other = await market.sign_in()
    session_id = await market.checkout(user, "gpu_10_minutes")
    assert ok(await market.verify(user, session_id)) == {"status": "open"}
    market.stripe.pay(session_id)
    refusal(await market.verify(other, session_id), 404)
    refusal(await market.verify(other, "cs_test_none"), 404)
    refusal(await market.verify(other, "cs%20test"), 400)
    assert await seconds(user) == WELCOME
    for _ in range(19):
        assert ok(await market.verify(user, session_id))["status"] == "paid"
    refusal(await market.verify(user, session_id), 429)
    refusal(await market.verify(other, session_id), 404)
    assert (await seconds(user), await seconds(other)) == (WELCOME + 600, WELCOME)


async def test_a_delayed_payment_is_delivered_only_when_the_bank_agrees(market, user):
    stripe = market.stripe
    good, bad, left = [await market.checkout(user, "gpu_10_minutes") for _ in range(3)]
    stripe.pay(good, delayed=True)
    stripe.pay(bad, delayed=True)
    stripe.expire(left)
    early = stripe.take_events()
    await market.deliver(early)
    assert ok(await market.verify(user, good))["status"] == "pending"
    assert await seconds(user) == WELCOME

    stripe.settle(good)
    stripe.settle(bad, succeeded=False)
    await market.deliver()
    await market.deliver([event | {"id": event["id"] + "again"} for event in early])
    statuses = [ok(await market.verify(user, each))["status"] for each in (good, bad, left)]
    assert statuses == ["paid", "failed", "expired"]
    assert await seconds(user) == WELCOME + 600
    assert sorted(await market.notices(user)) == ["payment.failed", "payment.received"]


async def test_a_tier_bought_for_good_lasts_until_it_is_refunded_in_full(market, user):
    charge = market.stripe.charge_of(await market.buy(user, "creator_for_good"))
    market.stripe.refund(charge, 100)
    await market.deliver()
    market.clock.advance(days=800)
    await reaches(user, "creator")
    market.stripe.refund(charge)
    await market.deliver()
    await reaches(user, "free", WELCOME)


async def test_a_bad_order_names_its_field_and_opens_nothing(market, user):
    for field, order in [
        ("product", {"product": ""}),
        ("product", {"product": "gold"}),
        ("product", {"product": "retired_pack"}),
        ("quantity", {"quantity": 101}),
        ("quantity", {"product": "hobby_monthly", "quantity": 2}),
        ("success_url", {"success_url": "https://elsewhere.example/shop"}),
        ("cancel_url", {"cancel_url": "https://jam.example/admin"}),
    ]:
        response = await user.post(CHECKOUT, json={"product": "gpu_10_minutes"} | order)
        assert refusal(response, 400).startswith(field)
    refusal(await user.post("/api/v1/stripe/portal", json={"return_url": "https://a.example"}), 400)
    assert market.stripe.lists["customer"] == []


async def test_a_repeat_under_one_idempotency_key_is_one_checkout_and_one_customer(market, user):
    def order(product):
        return user.post(CHECKOUT, json={"product": product}, headers={"idempotency-key": "k"})

    replies = await asyncio.gather(*(order("gpu_10_minutes") for _ in range(3)))
    assert len({ok(reply)["url"] for reply in replies}) == 1
    refusal(await order("studio_pack"), 409, "IDEMPOTENCY_KEY_REUSED")
    assert ok(await user.post("/api/v1/stripe/portal", json={}))["url"]
    [customer] = market.stripe.lists["customer"]
    [portal] = market.stripe.lists["billing_portal.session"]
    assert (portal["customer"], portal["return_url"]) == (
        customer["id"],
        "https://jam.example/shop",
    )


async def test_a_customer_that_stripe_no_longer_has_is_replaced(market, user):
    first = await market.buy(user, "gpu_10_minutes")
    del market.stripe.objects[first["customer"]]
    second = await market.buy(user, "gpu_10_minutes")
    assert second["customer"] != first["customer"]
    assert await seconds(user) == WELCOME + 1200


async def test_a_price_that_differs_from_the_catalog_is_not_charged(market, user):
    market.stripe.price_of("gpu_10_minutes")["unit_amount"] = 999
    response = await user.post(CHECKOUT, json={"product": "gpu_10_minutes"})
    assert "coinslot stripe sync" in refusal(response, 503, "PAYMENTS_NOT_CONFIGURED")


@pytest.mark.parametrize(
    ("typed", "sent"),
    [
        ("", "https://jam.example/shop?session_id={CHECKOUT_SESSION_ID}"),
        (" jam://paid ", "jam://paid?session_id={CHECKOUT_SESSION_ID}"),
        ("jam://paid?s={CHECKOUT_SESSION_ID}", "jam://paid?s={CHECKOUT_SESSION_ID}"),
        (
            "HTTPS://Jam.Example/shop/é?a=1#top",
            "HTTPS://Jam.Example/shop/%C3%A9?a=1&session_id={CHECKOUT_SESSION_ID}#top",
        ),
    ],
)
def test_a_listed_return_url_gets_the_session_id(typed, sent):
    assert with_session_id(ReturnUrls(RETURN_URLS.split(",")).check(typed, "url")) == sent


@pytest.mark.parametrize(
    "typed",
    [
        "http://jam.example/shop",
        "https://jam.example/shopping",
        "https://jam.example:8443/shop",
        "https://jam.example.other.example/shop",
        "https://jam.example@other.example/shop",
        "https://jam.example/shop/../admin",
        "https://jam.example/shop/%2E%2e/admin",
        "https://jam.example/shop/.\t./admin",
        "https://jam.example/shop/..\\admin",
        "https://[jam.example/shop",
        "/shop",
    ],
)
def test_a_return_url_that_only_resembles_a_listed_one_is_refused(typed):
    with pytest.raises(Invalid, match="COINSLOT_STRIPE_RETURN_URLS"):
        ReturnUrls(RETURN_URLS.split(",")).check(typed, "url")


@pytest.mark.settings(stripe_tax=True)
async def test_checkout_collects_tax_and_products_carry_their_tax_codes(market, user):
    session = market.stripe.get(await market.checkout(user, "creator_with_trial"))
    assert session["automatic_tax"] == {"enabled": True}
    assert market.stripe.get("coinslot_creator_with_trial")["tax_code"] == "txcd_10103000"


async def test_a_500_that_stripe_stored_under_a_key_does_not_fail_the_next_try(market, user):
    order = {"json": {"product": "gpu_10_minutes"}, "headers": {"idempotency-key": "one"}}
    market.stripe.failing_once |= {"/v1/customers", "/v1/checkout/sessions"}
    for _ in range(2):
        refusal(await user.post(CHECKOUT, **order), 502)
    assert ok(await user.post(CHECKOUT, **order)) == ok(await user.post(CHECKOUT, **order))
    assert [len(market.stripe.lists[kind]) for kind in ("customer", "checkout.session")] == [1, 1]

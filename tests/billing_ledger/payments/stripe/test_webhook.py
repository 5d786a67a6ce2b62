import json

import pytest

from coinslot.billing_ledger.providers.stripe import breaker
from tests.billing_ledger.payments.market import CHECKOUT, WELCOME, reaches, seconds
from tests.fakes.stripe.server import WEBHOOK, WEBHOOK_SECRET, down, hanging, signature
from tests.stack import ok, refusal


@pytest.mark.settings(stripe_webhook_secret=f"whsec_the_next, {WEBHOOK_SECRET}")
async def test_only_a_fresh_signature_of_the_very_bytes_is_accepted(market, stack, user):
    market.stripe.pay(await market.checkout(user, "gpu_10_minutes"))
    [event] = market.stripe.take_events()
    body = json.dumps(event | {"note": "é"}, ensure_ascii=False).encode() + b"\r\n"

    def post(content, header):
        return stack.http.post(WEBHOOK, content=content, headers={"stripe-signature": header})

    for content, header in [
        (body, ""),
        (body, "nonsense"),
        (body, "t=1,v1=é".encode()),
        (body, signature(body, "whsec_of_another_endpoint")),
        (body, signature(body, age_seconds=310)),
        (body.strip(), signature(body)),
        (b"\xff\xfe", signature(b"\xff\xfe")),
    ]:
        refusal(await post(content, header), 400, "BAD_SIGNATURE")
    for content in (b"", b"[]", b'{"id": "evt_1", "type": "checkout.session.completed"}'):
        refusal(await post(content, signature(content)), 400, "INVALID_ARGUMENT")
    assert await market.sql("SELECT FROM inbox") == []

    ok(await post(body, f"{signature(body, 'whsec_the_last')},{signature(body).split(',')[1]}"))
    ok(await post(body, signature(body, "whsec_the_next", age_seconds=200)))
    assert await seconds(user) == WELCOME + 600
    [[stored]] = await market.sql("SELECT inbox::text FROM inbox")
    assert "payer" not in stored.lower()


async def test_unknown_types_and_other_products_events_are_acknowledged(market):
    stripe = market.stripe
    stranger = stripe.add("customer", "cus")
    subscription = stripe.subscribe(stranger["id"], stripe.price_of("hobby_monthly"))
    stripe.refund(stripe.charge_of(stripe.get(subscription["latest_invoice"])))
    stripe.emit("customer.created", stranger)
    lines = {"_lines": [], "amount_due": 5, "currency": "usd", "subscription": None}
    stripe.emit("invoice.paid", stripe.add("invoice", "in", **lines))
    stripe.events.append({"id": "evt_thin", "object": "v2.core.event", "type": "v1.meter.no_meter"})
    await market.deliver()
    assert {row[0] for row in await market.sql("SELECT status FROM inbox")} == {"done"}
    assert await market.sql("SELECT id FROM purchases UNION SELECT id FROM paid_tiers") == []
    assert (await market.reconcile()).problems == []


@pytest.mark.settings(stripe_timeout_seconds=1)
async def test_while_stripe_hangs_events_are_kept_and_sessions_run(market, user):
    market.stripe.pay(await market.checkout(user, "hobby_monthly"))
    market.stripe.faults.append(hanging)
    await market.post()
    assert ok(await user.post("/jam/warmup"))["billing_state"] == "active"
    refusal(await user.post(CHECKOUT, json={"product": "gpu_10_minutes"}), 504)
    await market.processed()

    market.stripe.faults.clear()
    market.clock.advance(breaker.OPEN_FOR.total_seconds())
    await reaches(user, "hobby")


async def test_the_breaker_opens_after_five_failures_and_closes_after_a_good_probe(market, user):
    def order():
        return user.post(CHECKOUT, json={"product": "gpu_10_minutes"})

    market.stripe.faults.append(down)
    for _ in range(breaker.FAILURES_TO_OPEN):
        refusal(await order(), 502)
    market.stripe.calls.clear()
    refusal(await order(), 503, "STRIPE_UNAVAILABLE")
    assert market.stripe.calls == []

    market.clock.advance(breaker.OPEN_FOR.total_seconds())
    refusal(await order(), 502)
    refusal(await order(), 503, "STRIPE_UNAVAILABLE")
    market.stripe.faults.clear()
    market.clock.advance(breaker.OPEN_FOR.total_seconds())
    ok(await order())


async def test_a_write_whose_reply_is_lost_is_repeated_under_its_key(market, user):
    async def lose_one_reply(request, handler):
        response = await handler(request)
        if request.path == "/v1/checkout/sessions":
            market.stripe.faults.clear()
            request.transport.abort()
        return response

    market.stripe.faults.append(lose_one_reply)
    session_id = await market.checkout(user, "gpu_10_minutes")
    assert market.stripe.calls.count("POST /v1/checkout/sessions") == 2
    assert [one["id"] for one in market.stripe.lists["checkout.session"]] == [session_id]

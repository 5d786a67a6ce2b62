"""Who may post an event, which events count, and the set-up."""

import pytest

from coinslot.billing_ledger.providers.registry import PaymentSettings
from coinslot.billing_ledger.providers.revenuecat.provider import RevenueCatProvider
from coinslot.chassis.errors import SetupError
from coinslot.chassis.settings import load
from tests.billing_ledger.payments.market import seconds
from tests.billing_ledger.payments.revenuecat.steps import relay
from tests.fakes.revenuecat import AUTHORIZATION, SYNC
from tests.fakes.stripe.server import down, hanging
from tests.stack import ok, refusal


async def test_an_event_needs_the_authorization_and_a_fresh_signature(market, revenuecat):
    user, http = await market.without_credit(), market.stack.http
    revenuecat.buy("gpu_10_minutes", user)
    [event] = revenuecat.take_events()
    for wrong in ("", "Bearer", AUTHORIZATION[:-1], "Bearer é".encode()):
        refusal(await revenuecat.post(http, event, wrong), 401, "WEBHOOK_AUTHORIZATION_INVALID")
    for signing in ({"secret": "another"}, {"age_seconds": 301}, {"age_seconds": -301}):
        refusal(await revenuecat.post(http, event, **signing), 400, "BAD_SIGNATURE")
    for body in (b"", b"\xff", b"[]", b'{"event": 1}', b'{"event": {"type": "TEST"}}'):
        refusal(await revenuecat.post(http, body), 400, "INVALID_ARGUMENT")
    for name, value in (("quantity", 0), ("purchased_at_ms", 10**30), ("product_id", "a\0")):
        odd = {"event": event["event"] | {name: value}}
        assert name in refusal(await revenuecat.post(http, odd), 400, "INVALID_ARGUMENT")
    assert await seconds(user) == 0

    for spelling in (AUTHORIZATION, AUTHORIZATION.lower(), AUTHORIZATION.removeprefix("Bearer ")):
        ok(await revenuecat.post(http, event, spelling))
    assert await seconds(user) == 600


async def test_events_that_move_no_money_are_acknowledged_and_give_nothing(market, revenuecat):
    user = await market.without_credit()
    like_a_purchase = revenuecat.subscribe("viral_monthly", user)
    revenuecat.transactions.clear()
    revenuecat.take_events()
    for kind in ("TEST", "TEMPORARY_ENTITLEMENT_GRANT", "PRODUCT_CHANGE", "A_NEW_TYPE"):
        revenuecat.emit(kind, like_a_purchase)
    revenuecat.emit("VIRTUAL_CURRENCY_TRANSACTION", quantity="many", adjustments=[])
    await relay(market)
    assert await market.state(user) == ("free", 0)


async def test_a_purchase_is_granted_while_revenuecats_api_is_out(market, revenuecat):
    user = await market.without_credit()
    revenuecat.faults[:] = [down]
    refusal(await user.post(SYNC, json={}), 502, "UPSTREAM_FAILED")
    revenuecat.faults[:] = [hanging]
    revenuecat.buy("gpu_10_minutes", user)
    ok(await revenuecat.post(market.stack.http, *revenuecat.take_events()))
    assert await seconds(user) == 600


async def test_doctor_tries_the_key(revenuecat):
    def check(**changes):
        return RevenueCatProvider(PaymentSettings(**revenuecat.settings | changes)).check().run()

    assert await check() == "answers, and takes the key"
    with pytest.raises(SetupError, match="COINSLOT_REVENUECAT_SECRET_KEY"):
        await check(revenuecat_secret_key="sk_wrong")


@pytest.mark.parametrize(
    ("values", "named"),
    [
        ({"revenuecat_secret_key": "appl_a_secret"}, "COINSLOT_REVENUECAT_SECRET_KEY .*sk_"),
        ({"revenuecat_secret_key": "sk_a_secret"}, "COINSLOT_REVENUECAT_WEBHOOK_AUTHORIZATION"),
        ({"revenuecat_webhook_authorization": "a_secret"}, "AUTHORIZATION .*16 characters"),
        ({"app_store_private_key": "a_secret"}, r"COINSLOT_APP_STORE_PRIVATE_KEY .*\.p8"),
        ({"app_store_consumption": "on"}, "COINSLOT_APP_STORE_KEY_ID"),
    ],
)
def test_a_wrong_setting_is_named_and_never_quoted(values, named):
    with pytest.raises(SetupError, match=named) as raised:
        load(PaymentSettings, **values)
    assert "a_secret" not in str(raised.value)

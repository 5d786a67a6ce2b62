"""Lost notifications are found in Apple's history, and consumption requests are answered."""

import pytest

from coinslot.billing_ledger.providers.app_store.provider import AppStoreProvider
from coinslot.billing_ledger.providers.registry import PaymentSettings
from coinslot.chassis.errors import SetupError, UpstreamFailed
from tests.billing_ledger.payments.market import HOBBY
from tests.clock import eventually
from tests.fakes import app_store_api
from tests.stack import ok, refusal

CONSENT = "/api/v1/apple/consumption-consent"


@pytest.fixture
async def api(apple):
    async with app_store_api.serving(apple) as fake:
        yield fake


@pytest.fixture
def settings(settings, api):
    return {"app_store_consumption": True} | api.settings | settings


async def consenting(market):
    user = await market.without_credit()
    ok(await user.put(CONSENT, json={"consented": True}))
    return user


async def ask(market, transaction):
    await market.notify(market.apple.notification("CONSUMPTION_REQUEST", transaction))


async def test_reconciliation_finds_a_lost_refund_and_a_lost_renewal_once(market, apple, api):
    user = await market.without_credit()
    pack, first = apple.buy("gpu_10_minutes", user), apple.subscribe("hobby_monthly", user)
    await market.notify(
        apple.notification("ONE_TIME_CHARGE", pack), apple.notification("SUBSCRIBED", first)
    )
    await market.state(user)
    await market.spend(user, HOBBY)
    market.clock.advance(days=30, hours=2)
    # More than a page of others come first.
    for _ in range(21):
        apple.notification("TEST")
    apple.notification("REFUND", apple.revoked(pack))
    apple.notification("DID_RENEW", apple.follow(first))
    assert await market.state(user) == ("free", 600)

    api.rate_limited = True
    with pytest.raises(UpstreamFailed, match="RATE_LIMIT_EXCEEDED"):
        await market.reconcile()
    api.rate_limited = False
    for repairs in (2, 0):
        report = await market.reconcile()
        assert (report.repair_count, report.problems) == (repairs, [])
        assert await market.state(user) == ("hobby", HOBBY)


async def test_apple_is_told_how_much_of_a_purchase_was_used(market, apple, api):
    user = await consenting(market)
    used, unused = apple.buy("gpu_10_minutes", user, quantity=2), apple.buy("studio_pack", user)
    ok(await market.submit(user, used))
    await market.spend(user, 300)
    ok(await market.submit(user, unused))
    period = apple.subscribe("hobby_monthly", user, environment="Sandbox")
    ok(await market.submit(user, period))
    never_delivered = apple.buy("gpu_60_minutes", user)
    for transaction in (used, unused, period, never_delivered):
        await ask(market, transaction)

    def told(transaction):
        answer = api.consumption[transaction["environment"], transaction["transactionId"]]
        return answer["deliveryStatus"], answer.get("consumptionPercentage")

    assert told(used) == ("DELIVERED", 25_000)
    assert told(unused) == ("DELIVERED", 0)
    assert told(period) == ("DELIVERED", None)
    assert told(never_delivered) == ("UNDELIVERED_OTHER", 0)


async def test_nothing_is_told_without_the_users_own_consent(market, apple, api):
    user, _other = await market.without_credit(), await consenting(market)
    pack = apple.buy("gpu_10_minutes", user)
    ok(await market.submit(user, pack))
    assert ok(await user.get(CONSENT))["consented"] is False
    await ask(market, pack)
    for consented in (True, True, False):
        ok(await user.put(CONSENT, json={"consented": consented}))
        assert ok(await user.get(CONSENT))["consented"] is consented
    await ask(market, pack)
    assert "consented" in refusal(await user.put(CONSENT, json={}), 400, "INVALID_ARGUMENT")
    ok(await user.put(CONSENT, json={"consented": True}))
    await market.delete_and_return(user)
    await ask(market, pack)
    assert api.consumption == {}


@pytest.mark.settings(app_store_consumption=False)
async def test_nothing_is_told_until_the_operator_switches_it_on(market, apple, api):
    user = await consenting(market)
    pack = apple.buy("gpu_10_minutes", user)
    ok(await market.submit(user, pack))
    await ask(market, pack)
    assert api.consumption == {}


async def test_an_answer_is_tried_again_until_apples_deadline(market, apple, api):
    user = await consenting(market)
    late, in_time = apple.buy("gpu_10_minutes", user), apple.buy("gpu_10_minutes", user)
    api.rate_limited = True
    await ask(market, late)
    market.clock.advance(hours=11)
    await ask(market, in_time)
    market.clock.advance(hours=2)
    api.rate_limited = False

    async def finished():
        market.clock.advance(minutes=10)
        return not await market.sql("SELECT FROM inbox WHERE status = 'pending'")

    await eventually(finished)
    assert list(api.consumption) == [("Production", in_time["transactionId"])]


async def test_doctor_tries_the_key(apple, api, tmp_path):
    given = apple.settings(tmp_path) | api.settings
    assert "takes the key" in await AppStoreProvider(PaymentSettings(**given)).check().run()
    wrong = PaymentSettings(**given | {"app_store_issuer_id": "another"})
    with pytest.raises(SetupError, match="COINSLOT_APP_STORE_ISSUER_ID"):
        await AppStoreProvider(wrong).check().run()

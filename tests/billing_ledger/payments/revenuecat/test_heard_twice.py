"""What is heard from both RevenueCat and its store is granted once, and refunded once."""

import asyncio

import pytest

from coinslot.chassis.db.database import advisory_lock
from tests.billing_ledger.payments.market import CREATOR, HOBBY, credit, purchases, subscription
from tests.billing_ledger.payments.play.conftest import play  # noqa: F401
from tests.billing_ledger.payments.play.shop import PlayShop
from tests.billing_ledger.payments.revenuecat.steps import relay, sync
from tests.fakes.app_store import milliseconds
from tests.fakes.stripe.subscriptions import item_of
from tests.locks import waiters
from tests.stack import ok

ORDERS = ("store first", "event first", "sync first", "at once")


@pytest.fixture
def settings(settings, play):  # noqa: F811
    return play.settings | settings


class Hearing:
    def __init__(self, market, user, order):
        self.market, self.user, self.order = market, user, order

    async def of(self, from_store):
        """Hear the news from each source, and spend all that there is after each. Returns that."""
        steps = {
            "store": from_store,
            "event": lambda: relay(self.market),
            "sync": lambda: sync(self.user),
        }
        if self.order == "at once":
            await asyncio.gather(*(step() for step in steps.values()))
            return await self.market.use_up(self.user)
        used = []
        for name in sorted(steps, key=lambda name: not self.order.startswith(name)):
            await steps[name]()
            used.append(await self.market.use_up(self.user))
        assert used[1:] == [0, 0], self.order
        return used[0]


def as_relayed(transaction):
    """Apple's transaction, in the fields of RevenueCat's event."""
    return {
        "transaction_id": transaction["transactionId"],
        "original_transaction_id": transaction["originalTransactionId"],
        "purchased_at_ms": transaction["purchaseDate"],
        "environment": transaction["environment"].upper(),
    }


async def assert_refunded_once(market, user, count):
    """The pack's 600 seconds were spent, so they are owed. The last period's tier has gone."""
    assert await market.state(user) == ("free", 0)
    assert await credit(user) == (0, 600)
    statuses = sorted(one["status"] for one in await purchases(user))
    assert statuses == [*["paid"] * (count - 2), "refunded", "refunded"]
    assert (await market.notices(user)).count("payment.refunded") == 2
    assert len(ok(await user.get("/api/v1/subscriptions"))["subscriptions"]) == 1


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.long
async def test_the_app_store(market, apple, revenuecat, order):
    user = await market.without_credit()
    hear = Hearing(market, user, order).of

    def notified(kind, transaction):
        return lambda: market.notify(apple.notification(kind, transaction))

    environment = "Sandbox" if order == "event first" else "Production"
    pack = apple.buy("gpu_10_minutes", user, environment=environment)
    relayed_pack = revenuecat.buy("gpu_10_minutes", user, **as_relayed(pack))
    assert await hear(notified("ONE_TIME_CHARGE", pack)) == 600

    # RevenueCat's customer record rounds this down to a second.
    first = apple.subscribe(
        "hobby_monthly", user, purchaseDate=milliseconds(market.clock.now()) - 123
    )
    relayed = revenuecat.subscribe("hobby_monthly", user, **as_relayed(first))
    assert await hear(notified("SUBSCRIBED", first)) == HOBBY
    market.clock.advance(days=30)
    second = apple.follow(first)
    relayed = revenuecat.renew(relayed, **as_relayed(second))
    assert await hear(notified("DID_RENEW", second)) == HOBBY
    assert ok(await market.submit(user, second))["purchase"]["status"] == "paid"

    for transaction, twin in ((second, relayed), (pack, relayed_pack)):
        revenuecat.refund(twin)
        assert await hear(notified("REFUND", apple.revoked(transaction))) == 0
    await assert_refunded_once(market, user, 3)


async def test_apples_own_share_of_a_refund_counts_in_either_order(market, apple, revenuecat):
    user = await market.without_credit()
    for step in (1, -1):
        pack = apple.buy("gpu_10_minutes", user)
        refund = apple.notification("REFUND", apple.revoked(pack, percent=25))
        revenuecat.refund(revenuecat.buy("gpu_10_minutes", user, **as_relayed(pack)))
        for deliver in [lambda: relay(market), lambda r=refund: market.notify(r)][::step]:
            await deliver()
        assert await market.use_up(user) == 450


async def test_what_only_revenuecat_heard_outlasts_apples_older_word(market, apple, revenuecat):
    user = await market.without_credit()
    first = apple.subscribe("hobby_monthly", user)
    relayed = revenuecat.subscribe("hobby_monthly", user, **as_relayed(first))
    market.clock.advance(days=35)
    second = revenuecat.renew(relayed)
    await relay(market)
    ok(await market.submit(user, first))
    assert await market.state(user) == ("hobby", HOBBY)
    revenuecat.refund(second)
    await relay(market)
    await market.notify(apple.notification("SUBSCRIBED", first))
    assert await market.state(user) == ("free", 0)


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.long
async def test_google_play(market, play, revenuecat, order):  # noqa: F811
    play.clock = market.clock
    user, shop = await market.without_credit(), PlayShop(market, play)
    hear = Hearing(market, user, order).of

    def ids(token):
        return {"store": "PLAY_STORE", "transaction_id": play.order_id(token)}

    pack = play.buy("gpu_10_minutes", user)
    relayed_pack = revenuecat.buy("gpu_10_minutes", user, **ids(pack))
    assert await hear(shop.deliver) == 600

    def period(token):
        return ids(token) | {"expiration_at_ms": milliseconds(play.expiry(token))}

    old = play.subscribe("hobby:monthly", user)
    relayed = revenuecat.subscribe("hobby:monthly", user, **period(old))
    assert await hear(shop.deliver) == HOBBY
    market.clock.advance(days=15)
    new = play.replace(old, "creator:monthly", "CHARGE_FULL_PRICE", user)
    relayed = revenuecat.upgrade(relayed, "creator:monthly", **period(new))
    assert CREATOR - HOBBY <= await hear(shop.deliver) <= CREATOR
    market.clock.move_to(play.expiry(new))
    await shop.settled()
    play.renew(new)
    relayed = revenuecat.renew(relayed, **period(new))
    assert await hear(shop.deliver) == CREATOR

    for token, twin in ((new, relayed), (pack, relayed_pack)):
        play.refund(token)
        revenuecat.refund(twin)
        assert await hear(shop.deliver) == 0
    await assert_refunded_once(market, user, 4)


async def test_play_waits_for_the_lock_that_revenuecat_takes_on_a_subscription(market, play):  # noqa: F811
    """Two changes at once would get one version number, and entitlement would ignore the second."""
    play.clock = market.clock
    user, shop = await market.without_credit(), PlayShop(market, play)
    token = play.subscribe("hobby:monthly", user)
    assert await shop.use_up(user) == HOBBY
    async with market.stack.hosts["billing-ledger"].database.transaction() as tx:
        await advisory_lock(tx, f"google:{play.order_id(token)}")
        play.cancel(token)
        delivering = asyncio.create_task(shop.deliver())
        await waiters(market.stack, 1)
        assert not (await subscription(user))["cancel_at_period_end"]
    await delivering
    assert (await subscription(user))["cancel_at_period_end"]


@pytest.mark.parametrize("order", ORDERS)
async def test_stripe(market, stripe, revenuecat, order):
    user = await market.without_credit()
    hear = Hearing(market, user, order).of
    session = stripe.pay(await market.checkout(user, "gpu_10_minutes"))
    ids = {"store": "STRIPE", "transaction_id": session["payment_intent"]}
    relayed_pack = revenuecat.buy("gpu_10_minutes", user, **ids)
    assert await hear(market.deliver) == 600

    running = stripe.get(stripe.pay(await market.checkout(user, "hobby_monthly"))["subscription"])
    ids["transaction_id"] = item_of(running)["id"]
    relayed = revenuecat.subscribe("hobby_monthly", user, **ids)
    assert await hear(market.deliver) == HOBBY

    stripe.refund(market.last_charge(running))
    stripe.refund(stripe.charge_of(session))
    revenuecat.refund(relayed)
    revenuecat.refund(relayed_pack)
    assert await hear(market.deliver) == 0
    await assert_refunded_once(market, user, 2)

import itertools
from datetime import UTC, datetime, timedelta

from tests.billing_ledger.payments.market import (
    CREATOR,
    HOBBY,
    WELCOME,
    purchases,
    reaches,
    subscription,
)
from tests.fakes.app_store import milliseconds
from tests.stack import ok, refusal


def end_of(transaction):
    return datetime.fromtimestamp(transaction["expiresDate"] / 1000, UTC)


async def test_an_upgrade_applies_now_and_a_downgrade_when_its_period_begins(market, apple, user):
    first = apple.subscribe("hobby_monthly")
    assert ok(await market.submit(user, first))["subscription"]["status"] == "active"
    await reaches(user, "hobby", WELCOME + HOBBY)
    await market.spend(user, 1000)
    ok(await market.submit(user, first | {"transactionId": "of the same period"}))
    assert len(await purchases(user)) == 1

    market.clock.advance(days=1)
    now = {"purchaseDate": milliseconds(market.clock.now()), "transactionReason": "PURCHASE"}
    upgrade = apple.follow(first, "creator_monthly", days=20, **now)
    await market.notify(apple.notification("DID_CHANGE_RENEWAL_PREF", upgrade))
    # The day of hobby that Apple did not refund has paid for 60 of the 1,000.
    await reaches(user, "creator", WELCOME + CREATOR - 940)
    await market.notify(
        apple.notification("DID_CHANGE_RENEWAL_PREF", upgrade, autoRenewProductId="hobby_monthly")
    )

    market.clock.move_to(end_of(upgrade) - timedelta(hours=8))
    await market.notify(apple.notification("DID_RENEW", apple.follow(upgrade, "hobby_monthly")))
    assert (await subscription(user))["tier"] == "creator"
    market.clock.move_to(end_of(upgrade))
    await reaches(user, "hobby", WELCOME + HOBBY)


async def test_access_stays_in_the_grace_period_and_returns_with_the_payment(market, apple, user):
    first = apple.subscribe("hobby_monthly", user, offerDiscountType="FREE_TRIAL", price=0)
    await market.notify(apple.notification("SUBSCRIBED", first))
    assert (await subscription(user))["status"] == "trialing"
    assert await market.notices(user) == []
    second = apple.follow(first)
    market.clock.move_to(end_of(first))
    await market.notify(apple.notification("DID_RENEW", second))

    market.clock.move_to(end_of(second))
    grace_end = end_of(second) + timedelta(days=6)
    failing = {"isInBillingRetryPeriod": True, "gracePeriodExpiresDate": milliseconds(grace_end)}
    await market.notify(apple.notification("DID_FAIL_TO_RENEW", second, **failing))
    market.clock.advance(days=5)
    assert (await subscription(user))["status"] == "active"
    await reaches(user, "hobby")
    market.clock.move_to(grace_end)
    await reaches(user, "free")
    await market.notify(apple.notification("GRACE_PERIOD_EXPIRED", second, **failing))
    assert (await subscription(user))["status"] == "past_due"

    market.clock.advance(days=1)
    ok(
        await market.submit(
            user, apple.follow(second, purchaseDate=milliseconds(market.clock.now()))
        )
    )
    await reaches(user, "hobby", WELCOME + HOBBY)


async def test_an_extension_moves_the_end_and_an_expired_transaction_gives_nothing(market, user):
    apple = market.apple
    first = apple.subscribe("hobby_monthly", user)
    extended = first | {"expiresDate": first["expiresDate"] + 7 * 86_400_000}
    await market.notify(
        apple.notification("RENEWAL_EXTENDED", extended),
        apple.notification("DID_CHANGE_RENEWAL_STATUS", first, autoRenewStatus=0),
    )
    market.clock.move_to(end_of(first) + timedelta(days=1))
    assert (await reaches(user, "hobby"))["subscription"]["cancel_at_period_end"] is True
    market.clock.move_to(end_of(extended))
    await market.notify(apple.notification("EXPIRED", extended))
    assert ok(await market.submit(user, first))["subscription"]["status"] == "ended"
    await reaches(user, "free", WELCOME)


async def test_a_subscription_ends_the_same_in_every_order(market, apple, user):
    started = milliseconds(market.clock.now() - timedelta(days=40))
    for order in itertools.permutations(range(3)):
        first = apple.subscribe("hobby_monthly", purchaseDate=started)
        second = apple.follow(first, "creator_monthly")
        overtaken = apple.notification("DID_RENEW", second)
        notifications = [
            apple.notification("REFUND", apple.revoked(first)),
            apple.notification("DID_CHANGE_RENEWAL_STATUS", second, autoRenewStatus=0),
        ]
        for step in order:
            if step < 2:
                await market.notify(notifications[step])
            else:
                ok(await market.submit(user, first))
        await market.notify(overtaken)
    ends = await market.sql("""
        SELECT tier, standing, renewed_at, lapses_at, cancel_at_period_end, count(*)
        FROM paid_tiers GROUP BY 1, 2, 3, 4, 5
    """)
    assert [*map(tuple, ends)] == [("creator", "active", end_of(first), end_of(second), True, 6)]
    assert sorted(one["status"] for one in await purchases(user)) == ["paid"] * 6 + ["refunded"] * 6


async def test_a_refund_ends_the_tier_and_a_later_buyer_gets_their_own(market, apple, user):
    other, first = await market.sign_in(), apple.subscribe("hobby_monthly", user)
    await market.notify(apple.notification("REFUND", apple.revoked(first, percent=40)))
    assert ok(await market.submit(user, first))["subscription"]["status"] == "ended"
    await market.notify(apple.notification("REFUND_REVERSED", first))
    await reaches(user, "hobby")

    market.clock.advance(days=60)
    again = {"purchaseDate": milliseconds(market.clock.now()), "appAccountToken": other.id}
    second = apple.follow(first, **again)
    await market.notify(apple.notification("SUBSCRIBED", second))
    refusal(await market.submit(user, second), 403)
    await reaches(other, "hobby")
    await reaches(user, "free")

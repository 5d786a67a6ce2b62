import asyncio
import itertools

import jwt
import pytest

from tests.billing_ledger.payments.market import INBOX, WELCOME, credit, purchases, reaches, seconds
from tests.fakes.app_store import FakeAppStore
from tests.stack import ok, refusal

NOTIFICATIONS = "/api/v1/apple/notifications"


async def test_ten_confirmations_a_notification_and_a_restore_grant_once(market, apple, user):
    bought = apple.buy("gpu_10_minutes", user, quantity=3)
    notification = apple.notification("ONE_TIME_CHARGE", bought)
    *replies, _ = await asyncio.gather(
        *(market.submit(user, bought) for _ in range(10)), market.notify(notification, notification)
    )
    market.clock.advance(days=400)
    replies.append(await market.submit(user, f" {apple.sign(bought)}\n"))
    [purchase] = await purchases(user)
    assert [ok(reply)["purchase"] for reply in replies] == [purchase] * 11
    assert purchase.items() >= {"quantity": 3, "amount": 1.99, "sandbox": False}.items()
    assert await seconds(user) == WELCOME + 1800
    assert await market.notices(user) == ["payment.received"]


async def test_a_balance_read_settles_a_stored_notification(market, apple, stack, user):
    body = apple.notification("ONE_TIME_CHARGE", apple.buy("gpu_10_minutes", user))
    with market.no_worker():
        ok(await stack.http.post(NOTIFICATIONS, json=body))
    assert await market.sql("SELECT FROM purchases") == []
    assert await seconds(user) == WELCOME + 600


async def test_a_transaction_belongs_to_its_token_or_else_its_first_claimant(market, apple, user):
    other = await market.sign_in()
    marked = apple.buy("gpu_10_minutes", appAccountToken=user.id.upper())
    refusal(await market.submit(other, marked), 403, "TRANSACTION_OF_ANOTHER_USER")
    ok(await market.submit(user, marked))

    unmarked = apple.buy("gpu_60_minutes")
    await market.notify(apple.notification("ONE_TIME_CHARGE", unmarked))
    replies = await asyncio.gather(*(market.submit(app, unmarked) for app in (user, other) * 2))
    assert [reply.status_code for reply in replies] in ([200, 403] * 2, [403, 200] * 2)
    assert await seconds(user) + await seconds(other) == 2 * WELCOME + 600 + 3600


async def test_refunds_and_reversals_end_the_same_in_every_order(market, apple):
    user, kept = await market.sign_in(), 0
    for kinds, left in [(["REFUND"], 450), (["REFUND", "REFUND_REVERSED"], 600)]:
        for order in itertools.permutations([*kinds, "confirmation"]):
            bought = apple.buy("gpu_10_minutes")
            steps = {
                "REFUND": apple.notification("REFUND", apple.revoked(bought, percent=25)),
                "REFUND_REVERSED": apple.notification("REFUND_REVERSED", bought),
            }
            for step in order:
                if step in steps:
                    await market.notify(steps[step])
                else:
                    ok(await market.submit(user, bought))
            kept += left
            assert await seconds(user) == WELCOME + kept, order


async def test_a_refund_of_spent_credit_is_a_debt_until_it_is_reversed(market, apple, user):
    bought = apple.buy("gpu_10_minutes", user)
    ok(await market.submit(user, bought))
    await market.spend(user, WELCOME + 200)
    await market.notify(apple.notification("REFUND", apple.revoked(bought)))
    assert await credit(user) == (0, 200)
    await market.notify(apple.notification("REFUND_REVERSED", bought))
    assert await credit(user) == (400, 0)

    refunded = apple.revoked(apple.buy("gpu_60_minutes", user))
    assert ok(await market.submit(user, refunded))["purchase"]["status"] == "refunded"
    assert await credit(user) == (400, 0)


async def test_a_non_consumable_is_restored_under_a_new_id_and_revoked(market, apple, user):
    bought = apple.buy("creator_for_good", type="Non-Consumable")
    for transaction in (bought, bought | {"transactionId": "77"}):
        ok(await market.submit(user, transaction))
    refusal(await market.submit(await market.sign_in(), bought | {"transactionId": "78"}), 403)
    assert len(await purchases(user)) == 1
    await reaches(user, "creator")
    await market.notify(apple.notification("REVOKE", apple.revoked(bought)))
    await reaches(user, "free")


async def test_only_what_apple_signed_for_this_app_is_taken(market, apple, stack, user):
    bought, stranger = apple.buy("gpu_10_minutes", user), FakeAppStore(stack.clock)
    head, _, signature = apple.sign(bought).split(".")
    dearer = apple.sign(bought | {"quantity": 10}).split(".")[1]
    for signed in [
        "not a transaction",
        "é.é.é",
        f"{head}.{dearer}.{signature}",
        stranger.sign(bought),
        apple.sign(bought | {"bundleId": "com.example.other"}),
        apple.sign(bought | {"environment": "Xcode"}),
        jwt.encode(bought | {"environment": "LocalTesting"}, None, "none"),
    ]:
        assert "signed_transaction" in refusal(await market.submit(user, signed), 400)
    refusal(await market.submit(user, apple.notification("TEST")["signedPayload"]), 400)

    for body in [
        stranger.notification("ONE_TIME_CHARGE", bought),
        apple.notification("ONE_TIME_CHARGE", bought, signed_by=stranger),
        apple.notification("ONE_TIME_CHARGE", bought | {"bundleId": "com.example.other"}),
        {"signedPayload": 5},
        [],
    ]:
        refusal(await stack.http.post(NOTIFICATIONS, json=body), 400)
    refusal(await stack.http.post(NOTIFICATIONS, content=b"\xff"), 400)
    await market.notify(apple.notification("TEST"), apple.notification("A_NEW_TYPE", bought))
    assert await market.sql("SELECT FROM inbox") == []


@pytest.mark.settings(app_store_sandbox_limit=2)
async def test_sandbox_purchases_are_marked_and_capped_or_switched_off(market, apple, user):
    def in_sandbox():
        return apple.buy("gpu_10_minutes", user, environment="Sandbox")

    first = in_sandbox()
    await market.notify(apple.notification("ONE_TIME_CHARGE", first))
    replies = await asyncio.gather(*(market.submit(user, in_sandbox()) for _ in range(4)))
    assert sorted(reply.status_code for reply in replies) == [200, 403, 403, 403]
    assert ok(await market.submit(user, first))["purchase"]["sandbox"] is True
    # The same number in production is another transaction.
    ok(await market.submit(user, first | {"environment": "Production"}))
    assert await seconds(user) == WELCOME + 1800
    reasons = await market.sql("SELECT FROM grants WHERE reason = 'sandbox_purchase'")
    assert len(reasons) == 2

    await market.restart(app_store_sandbox_limit=0)
    other = await market.sign_in()
    tested = apple.subscribe("viral_monthly", other, environment="Sandbox")
    await market.notify(apple.notification("SUBSCRIBED", tested))
    assert "no sandbox" in refusal(await market.submit(other, tested), 403, "SANDBOX_LIMIT_REACHED")
    assert await market.tier_events(other) == []


async def test_an_unknown_product_is_kept_for_its_buyer_until_the_catalog_has_it(market, user):
    bought = market.apple.buy("com.example.new_pack")
    refusal(await market.submit(user, bought), 409, "UNKNOWN_PRODUCT")
    refusal(await market.submit(await market.sign_in(), bought), 403)
    file = market.stack.settings["catalog"]
    file.write_text(file.read_text().replace('"gpu_60_minutes"', '"com.example.new_pack"'))
    await market.restart()
    admin = await market.stack.sign_in_admin()
    [entry] = ok(await admin.get(INBOX, params={"status": "parked"}))["entries"]
    for _ in range(2):
        ok(await admin.post(f"{INBOX}/{entry['id']}/replay"))
    assert await seconds(user) == WELCOME + 3600

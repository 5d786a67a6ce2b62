from uuid import uuid4

import pytest

from coinslot.api.auth.v1.events_pb2 import UserDeleted
from coinslot.billing_ledger.payments import inbox
from tests.billing_ledger.payments.market import INBOX, WELCOME, seconds
from tests.clock import eventually
from tests.fakes.stripe.server import down
from tests.stack import ok, refusal


async def test_an_operator_can_list_inspect_and_replay_entries(market, user):
    for _ in range(3):
        session = await market.buy(user, "gpu_10_minutes")
    admin = await market.stack.sign_in_admin()
    page = ok(await admin.get(INBOX, params={"user_id": user.id, "status": "Done", "limit": 2}))
    assert len(ok(await admin.get(INBOX, params={"cursor": page["next_cursor"]}))["entries"]) == 1
    entry = page["entries"][0]
    assert (entry["type"], entry["fact"]["id"]) == ("checkout.session.completed", session["id"])
    assert ok(await admin.get(INBOX, params={"key": entry["key"]}))["entries"] == [entry]
    assert ok(await admin.get(f"{INBOX}/{entry['id']}"))["entry"] == entry
    assert ok(await admin.post(f"{INBOX}/{entry['id']}/replay"))["entry"] == entry
    assert await seconds(user) == WELCOME + 1800

    refusal(await admin.get(INBOX, params={"status": "lost"}), 400)
    refusal(await admin.post(f"{INBOX}/{uuid4()}/replay"), 404)
    refusal(await user.get(INBOX), 403)


@pytest.mark.long
async def test_an_entry_that_keeps_failing_backs_off_is_parked_and_breaks_no_read(market, user):
    market.stripe.pay(await market.checkout(user, "gpu_10_minutes"))
    await market.sql("ALTER TABLE grants ADD CONSTRAINT fault CHECK (reason NOT LIKE '%purchase')")
    with market.no_worker():
        await market.post()
    assert [await seconds(user), await seconds(user)] == [WELCOME, WELCOME]
    assert await market.sql("SELECT FROM purchases") == []

    def parked():
        market.clock.advance(minutes=10)
        return market.sql("SELECT failures, error FROM inbox WHERE status = 'parked'")

    assert tuple(*await eventually(parked)) == (inbox.MAX_FAILURES, "IntegrityError")
    await market.sql("ALTER TABLE grants DROP CONSTRAINT fault")
    assert (await market.reconcile()).repair_count == 1
    assert await seconds(user) == WELCOME + 600


@pytest.mark.long
async def test_a_deleted_user_is_no_longer_charged_and_keeps_their_transactions(market, user):
    stripe, stack = market.stripe, market.stack
    receipt = market.apple.buy("gpu_10_minutes")
    ok(await market.submit(user, receipt))
    subscription = await market.buy(user, "hobby_monthly")
    left_open = stripe.get(await market.checkout(user, "gpu_10_minutes"))
    told = await market.notices(user), await market.tier_events(user)

    stripe.faults.append(down)
    async with stack.hosts["auth"].database.transaction() as tx:
        await stack.hosts["auth"].outbox.publish(tx, UserDeleted(user_id=user.id))
    await eventually(lambda: market.sql("SELECT FROM inbox WHERE failures > 0"))
    stripe.faults.clear()
    market.clock.advance(minutes=1)
    await eventually(lambda: market.sql("SELECT FROM stripe_customers WHERE NOT current"))
    assert (subscription["status"], left_open["status"]) == ("canceled", "expired")
    assert stripe.get(subscription["customer"])["email"] is None
    assert await market.sql("SELECT FROM inbox WHERE user_id IS NOT NULL") == []

    refusal(await market.submit(await market.sign_in(), receipt), 403)
    await market.notify(market.apple.notification("REFUND", market.apple.revoked(receipt)))
    assert (await market.notices(user), await market.tier_events(user)) == told

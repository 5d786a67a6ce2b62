import asyncio
from datetime import timedelta
from uuid import uuid4

import pytest
import sqlalchemy as sa

from coinslot import catalog
from coinslot.api.ledger.v1.events_pb2 import CreditThresholdCrossed
from coinslot.api.notifier.v1.events_pb2 import NoticeIssued
from coinslot.billing_ledger.ledger.low_credit import JAM_WARNS_AT_MILLI
from coinslot.chassis.rpc.wire import timestamp
from coinslot.session_proxy.jam.rules.credit import LOW_MILLI
from tests.billing_ledger.client import Client
from tests.clock import eventually
from tests.fakes import websites
from tests.needs import SIGN_IN
from tests.notifier.webhooks.receiver import Receiver
from tests.session_proxy.phone import Phone, set_credit
from tests.stack import ok

pytestmark = pytest.mark.services("auth", "billing-ledger")

LOW, EXHAUSTED = False, True


@pytest.fixture
def settings(settings, tmp_path):
    text = catalog.DEFAULT.read_text()
    for label, low_at in {"pages": 5, "seconds of GPU time": 100}.items():
        text = text.replace(f'{{ label = "{label}"', f'{{ low_at = {low_at}, label = "{label}"')
    (tmp_path / "catalog.toml").write_text(text)
    return settings | {"catalog": tmp_path / "catalog.toml"}


async def crossings(stack, client):
    events = await stack.events(CreditThresholdCrossed)
    return [(e.exhausted, e.balance_milli) for e in events if e.user_id == client.user_id]


async def notices(stack, user_id):
    events = await stack.events(NoticeIssued)
    return [(e.type, bool(e.title)) for e in events if e.user_id == user_id]


async def test_racing_debits_cross_once_and_a_balance_that_is_back_above_crosses_again(
    stack, client
):
    await client.grant(20_000)
    await asyncio.gather(*(client.debit(1000) for _ in range(19)))
    [(exhausted, balance)] = await crossings(stack, client)
    assert not exhausted
    assert 1000 <= balance <= 5000
    # Up to the threshold is not above it.
    await client.grant(4000)
    await client.debit(1000)
    await client.grant(1001)
    await client.debit(1, idempotency_key="again")
    await client.debit(1, idempotency_key="again")
    await client.debit(5000)
    await client.debit(1000, allow_debt=True)
    assert (await crossings(stack, client))[1:] == [(LOW, 5000), (EXHAUSTED, 0)]


async def test_each_way_of_falling_crosses_and_holds_alone_never_do(stack, broken_invariants):
    holder, metered, refunded, expiring, renewing = clients = [Client(stack) for _ in range(5)]
    for client in (holder, metered):
        await client.grant(10_000)
    for _ in range(3):
        await holder.call("ReleaseHold", hold_id=await holder.hold(10_000))
    hold_id = await holder.hold(10_000)
    assert await crossings(stack, holder) == []
    await holder.call("CaptureHold", hold_id=hold_id, amount_milli=6000)

    meter_id = uuid4()
    for used in (1000, 7000, 8000, 10_000):
        await metered.record(metered.reading(meter_id, used, hold_milli=9000))

    grant_id = await refunded.grant(10_000)
    await refunded.debit(2000)
    await refunded.call("ClawBack", grant_id=grant_id, total_milli=10_000)

    await expiring.grant(1000)
    tomorrow = timestamp(stack.clock.now() + timedelta(days=1))
    await expiring.grant(10_000, "expiring", expires_at=tomorrow)
    await renewing.grant(10_000, "renewable", "day")
    await renewing.debit(6000)
    stack.clock.advance(days=1)
    await expiring.balance()
    # The renewal and the debit are one transaction, which starts and ends below the threshold.
    await renewing.debit(7000)
    stack.clock.advance(days=1)
    await renewing.balance()

    assert [await crossings(stack, client) for client in clients] == [
        [(LOW, 4000)],
        [(LOW, 3000), (EXHAUSTED, 0)],
        [(LOW, -2000), (EXHAUSTED, -2000)],
        [(LOW, 1000)],
        [(LOW, 4000), (LOW, 3000)],
    ]
    stored_once = [("credit.low", False), ("credit.exhausted", True)]
    assert await notices(stack, refunded.user_id) == stored_once
    assert await broken_invariants() == []


async def test_a_unit_without_low_at_tells_no_user_and_only_a_crossing_costs_a_statement(stack):
    tokens, pages = Client(stack, unit="tokens"), Client(stack)
    writes = []

    def note(_connection, _cursor, sql, *_):
        if sql.startswith("INSERT INTO outbox"):
            writes.append(sql)

    sa.event.listen(sa.Engine, "before_cursor_execute", note)
    try:
        for client in (tokens, pages):
            await client.grant(4000)
            await client.debit(3000)
        assert writes == []
        await tokens.debit(1000)
        assert len(writes) == 1
    finally:
        sa.event.remove(sa.Engine, "before_cursor_execute", note)
    assert await crossings(stack, tokens) == [(EXHAUSTED, 0)]
    assert await notices(stack, tokens.user_id) == []


@pytest.mark.services(*SIGN_IN, "notifier")
async def test_the_user_gets_a_notification_and_the_server_a_webhook(stack):
    async with websites.serving() as site:
        hook = await Receiver.added(site, await stack.sign_in_admin(), "credit.*")
        user = await stack.sign_in()
        client = Client(stack, user.id)
        balance = await client.balance()
        await client.debit(balance.available_milli - 4500)
        data = {"unit": "pages", "balance": 4.5, "resets_at": balance.resets_at.ToJsonString()}
        assert await hook.data("credit.low") == [{"user_id": user.id, **data}]

        async def notified():
            return ok(await user.get("/api/v1/notifications"))["notifications"]

        [told] = await eventually(notified)
        assert (told["title"], told["data"]) == ("You are running low on pages", data)
        assert told["body"].startswith("Your balance is 4.5. Your allowance renews on ")
        await client.debit(4500)
        assert [data["balance"] for data in await hook.data("credit.exhausted")] == [0]


@pytest.mark.services(*SIGN_IN, "session-proxy")
async def test_a_jam_sessions_own_warning_is_not_doubled_and_a_402_has_fields(stack):
    assert JAM_WARNS_AT_MILLI == LOW_MILLI
    phone = await Phone.warm(stack, credit=110)
    user = phone.user
    for seconds in (20, 89, 1):
        stack.clock.advance(seconds)
        status = await phone.keepalive()
    assert status["warning"] == "grace"
    await phone.close()
    assert await crossings(stack, Client(stack, user.id)) == [(LOW, 90_000), (EXHAUSTED, 0)]
    # The session says nothing at 90 s, and has warned by the time that it runs out.
    assert await notices(stack, user.id) == [("credit.low", True)]

    await set_credit(user, 12.5)
    refused = (await user.post("/jam/warmup")).json()
    fields = {"unit": "gpu_seconds", "needed": 60, "available": 12.5, "debt": 0, "resets_at": None}
    assert fields.items() <= refused.items()

"""A server starts work on any successful hold, so each success must end in the work being paid."""

import asyncio
from collections import Counter
from datetime import timedelta

import asyncpg
import pytest

from coinslot.api.entitlement.v1 import usage_pb2
from coinslot.api.entitlement.v1.usage_pb2_grpc import UsageServiceStub
from coinslot.chassis.errors import Conflict, Forbidden
from tests.billing_ledger.client import Client
from tests.clock import eventually
from tests.server_api.team import TeamServer
from tests.stack import ok, refusal


def summary(hold):
    return hold["hold_id"], hold["state"], hold["replayed"]


async def test_a_repeat_says_what_became_of_the_hold(server, user):
    first = ok(await server.hold(user, 4, "paid"))
    hold_id, capture = first["hold_id"], f"holds/{first['hold_id']}/capture"
    assert (*summary(first), first["credit"]["held"]) == (hold_id, "held", False, 4)
    assert summary(ok(await server.hold(user, 4, "paid"))) == (hold_id, "held", True)
    refusal(await server.hold(user, 5, "paid"), 409, "IDEMPOTENCY_KEY_REUSED")

    assert "at most the hold's 4" in refusal(await server.post(user, capture, amount=4.001), 400)
    captured = ok(await server.post(user, capture, amount=3))
    assert (captured["state"], captured["amount"]) == ("captured", 3)
    assert ok(await server.post(user, capture, amount=3)) == captured
    refusal(await server.post(user, capture), 409, "IDEMPOTENCY_KEY_REUSED")
    refusal(await server.post(user, f"holds/{hold_id}/release"), 409, "HOLD_ENDED")
    assert summary(ok(await server.hold(user, 4, "paid"))) == (hold_id, "captured", True)

    hold_id = ok(await server.hold(user, 4, "failed"))["hold_id"]
    for _ in range(2):
        assert ok(await server.post(user, f"holds/{hold_id}/release"))["state"] == "released"
    refusal(await server.hold(user, 4, "failed"), 409, "HOLD_ENDED")
    refusal(await server.post(user, f"holds/{hold_id}/capture"), 409, "HOLD_ENDED")

    hold_id = ok(await server.hold(user, 4, "free"))["hold_id"]
    ok(await server.post(user, f"holds/{hold_id}/capture", amount=0))
    assert summary(ok(await server.hold(user, 4, "free"))) == (hold_id, "captured", True)
    assert await server.pages(user) == (497, 0, 0)


async def test_a_repeat_of_an_expired_hold_holds_again_and_is_captured_once(stack, server, user):
    async def hold():
        return await server.hold(user, 400, "k", ttl_seconds=10)

    hold_id = ok(await hold())["hold_id"]
    stack.clock.advance(10)
    charge_id = ok(await server.post(user, "charges", unit="pages", amount=101))["charge_id"]
    refusal(await hold(), 402, "INSUFFICIENT_CREDITS")
    ok(await server.post(user, f"charges/{charge_id}/refund"))

    twin = TeamServer((await stack.twin()).http, server.token)
    racing = (one.hold(user, 400, "k", ttl_seconds=10) for one in [server, twin] * 4)
    holds = [ok(reply) for reply in await asyncio.gather(*racing)]
    assert Counter(map(summary, holds)) == {(hold_id, "held", False): 1, (hold_id, "held", True): 7}
    expiry = stack.clock.now() + timedelta(seconds=10)
    assert {each["expires_at"][:19] for each in holds} == {expiry.isoformat()[:19]}
    assert await server.pages(user) == (100, 400, 0)

    racing = (one.post(user, f"holds/{hold_id}/capture") for one in [server, twin] * 4)
    assert {ok(reply)["amount"] for reply in await asyncio.gather(*racing)} == {400}
    stack.clock.advance(10)
    assert summary(ok(await hold())) == (hold_id, "captured", True)
    assert await server.pages(user) == (100, 0, 0)


async def test_grpc_has_the_same_rules_and_replays_a_receipt_of_the_release(stack, user):
    usage, ledger = stack.stub(UsageServiceStub), Client(stack, user.id)

    def hold(key):
        fields = {"user_id": user.id, "unit": "pages", "amount_milli": 4000, "ttl_seconds": 10}
        return usage.HoldUsage(usage_pb2.HoldUsageRequest(idempotency_key=key, **fields))

    released, kept = await hold("released"), await hold("kept")
    # The release stored no `state`, which is the last field of a reply.
    stored_by_release = "UPDATE receipts SET reply = substring(reply FOR length(reply) - 6)"
    await stack.sql("billing-ledger", f"{stored_by_release} WHERE reply LIKE '%held'")
    await ledger.call("ReleaseHold", hold_id=released.hold_id)

    with pytest.raises(Conflict) as refused:
        await hold("released")
    assert refused.value.code == "HOLD_ENDED"
    again = await hold("kept")
    assert (again.hold_id, again.state, again.replayed) == (kept.hold_id, "held", True)
    assert (again.balance, again.expires_at) == (kept.balance, kept.expires_at)
    stack.clock.advance(10)
    assert not (await hold("kept")).replayed
    assert await ledger.standing() == (496_000, 4000, 0)


async def test_a_hold_whose_credit_was_clawed_back_is_not_replayed_as_held(stack, server, user):
    ledger = Client(stack, user.id, "gpu_seconds")
    await ledger.debit(600_000)
    grant_id = await ledger.grant(5000)
    ok(await server.post(user, "holds", "k", unit="gpu_seconds", amount=5))
    await ledger.call("ClawBack", grant_id=grant_id, total_milli=5000)

    refusal(await server.post(user, "holds", "k", unit="gpu_seconds", amount=5), 402)


async def test_a_suspended_user_gets_no_new_hold_but_pays_for_running_work(
    stack, server, user, admin
):
    async def becomes(state, status):
        async def seen():
            stack.clock.advance(0.1)
            reply = await server.hold(user, 1000)
            return (reply.status_code, ok(await server.read(user))["state"]) == (status, state)

        began = stack.clock.now()
        await eventually(seen)
        assert stack.clock.now() - began <= timedelta(seconds=5)

    running = ok(await server.hold(user, 4, "running"))["hold_id"]
    ok(await server.hold(user, 4, "expired", ttl_seconds=1))
    stack.clock.advance(1)
    ok(await admin.post(f"/api/v1/admin/users/{user.id}/suspend", json={"reason": "fraud"}))
    await becomes("suspended", 403)

    refusal(await server.hold(user, 1), 403, "ACCOUNT_SUSPENDED")
    refusal(await server.hold(user, 4, "expired", ttl_seconds=1), 403, "ACCOUNT_SUSPENDED")
    for rpc in ("PlaceHold", "CheckCredit"):
        with pytest.raises(Forbidden, match="suspended"):
            await Client(stack, user.id).call(rpc, amount_milli=1)
    assert ok(await server.hold(user, 4, "running"))["replayed"]
    ok(await server.post(user, f"holds/{running}/capture"))

    ok(await admin.post(f"/api/v1/admin/users/{user.id}/reinstate", json={}))
    await becomes("active", 402)
    assert await server.pages(user) == (496, 0, 0)


async def test_repeats_refusals_and_a_locked_account_fail_and_delay_nobody_else(
    stack, server, user
):
    stuck = await stack.sign_in()
    released = ok(await server.hold(user, 1, "released"))["hold_id"]
    ok(await server.post(user, f"holds/{released}/release"))
    blocker = await asyncpg.connect(stack.database_url)
    try:
        await blocker.execute("BEGIN")
        lock = "SELECT FROM billing_ledger.accounts WHERE user_id = $1 FOR UPDATE"
        await blocker.execute(lock, stuck.id)
        # More than the ledger has connections.
        waiting = asyncio.gather(*(server.hold(stuck, 1) for _ in range(12)))
        await eventually(
            lambda: stack.sql("billing-ledger", "SELECT FROM pg_locks WHERE NOT granted")
        )
        kinds = [(100, "repeated"), (1, "released"), (501, None), (70, None)] * 6
        replies = await asyncio.gather(*(server.hold(user, *kind) for kind in kinds))
        assert not waiting.done()
    finally:
        await blocker.close()

    assert Counter(reply.status_code for reply in replies) == {200: 6 + 5, 409: 6, 402: 6 + 1}
    assert {reply.status_code for reply in await waiting} == {200}
    assert [await server.pages(user), await server.pages(stuck)] == [(50, 450, 0), (488, 12, 0)]

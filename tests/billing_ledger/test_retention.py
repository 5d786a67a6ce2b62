"""What a repeat gains or loses once old receipts are deleted."""

import pytest

from coinslot.billing_ledger.ledger import retention
from coinslot.chassis.errors import Conflict
from tests.clock import eventually

pytestmark = pytest.mark.services("auth", "billing-ledger")
MONTH = 30 * 86_400


async def keys(stack):
    return {row["key"] for row in await stack.sql("billing-ledger", "SELECT key FROM receipts")}


@pytest.mark.settings(retention_days=31)
async def test_old_spends_are_forgotten_and_no_repeat_gives_credit(stack, client, monkeypatch):
    monkeypatch.setattr(retention, "PAGE", 3)
    grant_id = await client.grant(1000, idempotency_key="pack")
    charge_id = await client.debit(100, idempotency_key="debit")
    captured, released = await client.hold(30), await client.hold(40)
    await client.call("CaptureHold", hold_id=captured, amount_milli=30)
    await client.call("ReleaseHold", hold_id=released)
    renewed = await client.hold(5, idempotency_key="renewed", ttl_seconds=MONTH)

    async def give_back():
        await client.grant(1000, idempotency_key="pack")
        await client.call("Refund", charge_id=charge_id, amount_milli=10, idempotency_key="refund")
        for total in (0, 200):
            await client.call(
                "ClawBack", grant_id=grant_id, total_milli=total, idempotency_key=f"to {total}"
            )

    await give_back()
    stack.clock.advance(days=30)
    await client.hold(5, idempotency_key="renewed", ttl_seconds=MONTH)
    await client.debit(1, idempotency_key="recent")
    stack.clock.advance(days=2)
    kept = {f"key:{key}" for key in ("pack", "refund", "to 0", "to 200", "renewed", "recent")}

    async def pruned():
        return await keys(stack) == kept

    await eventually(pruned)

    await give_back()
    await client.debit(1, idempotency_key="recent")
    assert await client.hold(5, idempotency_key="renewed", ttl_seconds=MONTH) == renewed
    for hold_id in (captured, released):
        with pytest.raises(Conflict, match="already captured or released"):
            await client.call("CaptureHold", hold_id=hold_id, amount_milli=30)
    assert await client.standing() == (1000 - 100 - 30 + 10 - 200 - 1 - 5, 5, 0)
    assert await client.debit(100, idempotency_key="debit") != charge_id


async def test_a_released_hold_is_no_success_even_without_the_releases_receipt(stack, client):
    await client.grant(10)
    free, released = [await client.hold(5, idempotency_key=key) for key in ("free", "released")]
    await client.call("CaptureHold", hold_id=free, amount_milli=0)
    await client.call("ReleaseHold", hold_id=released)
    await stack.sql("billing-ledger", "DELETE FROM receipts WHERE key LIKE 'release:%'")

    assert await client.hold(5, idempotency_key="free") == free
    with pytest.raises(Conflict, match="was released"):
        await client.hold(5, idempotency_key="released")


async def test_by_default_receipts_are_kept_for_good(stack, client):
    await client.grant(10)
    charge_id = await client.debit(1, idempotency_key="debit")
    stack.clock.advance(days=4000)
    periodic = "SELECT name FROM periodic_work"
    await eventually(lambda: stack.sql("billing-ledger", periodic))

    assert ("forget_receipts",) not in map(tuple, await stack.sql("billing-ledger", periodic))
    assert await client.debit(1, idempotency_key="debit") == charge_id

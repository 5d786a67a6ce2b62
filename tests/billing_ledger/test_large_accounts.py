"""An account with many grants, holds or debts is loaded in part, and behaves as a small one."""

import asyncio
import random
from datetime import timedelta
from uuid import UUID, uuid4

import pytest

from coinslot.billing_ledger.ledger import loading
from coinslot.billing_ledger.ledger.rules import limits, spending
from coinslot.billing_ledger.ledger.rules.account import Account, AccountKey
from coinslot.chassis.errors import Conflict, Error, PaymentRequired
from tests.billing_ledger.client import Client, amounts

pytestmark = pytest.mark.services("auth", "billing-ledger")


async def test_a_write_loads_a_few_rows_and_the_limits_count_them_all(stack, client, monkeypatch):
    grant_ids = [await client.grant(100) for _ in range(40)]
    await asyncio.gather(*(client.hold(1, ttl_seconds=60) for _ in range(40)))
    sizes = []

    def counted(key, now, grants, charges, unloaded):
        sizes.append(len(grants) + len(charges))
        return Account(key, now, grants, charges, unloaded)

    monkeypatch.setattr(loading, "Account", counted)

    hold_id = await client.hold(150)
    await client.call("CaptureHold", hold_id=hold_id, amount_milli=120)
    await client.call("Refund", charge_id=await client.debit(7))
    await client.record(client.reading(uuid4(), 10, final=True))
    await client.grant(100)
    with pytest.raises(PaymentRequired):
        await client.hold(5000)

    assert max(sizes) <= 6
    assert await client.standing() == (4100 - 40 - 130, 40, 0)
    monkeypatch.setattr(limits, "MAX_LIVE_GRANTS", 40)
    monkeypatch.setattr(spending, "MAX_OPEN_HOLDS", 40)
    with pytest.raises(Conflict, match="unspent grants"):
        await client.grant(1)
    with pytest.raises(Conflict, match="open holds"):
        await client.hold(1)

    stack.clock.advance(60)
    await client.debit(3900)
    left = "SELECT id::text, free_milli FROM grants WHERE free_milli > 0 AND id = ANY($1)"
    assert await stack.sql("billing-ledger", left, grant_ids) == []
    assert await client.standing() == (70, 0, 0)


async def test_a_rule_fails_rather_than_use_what_was_not_loaded(stack, client):
    for _ in range(30):
        await client.grant(1)
    key = AccountKey(UUID(client.user_id), client.unit)
    async with stack.hosts["billing-ledger"].database.transaction() as tx:
        [(account, _)] = await loading.load(tx, stack.clock.now(), [key], loading.Needs())

    with pytest.raises(RuntimeError, match="more credit than was loaded"):
        spending.debit(account, 30)


@pytest.mark.long
async def test_the_same_life_ends_alike_whether_loaded_whole_or_in_part(stack, client, monkeypatch):
    monkeypatch.setattr(loading, "FIRST_GRANTS", 1)
    monkeypatch.setattr(loading, "GROWTH", 2)
    dice, twins = random.Random(7), {10_000: client, 0: Client(stack)}
    made = {twin: {"grant_id": [], "hold_id": [], "charge_id": []} for twin in twins.values()}

    async def step(twin, rpc, nth, **fields):
        for name in fields.keys() & made[twin].keys():
            fields[name] = made[twin][name][nth % len(made[twin][name])]
        try:
            reply = await twin.call(rpc, **fields)
        except Error as error:
            return error.code
        for name, ids in made[twin].items():
            ids += filter(None, [getattr(reply, name, "")])
        return amounts(reply.balance), reply.balance.expires_at

    def next_call(number):
        size, now = dice.randint(1, 9), stack.clock.now()
        expiring = {"kind": "GRANT_KIND_EXPIRING", "expires_at": now + timedelta(hours=size * 3)}
        calls = [
            ("GrantCredit", {"amount_milli": size, "kind": "GRANT_KIND_PERMANENT"}),
            ("PlaceHold", {"amount_milli": size, "ttl_seconds": size * 7200, "lenient": True}),
            ("Debit", {"amount_milli": size * dice.choice([1, 1, 4]), "allow_debt": True}),
            ("GrantCredit", {"amount_milli": size} | expiring),
            ("CaptureHold", {"hold_id": None, "amount_milli": size}),
            ("ReleaseHold", {"hold_id": None}),
            ("Refund", {"charge_id": None}),
            ("ClawBack", {"grant_id": None, "total_milli": size // 2}),
        ]
        return calls[number] if number < 3 else dice.choices(calls, [4, 3, 3, 5, 1, 1, 1, 1])[0]

    for number in range(120):
        (rpc, fields), nth, outcomes = next_call(number), -dice.randint(1, 4), []
        for small_rows, twin in twins.items():
            monkeypatch.setattr(loading, "MAX_SMALL_ROWS", small_rows)
            outcomes.append(await step(twin, rpc, nth, **fields))
        assert outcomes[0] == outcomes[1] != "INTERNAL", (number, rpc)
        stack.clock.advance(hours=dice.choice([0, 0, 0, 3]))

    entries = "SELECT kind, source, target, amount_milli FROM journal WHERE user_id = $1"
    whole, in_part = [
        await stack.sql("billing-ledger", f"{entries} ORDER BY position", twin.user_id)
        for twin in twins.values()
    ]
    assert whole == in_part
    assert {"expiry", "repayment", "refund", "clawback"} <= {entry["kind"] for entry in whole}

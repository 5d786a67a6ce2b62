"""Calls that collide, spread over two replicas."""

import asyncio
from collections import Counter
from uuid import uuid4

import asyncpg
import pytest

from coinslot.chassis.errors import Error
from tests.billing_ledger.client import Client
from tests.clock import eventually


@pytest.fixture
async def race(stack, client):
    """Runs each call at once, and counts how they ended."""
    replicas = [client, Client(await stack.twin(), client.user_id)]

    async def outcome(call):
        try:
            await call
        except Error as error:
            return error.code
        return "ok"

    async def run(*calls):
        started = (outcome(call(replicas[n % 2])) for n, call in enumerate(calls))
        return Counter(await asyncio.gather(*started))

    return run


async def test_of_50_holds_racing_for_the_last_credit_one_wins(client, race):
    await client.grant(1000)

    outcomes = await race(*[lambda c: c.hold(1000)] * 50)

    assert outcomes == {"ok": 1, "INSUFFICIENT_CREDITS": 49}
    assert await client.standing() == (0, 1000, 0)


async def test_racing_repeats_grant_once_and_racing_debits_never_overdraw(client, race):
    assert await race(*[lambda c: c.grant(35, idempotency_key="k")] * 10) == {"ok": 10}

    assert await race(*[lambda c: c.debit(10)] * 10) == {"ok": 3, "INSUFFICIENT_CREDITS": 7}
    assert await client.standing() == (5, 0, 0)


async def test_racing_repeats_of_a_debit_charge_once_and_fail_none_of_their_neighbours(
    client, race
):
    await client.grant(100)
    charge_ids = set()

    async def repeat(one):
        charge_ids.add(await one.debit(10, idempotency_key="k"))

    assert await race(*[repeat, repeat, lambda c: c.debit(1)] * 10) == {"ok": 30}
    assert (len(charge_ids), await client.standing()) == (1, (80, 0, 0))


async def test_a_locked_account_holds_up_no_other_debit(stack, client):
    other = Client(stack)
    await asyncio.gather(client.grant(10), other.grant(10))
    blocker = await asyncpg.connect(stack.database_url)
    try:
        await blocker.execute("BEGIN")
        lock = "SELECT FROM billing_ledger.accounts WHERE user_id = $1 FOR UPDATE"
        await blocker.execute(lock, client.user_id)
        stuck = asyncio.create_task(client.debit(1))
        await eventually(
            lambda: stack.sql("billing-ledger", "SELECT FROM pg_locks WHERE NOT granted")
        )
        await other.debit(2)
    finally:
        await blocker.close()
    await stuck
    assert [await client.standing(), await other.standing()] == [(9, 0, 0), (8, 0, 0)]


async def test_reads_that_share_a_statement_each_get_their_own_balances(stack):
    users = [Client(stack, unit=("pages", "tokens")[n % 2]) for n in range(20)]
    await asyncio.gather(*(user.grant(n) for n, user in enumerate(users) if n))

    balances = await asyncio.gather(*(user.balance() for user in users * 2))

    assert [balance.available_milli for balance in balances] == [*range(20)] * 2


async def test_a_capture_racing_a_release_ends_the_hold_one_way(client, race):
    await client.grant(10)
    hold_id = await client.hold(10)

    outcomes = await race(
        *[lambda c: c.call("CaptureHold", hold_id=hold_id, amount_milli=4)] * 4,
        *[lambda c: c.call("ReleaseHold", hold_id=hold_id)] * 4,
    )

    assert outcomes == {"ok": 4, "HOLD_ENDED": 4}
    assert await client.standing() in [(6, 0, 0), (10, 0, 0)]


async def test_racing_refunds_and_clawbacks_move_no_more_than_there_was(client, race):
    grant_id = await client.grant(100)
    charge_id = await client.debit(25)

    outcomes = await race(
        *[
            lambda c: c.call("Refund", charge_id=charge_id, amount_milli=10),
            lambda c: c.call("ClawBack", grant_id=grant_id, total_milli=100),
            lambda c: c.call("RebuildBalances"),
        ]
        * 5
    )

    assert outcomes == {"ok": 12, "REFUND_TOO_LARGE": 3}
    assert await client.standing() == (0, 0, 5)


async def test_racing_reads_renew_a_lapsed_period_once(stack, client, race):
    await client.grant(10, "accumulating", "day")
    stack.clock.advance(days=1)

    assert await race(*[lambda c: c.balance()] * 10) == {"ok": 10}
    assert await client.standing() == (20, 0, 0)


async def test_batches_in_opposite_orders_neither_deadlock_nor_charge_twice(stack, race):
    users = [Client(stack) for _ in range(10)]
    for user in users:
        await user.grant(100)
    readings = [user.reading(uuid4(), 30) for user in users]

    outcomes = await race(*[lambda c: c.record(*readings), lambda c: c.record(*readings[::-1])] * 5)

    assert outcomes == {"ok": 10}
    assert {await user.standing() for user in users} == {(70, 0, 0)}


async def test_of_users_racing_to_open_one_meter_one_is_charged(stack, race):
    users, meter_id = [Client(stack) for _ in range(6)], uuid4()
    for user in users:
        await user.grant(100)

    outcomes = await race(*(lambda c, u=user: c.record(u.reading(meter_id, 30)) for user in users))

    assert outcomes == {"ok": 1, "NOT_FOUND": 5}
    assert sorted([(await user.balance()).available_milli for user in users]) == [70] + [100] * 5


async def test_a_call_cancelled_halfway_is_charged_once_when_it_is_retried(stack, client):
    await client.grant(10)
    blocker = await asyncpg.connect(stack.database_url)
    waiting = "SELECT FROM pg_locks WHERE NOT granted AND relation = 'journal'::regclass"
    try:
        # The debit writes its charge and its grant, and then waits here.
        await blocker.execute("BEGIN; LOCK billing_ledger.journal IN SHARE MODE")
        call = asyncio.create_task(client.debit(4, idempotency_key="k"))
        await eventually(lambda: stack.sql("billing-ledger", waiting))
        call.cancel()
        await eventually(lambda: no_rows(stack, waiting))
    finally:
        await blocker.close()
    assert await client.standing() == (10, 0, 0)

    await client.debit(4, idempotency_key="k")

    assert await client.standing() == (6, 0, 0)


async def no_rows(stack, query):
    return not await stack.sql("billing-ledger", query)

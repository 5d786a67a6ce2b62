import asyncio
import os
import sys
from uuid import uuid4

import asyncpg
import pytest

from coinslot.billing_ledger.ledger.audit import INVARIANTS
from tests.billing_ledger.client import Client


def copy_of_usage(**changes):
    columns = ["user_id", "unit", "kind", "source", "target", "amount_milli", "grant_id", "cycle"]
    columns += ["charge_id", "reason", "reference", "created_at"]
    values = ", ".join(changes.get(column, column) for column in columns)
    usage = f"SELECT {values} FROM journal WHERE kind = 'usage'"
    return f"INSERT INTO journal ({', '.join(columns)}) {usage}"


CORRUPTIONS = {
    "the journal is append-only": "ALTER TABLE journal DISABLE TRIGGER append_only",
    "an entry joins two books that its kind allows": copy_of_usage(kind="'grant'"),
    "an entry stays within one account": copy_of_usage(unit="'jobs'"),
    "what leaves a merged guest reaches the account that they joined": copy_of_usage(
        kind="'transfer'", target="'transit'"
    ),
    "a grant without periods is issued once, in full": "UPDATE grants SET amount_milli = 101",
    "an allowance gives no more in a period than its amount, or than was already used": (
        "UPDATE grants SET allowance = 'tier', amount_milli = 99"
    ),
    "only a lenient charge is waived, and it makes no debt": "UPDATE charges SET waived_milli = 1",
    "a grant's remainder matches the journal": "UPDATE grants SET free_milli = free_milli + 1",
    "a charge's totals match the journal": "UPDATE charges SET charged_milli = 0",
    "a balance is the sum of its grants and charges": "UPDATE accounts SET due_at = NULL",
    "held credit belongs to an open hold of the same account": "UPDATE charges SET ended = true",
    "no account has both debt and free credit": "UPDATE charges SET owed_milli = 1",
    "no more is refunded than was charged": "UPDATE charges SET refunded_milli = 99",
    "no more is clawed back than was granted": "UPDATE grants SET amount_milli = 1",
    "a meter charges no more than it read, and makes no debt": "UPDATE charges SET used_milli = 0",
}


@pytest.fixture
async def busy(stack):
    """An account with a charge of each kind."""
    client = Client(stack)
    grant_id = await client.grant(100)
    await client.hold(10)
    await client.call("Refund", charge_id=await client.debit(20), amount_milli=5)
    await client.record(client.reading(uuid4(), 7, hold_milli=3))
    await client.call("ClawBack", grant_id=grant_id, total_milli=15)
    return client


async def verify_command(stack):
    process = await asyncio.create_subprocess_exec(
        *(sys.executable, "-m", "coinslot", "ledger", "verify"),
        env=os.environ | {"COINSLOT_DATABASE_URL": stack.database_url},
        stdout=asyncio.subprocess.PIPE,
    )
    output, _ = await process.communicate()
    return process.returncode, output.decode()


async def test_the_journal_refuses_to_be_changed(stack, busy):
    for statement in (
        "UPDATE journal SET amount_milli = 1",
        "DELETE FROM journal",
        "TRUNCATE journal",
        "TRUNCATE accounts CASCADE",
    ):
        with pytest.raises(asyncpg.RestrictViolationError, match="journal is append-only"):
            await stack.sql("billing-ledger", statement)


@pytest.mark.parametrize("invariant", INVARIANTS)
async def test_verify_names_the_invariant_that_is_broken(stack, busy, broken_invariants, invariant):
    assert await broken_invariants() == []

    await stack.sql("billing-ledger", CORRUPTIONS[invariant])

    assert invariant in await broken_invariants()


@pytest.mark.long
async def test_the_command_fails_on_a_broken_ledger_and_points_at_the_row(stack, busy):
    assert await verify_command(stack) == (0, "The ledger is sound: all 21 invariants hold.\n")

    await stack.sql("billing-ledger", "UPDATE accounts SET available_milli = 1")
    status, output = await verify_command(stack)

    assert status == 1
    assert "Broken in 1 place: a balance is the sum of its grants and charges" in output
    assert busy.user_id in output


async def test_rebuild_restores_one_users_cache_from_the_journal(stack, busy, broken_invariants):
    other = Client(stack)
    await other.grant(5)
    for statement in (
        "UPDATE grants SET free_milli = 0",
        "UPDATE charges SET charged_milli = 1, refunded_milli = 1, owed_milli = 1",
        "UPDATE accounts SET available_milli = 999, held_milli = 0, due_at = NULL",
    ):
        await stack.sql("billing-ledger", statement)

    assert (await busy.call("RebuildBalances")).corrected == 6
    assert (await busy.standing(), await other.standing()) == ((50, 13, 0), (999, 0, 0))

    assert (await other.call("RebuildBalances")).corrected == 2
    assert (await Client(stack).call("RebuildBalances")).corrected == 0
    assert await broken_invariants() == []

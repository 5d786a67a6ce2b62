import pytest

from coinslot.billing_ledger.ledger import audit
from coinslot.chassis.db.database import Database
from tests.billing_ledger.client import Client


@pytest.fixture
async def broken_invariants(stack):
    async def find():
        async with Database(stack.database_url, "billing-ledger", pool_size=1) as database:
            return [found.invariant for found in await audit.verify(database) if found.violations]

    return find


@pytest.fixture
async def client(stack, broken_invariants):
    """An empty account. Whatever a test does with it must leave the ledger sound."""
    yield Client(stack)
    assert await broken_invariants() == []

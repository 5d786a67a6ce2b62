import pytest

from coinslot.billing_ledger.invoices.invariants import INVOICE_INVARIANTS
from coinslot.billing_ledger.ledger import audit
from coinslot.chassis.db.database import Database
from tests.billing_ledger.client import Client


@pytest.fixture
async def broken_invariants(stack):
    async def find():
        async with Database(stack.database_url, "billing-ledger", pool_size=1) as database:
            findings = await audit.verify(database, also=INVOICE_INVARIANTS)
            return [found.invariant for found in findings if found.violations]

    return find


@pytest.fixture
async def client(stack, broken_invariants):
    """An empty account. Whatever a test does with it must leave the ledger sound."""
    yield Client(stack)
    assert await broken_invariants() == []

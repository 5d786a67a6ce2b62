import pytest

from coinslot.billing_ledger.invoices.invariants import INVOICE_INVARIANTS
from coinslot.billing_ledger.ledger import audit
from coinslot.chassis.db.database import Database
from tests.entitlement.world import identify


@pytest.fixture
async def admin(stack):
    """An administrator who is a user too."""
    admin = await stack.sign_in_admin()
    await identify(stack, admin.id)
    return admin


@pytest.fixture
async def user(stack):
    """A new user. Whatever a test does must leave the ledger sound."""
    yield await stack.sign_in()
    async with Database(stack.database_url, "billing-ledger", pool_size=1) as database:
        findings = await audit.verify(database, also=INVOICE_INVARIANTS)
    assert [found for found in findings if found.violations] == []

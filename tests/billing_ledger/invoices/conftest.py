import pytest

from tests.billing_ledger.invoices.studio import Studio


@pytest.fixture
async def studio(stack, broken_invariants):
    """Whatever a test does with it must leave the books sound."""
    yield await Studio.approved(stack)
    assert await broken_invariants() == []

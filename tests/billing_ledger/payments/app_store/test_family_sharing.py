"""A product chooses what a relative gets through Family Sharing."""

import pytest

from tests.billing_ledger.payments.market import CREATOR, HOBBY, purchases
from tests.stack import ok, refusal

PRODUCTS = "".join(
    f"""
    [products.{choice}_{name}]
    label = "Creator"
    tier = "creator"
    apple_id = "{choice}_{name}"
    family_sharing = "{choice}"
    {terms}
    """
    for choice in ("tier", "none")
    for name, terms in (
        ("monthly", 'interval = "month"'),
        ("for_good", "credits = { gpu_seconds = 5 }"),
    )
)
SHARED = {"inAppOwnershipType": "FAMILY_SHARED"}


@pytest.fixture
def settings(settings):
    settings["catalog"].write_text(settings["catalog"].read_text() + PRODUCTS)
    return settings


@pytest.mark.long
async def test_a_relative_gets_everything_or_only_the_tier_or_nothing(market, apple):
    for transaction, gets in (
        (apple.subscribe("hobby_monthly", **SHARED), ("hobby", HOBBY)),
        (apple.subscribe("tier_monthly", **SHARED), ("creator", 0)),
        (apple.buy("tier_for_good", type="Non-Consumable", **SHARED), ("creator", 0)),
    ):
        relative = await market.without_credit()
        ok(await market.submit(relative, transaction))
        assert await market.state(relative) == gets
        assert [one["amount"] for one in await purchases(relative)] == [0]
        await market.notify(apple.notification("REVOKE", apple.revoked(transaction)))
        assert await market.state(relative) == ("free", 0)

    for transaction in (apple.subscribe("none_monthly"), apple.buy("none_for_good")):
        refusal(await market.submit(relative, transaction | SHARED), 403, "NOT_SHARED_WITH_FAMILY")
    assert await market.state(relative) == ("free", 0)
    buyer = await market.without_credit()
    ok(await market.submit(buyer, apple.subscribe("none_monthly", inAppOwnershipType="PURCHASED")))
    assert await market.state(buyer) == ("creator", CREATOR)

from datetime import UTC, datetime, timedelta
from uuid import UUID

import pytest

from coinslot import catalog
from coinslot.entitlement.flags.rules import Flag
from coinslot.entitlement.tiers.rules import TierGrant, resolve

NOW = datetime(2099, 1, 1, tzinfo=UTC)
USERS = [UUID(int=number) for number in range(2000)]
BETA = TierGrant("", "beta")


def subscribed(tier, **terms):
    return TierGrant(tier, "subscription", **terms)


@pytest.mark.parametrize(
    ("grants", "tier", "reasons", "paid", "priority", "watermark_free"),
    [
        ([], "free", "", False, 0, False),
        ([subscribed("hobby")], "hobby", "subscription", True, 1, True),
        ([TierGrant("viral", "purchase")], "viral", "purchase", True, 3, True),
        (
            [TierGrant("enterprise", "enterprise_contract")],
            "enterprise",
            "enterprise_contract",
            True,
            3,
            True,
        ),
        ([TierGrant("creator", "trial")], "creator", "trial", False, 0, False),
        ([TierGrant("viral", "admin")], "viral", "admin", False, 0, False),
        ([BETA], "creator", "beta", False, 0, True),
        ([BETA, subscribed("hobby")], "creator", "beta subscription", True, 2, True),
        ([BETA, subscribed("creator")], "creator", "beta subscription", True, 2, True),
        ([subscribed("viral", standing="past_due")], "free", "", False, 0, False),
        ([subscribed("viral", expires_at=NOW), BETA], "creator", "beta", False, 0, True),
        ([subscribed("withdrawn")], "free", "", False, 0, False),
    ],
)
def test_resolution(grants, tier, reasons, paid, priority, watermark_free):
    for ordered in (grants, grants[::-1]):
        has = resolve(catalog.load(), ordered, NOW)
        assert (has.tier, has.reasons) == (tier, set(reasons.split()))
        assert (has.paid, has.priority, has.watermark_free) == (paid, priority, watermark_free)


@pytest.mark.parametrize(
    ("terms", "allow_listed", "on"),
    [
        ({}, False, True),
        ({"enabled": False}, True, False),
        ({"expires_at": NOW, "percentage": 0}, True, True),
        ({"expires_at": NOW}, False, False),
        ({"expires_at": NOW + timedelta(seconds=1)}, False, True),
        ({"percentage": 0}, False, False),
    ],
)
def test_a_flags_rules_apply_in_order(terms, allow_listed, on):
    assert Flag("a", **terms).is_on(USERS[0], NOW, allow_listed=allow_listed) is on


def chosen(name, percentage):
    return {user for user in USERS if Flag(name, percentage=percentage).is_on(user, NOW)}


def test_raising_a_percentage_drops_nobody_and_each_flag_picks_its_own_users():
    before = set()
    for percentage in (0, 0.5, 10, 50, 99.99, 100):
        now = chosen("a", percentage)
        assert before <= now
        assert len(now) == pytest.approx(20 * percentage, abs=60)
        before = now
    assert len(chosen("a", 50) & chosen("b", 50)) == pytest.approx(500, abs=60)

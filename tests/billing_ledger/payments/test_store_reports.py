"""What the stores' own messages come to in a report."""

import pytest

from tests.billing_ledger.payments.market import change, reaches
from tests.billing_ledger.reports.shop import REPORT
from tests.stack import ok


@pytest.mark.long
async def test_trials_plan_changes_and_missing_prices_from_stripe_and_apple(market, stripe, apple):
    admin, clock = await market.stack.sign_in_admin(), market.clock
    converts, upgrades, on_apple, in_sandbox = [await market.sign_in() for _ in range(4)]

    async def report():
        # The fake of Stripe has only a test mode.
        await market.sql("UPDATE purchases SET sandbox = false WHERE provider = 'stripe'")
        query = {"first_day": began.date()}
        return ok(await admin.get(REPORT, params=query))["report"]

    began, free = clock.now(), {"price": 0, "offerDiscountType": "FREE_TRIAL", "days": 7}
    trial = await market.buy(converts, "creator_with_trial")
    monthly = await market.buy(upgrades, "hobby_monthly")
    unpriced = apple.buy("gpu_10_minutes", on_apple)
    del unpriced["price"]
    for user, transaction in (
        (on_apple, apple.subscribe("hobby_monthly", on_apple, **free)),
        (on_apple, unpriced),
        (in_sandbox, apple.subscribe("hobby_monthly", in_sandbox, environment="Sandbox", **free)),
    ):
        ok(await market.submit(user, transaction))
    found = await report()
    assert (found["trials"]["started"], found["trials"]["ended"]) == (2, 0)
    assert (found["subscribers"]["new"], found["revenue"]["unpriced_payments"]) == (1, 1)
    assert [(p["product"], p["store"], p.get("net")) for p in found["revenue"]["products"]] == [
        ("hobby_monthly", "stripe", 6.99),
        ("gpu_10_minutes", "apple", None),
    ]

    stripe.renew(trial)
    await market.deliver()
    market.move_into(monthly, 0.9)
    ok(await change(upgrades, "creator_monthly"))
    await market.deliver()
    await reaches(upgrades, "creator")
    # The upgrade paid for the last tenth of the month, and no more.
    market.move_into(monthly, 1.12)
    found = await report()
    assert found["trials"] == {"started": 2, "ended": 2, "converted": 1, "incomplete": False}
    assert [found["subscribers"][name] for name in ("new", "lost", "at_end")] == [2, 1, 1]

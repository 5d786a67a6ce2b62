from datetime import datetime

import pytest

from tests.billing_ledger.payments.market import (
    CREATOR,
    HOBBY,
    PLAN,
    VIRAL,
    change,
    subscription,
)
from tests.fakes.stripe.subscriptions import item_of
from tests.stack import ok, refusal


@pytest.mark.long
async def test_a_downgrade_waits_for_the_periods_end_once_the_dear_plan_is_spent(market):
    stripe, user = market.stripe, await market.without_credit()
    bought = await market.buy(user, "hobby_monthly")
    ok(await change(user, "viral_monthly"))
    assert await market.use_up(user) == VIRAL
    market.clock.advance(hours=8)
    invoices, period_end = len(stripe.lists["invoice"]), item_of(bought)["current_period_end"]
    for product in ("hobby_yearly", "hobby_monthly", "hobby_monthly"):
        reply = ok(await change(user, product))
        assert (reply["status"], reply["subscription"]["next_product"]) == ("scheduled", product)
        assert datetime.fromisoformat(reply["effective_at"]).timestamp() == period_end
    assert (len(stripe.lists["invoice"]), await market.state(user)) == (invoices, ("viral", 0))

    assert ok(await change(user, "viral_monthly"))["subscription"]["next_product"] == ""
    ok(await change(user, "hobby_monthly"))
    stripe.renew(bought)
    await market.deliver()
    assert (await market.state(user), market.last_charge(bought)["amount"]) == (
        ("hobby", HOBBY),
        699,
    )
    assert (await subscription(user))["next_product"] == ""


async def test_a_downgrade_is_immediate_while_the_use_fits_what_is_then_paid_for(market):
    user = await market.without_credit()
    bought = await market.buy(user, "viral_monthly")
    await market.state(user)
    market.move_into(bought, 1 / 2)
    # Half a month of viral and half of hobby pay for 15,300.
    await market.spend(user, 15_000)
    assert ok(await change(user, "hobby_monthly"))["status"] == "changed"
    assert await market.state(user) == ("hobby", 300)


async def test_cancelling_works_while_a_schedule_is_attached(market):
    user = await market.without_credit()
    bought = await market.buy(user, "viral_monthly")
    await market.use_up(user)
    assert ok(await change(user, "hobby_monthly"))["status"] == "scheduled"
    cancelled = ok(await user.post(f"{PLAN}/cancel"))["subscription"]
    assert (cancelled["cancel_at_period_end"], cancelled["next_product"]) == (True, "")
    refusal(await change(user, "hobby_monthly"), 409, "SUBSCRIPTION_ENDING")
    assert market.stripe.renew(bought)["status"] == "canceled"


@pytest.mark.parametrize(("upgrade_allowance", "added"), [("prorated", 900), ("full", 27_000)])
async def test_an_upgrade_on_the_last_day_adds_what_the_catalog_says(
    market, upgrade_allowance, added
):
    file = market.stack.settings["catalog"]
    file.write_text(file.read_text().replace('= "prorated"', f'= "{upgrade_allowance}"'))
    await market.stack.stop("entitlement")
    await market.stack.start("entitlement")
    user = await market.stack.sign_in()
    bought = await market.buy(user, "hobby_monthly")
    await market.use_up(user)
    market.move_into(bought, 29 / 30)
    ok(await change(user, "viral_monthly"))
    assert await market.state(user) == ("viral", added)
    market.stripe.renew(bought, draft=True)
    await market.deliver()
    assert await market.state(user) == ("viral", added)
    market.stripe.collect(market.stripe.get(bought["latest_invoice"]))
    await market.deliver()
    assert await market.state(user) == ("viral", VIRAL)


async def test_an_upgrade_that_needs_3d_secure_gives_a_link_and_applies_once_paid(market):
    stripe, user = market.stripe, await market.without_credit()
    bought = await market.buy(user, "hobby_monthly")
    stripe.authenticating.add(bought["customer"])
    for _ in range(2):
        reply = ok(await change(user, "creator_monthly"))
        invoice = stripe.get(bought["latest_invoice"])
        assert reply["status"] == "authentication_required"
        assert reply["url"] == invoice["hosted_invoice_url"]
        await market.deliver()
        assert await market.state(user) == ("hobby", HOBBY)

    stripe.pay_invoice(invoice)
    await market.deliver()
    assert await market.state(user) == ("creator", CREATOR)


async def test_a_trial_does_not_carry_over_to_a_plan_that_offers_none(market):
    user = await market.without_credit()
    bought = await market.buy(user, "creator_with_trial")
    await market.use_up(user)
    market.clock.advance(days=1)
    assert ok(await change(user, "viral_monthly"))["subscription"]["status"] == "active"
    assert market.last_charge(bought)["amount"] == 8900
    assert await market.state(user) == ("viral", VIRAL)


async def test_a_subscriber_to_a_renamed_product_can_cancel_and_resume(market, user):
    bought = await market.buy(user, "hobby_monthly")
    file = market.stack.settings["catalog"]
    file.write_text(file.read_text().replace("products.hobby_monthly", "products.starter"))
    await market.restart()
    for step, ending in [("cancel", True), ("resume", False)]:
        shown = ok(await user.post(f"{PLAN}/{step}"))["subscription"]
        assert (shown["tier"], shown["cancel_at_period_end"]) == ("hobby", ending)
        assert bought["cancel_at_period_end"] is ending

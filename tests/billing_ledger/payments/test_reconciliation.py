import pytest

from coinslot import catalog
from coinslot.billing_ledger.payments.dependencies import PaymentDependencies
from coinslot.billing_ledger.payments.reconciliation import Reconciliation
from coinslot.chassis.errors import Transient, UpstreamFailed
from tests.billing_ledger.payments.market import HOBBY, WELCOME, reaches, seconds
from tests.clock import eventually
from tests.fakes.stripe.server import down
from tests.processes import coinslot
from tests.stack import ok

LAST = "/api/v1/admin/payments/reconciliation"


@pytest.mark.settings(reconcile_hours=24)
async def test_each_day_it_finds_what_no_event_told_and_records_its_success(market, stack, user):
    assert "finished_at" not in ok(await (await stack.sign_in_admin()).get(LAST))
    market.stripe.pay(await market.checkout(user, "gpu_10_minutes"))
    market.stripe.pay(await market.checkout(user, "hobby_monthly"))
    market.clock.advance(hours=24)
    await eventually(lambda: market.sql("SELECT FROM reconciliations"))
    await reaches(user, "hobby", WELCOME + HOBBY + 600)
    last = ok(await (await stack.sign_in_admin()).get(LAST))
    assert (last["repair_count"], last["problems"]) == (2, [])
    assert last["finished_at"] == market.clock.now().isoformat().replace("+00:00", "Z")


async def test_a_wrong_cache_is_rebuilt_even_while_stripe_is_down(market, user):
    await market.sql("UPDATE accounts SET available_milli = 1")
    market.stripe.faults.append(down)
    with pytest.raises(Transient):
        await market.reconcile()
    assert await seconds(user) == WELCOME
    assert await market.sql("SELECT FROM reconciliations") == []


async def test_a_store_that_is_down_keeps_no_other_from_being_compared(market, stack):
    compared = []

    async def failing(*_):
        raise UpstreamFailed

    async def working(*_):
        compared.append("working")

    host = stack.hosts["billing-ledger"]
    deps = PaymentDependencies(host.database, host.outbox, catalog.load(), market.clock)
    stores = {"failing": failing, "working": working}
    with pytest.raises(UpstreamFailed):
        await Reconciliation(deps, stack.database_url, stores, {}).run()
    assert compared == ["working"]
    assert await market.sql("SELECT FROM reconciliations") == []


async def test_what_is_not_safe_to_repair_is_reported_and_left(market, user):
    stripe = market.stripe
    await market.buy(user, "gpu_10_minutes")
    lost = await market.buy(user, "hobby_monthly")
    stripe.subscribe(lost["customer"], stripe.price_of("hobby_yearly"))
    await market.deliver()
    stripe.lists["subscription"].remove(lost)
    await market.sql("UPDATE purchases SET reversed_part = 1 WHERE credits <> '{}'")
    report = await market.reconcile()
    assert report.repairs == []
    mismatch, missing, twice = report.problems
    assert "does not match its grant of gpu_seconds" in mismatch
    assert missing == f"Stripe does not have subscription {lost['id']}."
    assert twice == f"User {user.id} pays for more than one subscription."
    await reaches(user, "hobby", WELCOME + HOBBY + 600)


async def test_subscribers_who_have_not_changed_cost_one_call_a_page(market, user):
    stripe = market.stripe
    await market.buy(user, "hobby_monthly")
    for _ in range(150):
        stripe.subscribe(stripe.add("customer", "cus")["id"], stripe.price_of("hobby_monthly"))
    stripe.calls.clear()
    assert (await market.reconcile()).problems == []
    assert [call for call in stripe.calls if "subscriptions" in call] == [
        "GET /v1/subscriptions"
    ] * 2


@pytest.mark.long
async def test_the_command_prints_its_repairs_and_fails_on_a_problem(market, stack, user):
    stripe = market.stripe
    stripe.pay(await market.checkout(user, "hobby_monthly"))
    stripe.pay(await market.checkout(user, "gpu_10_minutes"))["metadata"]["coinslot_product"] = "x"
    status, output = await coinslot(
        "billing", "reconcile", COINSLOT_DATABASE_URL=stack.database_url, **stripe.environment
    )
    assert status == 1
    assert "the catalog has no product for x" in output
    assert output.endswith("Repairs: 1. Problems left: 1.\n")
    await reaches(user, "hobby")

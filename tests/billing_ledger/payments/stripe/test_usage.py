import pytest

from tests.billing_ledger.client import Client
from tests.clock import eventually
from tests.fakes.stripe.server import down

pytestmark = pytest.mark.settings(stripe_metered_units="Pages, gpu_seconds")


def reported(market):
    events = market.stripe.lists["billing.meter_event"]
    return [(one["event_name"], one["payload"]["value"]) for one in events]


async def minutes_pass_until(market, condition):
    async def step():
        market.clock.advance(minutes=1)
        return await market.sql(f"SELECT FROM stripe_meter_events HAVING {condition}")

    await eventually(step)


async def test_completed_usage_is_reported_in_whole_units_and_the_rest_is_carried(market, user):
    await market.checkout(user, "gpu_10_minutes")
    pages = Client(market.stack, user.id)
    await market.spend(await market.sign_in(), 9, "pages")
    await market.spend(user, 3, "jobs")
    hold_id = await pages.hold(50_000, ttl_seconds=86_400)
    charge_id = await market.spend(user, 2.6, "pages")
    await minutes_pass_until(market, "bool_and(sent)")
    assert reported(market) == [("coinslot_pages", "2")]

    await pages.call("Refund", charge_id=charge_id, amount_milli=1000)
    await pages.call("CaptureHold", hold_id=hold_id, amount_milli=7400)
    await minutes_pass_until(market, "bool_and(sent) AND count(*) = 2")
    assert reported(market)[1] == ("coinslot_pages", "7")

    market.clock.advance(hours=2)
    assert (await market.reconcile()).problems == []
    market.stripe.lists["billing.meter_event"][0]["payload"]["value"] = "5"
    [problem] = (await market.reconcile()).problems
    assert "Stripe has counted 12, and the ledger 9" in problem


async def test_a_session_is_reported_only_once_it_has_ended(market, user):
    await market.checkout(user, "gpu_10_minutes")
    gpu = Client(market.stack, user.id, "gpu_seconds")
    await gpu.record(gpu.reading(user.id, 5000))
    assert await market.sql("SELECT FROM stripe_usage WHERE unreported_milli <> 0") == []
    for _ in range(2):
        await gpu.record(gpu.reading(user.id, 8000, final=True))
    await minutes_pass_until(market, "bool_and(sent)")
    assert reported(market) == [("coinslot_gpu_seconds", "8")]


@pytest.mark.parametrize(("arrived", "hours"), [(True, 1), (True, 30), (False, 30)])
async def test_an_event_whose_fate_is_unknown_is_counted_once(market, user, arrived, hours):
    async def no_reply(request, handler):
        if arrived:
            await handler(request)
        return await down(request, handler)

    await market.checkout(user, "gpu_10_minutes")
    market.stripe.faults.append(no_reply)
    await market.spend(user, 4, "pages")
    await minutes_pass_until(market, "count(*) = 1")
    await eventually(lambda: "POST /v1/billing/meter_events" in market.stripe.calls)
    # No real call lasts for hours, so none may be on its way when the clock leaps.
    await market.stack.stop("billing-ledger")
    market.clock.advance(hours=hours)
    market.stripe.faults.clear()
    await market.stack.start("billing-ledger")
    # By then Stripe has forgotten the identifier, and only its totals can tell.
    if hours > 24:
        assert (await market.reconcile()).repair_count == 1
    await minutes_pass_until(market, "bool_and(sent)")
    assert reported(market) == [("coinslot_pages", "4")]


async def test_a_backlog_of_one_customers_events_is_sent_one_at_a_time(market, user):
    customer = market.stripe.get(await market.checkout(user, "gpu_10_minutes"))["customer"]
    backlog = """
        INSERT INTO stripe_meter_events (customer_id, unit, value, used_at, due_at)
        SELECT $1, 'pages', value, $2, $2 FROM generate_series(1, 5) value
    """
    await market.sql(backlog, customer, market.clock.now())
    market.clock.advance(seconds=10)
    await eventually(lambda: len(reported(market)) == 5)
    assert market.stripe.calls.count("POST /v1/billing/meter_events") == 5

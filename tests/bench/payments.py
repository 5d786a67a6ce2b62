"""Acknowledging webhooks while Stripe hangs, and reconciling ten times the subscribers."""

import asyncio
import statistics
import sys
import time
from asyncio.subprocess import PIPE
from datetime import UTC, datetime
from functools import partial
from uuid import uuid4

import psutil

from coinslot import catalog
from coinslot.billing_ledger.ledger import store
from coinslot.billing_ledger.ledger.loading import Needs
from coinslot.billing_ledger.ledger.rules import granting
from coinslot.billing_ledger.ledger.rules.account import AccountKey
from coinslot.billing_ledger.ledger.rules.grants import Grant, GrantKind
from coinslot.billing_ledger.payments import tables
from coinslot.billing_ledger.payments.dependencies import PaymentDependencies
from coinslot.billing_ledger.payments.records import PaidTier, Provider, Standing
from coinslot.billing_ledger.providers.registry import PaymentSettings
from coinslot.billing_ledger.providers.stripe import tables as stripe_tables
from coinslot.billing_ledger.providers.stripe.breaker import OPEN_FOR
from coinslot.billing_ledger.providers.stripe.client import Stripe
from coinslot.billing_ledger.providers.stripe.objects import Subscription
from coinslot.billing_ledger.providers.stripe.prices import Prices
from coinslot.billing_ledger.providers.stripe.subscriptions import Subscriptions
from coinslot.chassis.clock import Clock
from coinslot.chassis.db.database import Database
from coinslot.cli import billing
from tests.bench.rows import Row, alternately
from tests.clock import eventually
from tests.fakes.stripe.server import FakeStripe, hanging, post_event
from tests.fakes.stripe.shapes import render
from tests.processes import Up, coinslot

EVENTS = 40
# One subscriber in this many has a change that no event told of.
DRIFT = 100


async def seed(stripe, database, count):
    """More subscribers, with an account each, written as if each had been fetched once."""
    sold, now = catalog.load(), datetime.now(UTC)
    deps, price = (
        PaymentDependencies(database, None, sold, Clock()),
        stripe.price_of("hobby_monthly"),
    )
    client = Stripe(PaymentSettings(**stripe.settings), Clock())
    fingerprint = Subscriptions(deps, client, None, Prices(client, sold)).fingerprint
    customers, subscriptions, tiers = [], [], []
    for _ in range(count):
        made, user_id = stripe.subscribe(stripe.add("customer", "cus")["id"], price), uuid4()
        fetched = Subscription.model_validate(render(stripe, made, ["latest_invoice"]))
        customers.append({"id": made["customer"], "user_id": user_id, "current": True})
        tickets = {"ticket": 0, "seen_ticket": 0}
        subscriptions.append({"id": made["id"], "fingerprint": fingerprint(fetched), **tickets})
        plan = ("hobby_monthly", "hobby", Standing.ACTIVE, now)
        tiers.append(vars(PaidTier(Provider.STRIPE, made["id"], user_id, *plan)))
    stripe.take_events()
    async with database.transaction() as tx:
        await tx.execute(stripe_tables.customers.insert(), customers)
        await tx.execute(stripe_tables.subscriptions.insert(), subscriptions)
        await tx.execute(tables.paid_tiers.insert(), tiers)
        keys = [AccountKey(one["user_id"], "gpu_seconds") for one in customers]
        async with store.accounts(tx, now, keys, Needs(everything=True)) as accounts:
            for account in accounts.values():
                granting.give(account, Grant(GrantKind.PERMANENT, 600_000))
    await database.fetch("ANALYZE")


async def acknowledging(stripe, up, database, *, hang):
    """The median in milliseconds. The trial ends with an empty inbox and a closed breaker."""
    stripe.faults[:] = [hanging] * hang
    for subscription in stripe.lists["subscription"][:EVENTS]:
        stripe.update(subscription)
    times = []
    for event in stripe.take_events():
        started = time.perf_counter()
        (await post_event(up.http, event)).raise_for_status()
        times.append(time.perf_counter() - started)
        # Time for a healthy worker to finish, or its work would slow the baseline.
        await asyncio.sleep(0.05)
    stripe.faults.clear()

    async def drained():
        return not await database.fetch("SELECT FROM inbox WHERE status <> 'done'")

    await eventually(drained, timeout=60 + OPEN_FOR.total_seconds())
    return 1000 * statistics.median(times)


async def reconciling(stripe, url):
    """Seconds and peak megabytes, in a process of its own and without that process's start."""
    drifting = stripe.lists["subscription"][::DRIFT]
    for subscription in drifting:
        subscription["cancel_at_period_end"] ^= True
    child = await asyncio.create_subprocess_exec(
        sys.executable, "-m", __name__, url, env=stripe.environment, stdout=PIPE
    )
    seconds, megabytes, repairs = map(float, (await child.communicate())[0].split())
    assert repairs == len(drifting), repairs
    return seconds, megabytes


async def reconcile_here(url):
    Stripe(PaymentSettings(), Clock()).v1.subscriptions  # noqa: B018 (the SDK imports lazily)
    started, process, peak = time.perf_counter(), psutil.Process(), 0
    running = asyncio.create_task(billing.run_reconciliation(url))
    while not running.done():
        peak = max(peak, process.memory_info().rss)
        await asyncio.wait([running], timeout=0.02)
    print(time.perf_counter() - started, peak / 1e6, running.result().repair_count)


async def measure(folder):
    async with FakeStripe(Clock()) as stripe:
        await coinslot("stripe", "sync", **stripe.environment)
        async with Up(folder / "data", COINSLOT_RECONCILE_HOURS="0", **stripe.environment) as up:
            url = up.environment["COINSLOT_DATABASE_URL"]
            async with Database(url, "billing-ledger", timeout_seconds=0) as database:
                await seed(stripe, database, 1000)
                trial = partial(acknowledging, stripe, up, database)
                hung, healthy = await alternately(
                    partial(trial, hang=True), partial(trial, hang=False), rounds=3
                )
                few = await reconciling(stripe, url)
                await seed(stripe, database, 9000)
                many = await reconciling(stripe, url)
    return [
        Row(
            "Webhook acknowledgement, Stripe hanging against healthy",
            "ms",
            hung,
            healthy,
            at_most=1.5,
        ),
        Row("Reconciling 10,000 subscribers, against 1,000", "s", many[0], few[0], at_most=12),
        Row("Its peak memory, against 1,000", "MB", many[1], few[1], at_most=1.1),
    ]


if __name__ == "__main__":
    asyncio.run(reconcile_here(sys.argv[1]))

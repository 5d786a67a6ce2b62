import asyncio
import calendar
import contextlib
import itertools
import random
from contextlib import asynccontextmanager
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from fractions import Fraction
from types import SimpleNamespace
from uuid import uuid4

import asyncpg
import pytest

from coinslot.api.invoicing.v1.events_pb2 import ResourceReported
from coinslot.billing_ledger.invoices.invariants import INVOICE_INVARIANTS
from coinslot.billing_ledger.invoices.rules import prorate
from coinslot.billing_ledger.invoices.settlement import Settlement
from coinslot.billing_ledger.ledger import audit
from coinslot.catalog.products import charge_step
from tests.billing_ledger.invoices.office import PRICES, office

ANCHOR = datetime(2028, 1, 31, 9, 30, tzinfo=UTC)
SECOND = timedelta(seconds=1)
BOUNDARIES = [
    ANCHOR.replace(year, month, calendar.monthrange(year, month)[1])
    for year in range(2028, 2050)
    for month in range(1, 13)
]


class Crash(Exception):
    pass


async def provide(rentals, resource):
    names = {"resource_id": str(resource.id), "user_id": str(resource.user_id)}
    await rentals.apply_report(ResourceReported(version=resource.version, **names))
    return resource.id


async def broken(cycle):
    findings = await audit.verify(cycle.database, also=INVOICE_INVARIANTS)
    return [found.invariant for found in findings if found.violations]


def owed(rates, until):
    """Each second costs its rate, over the number of seconds in its month."""
    total = Fraction()
    for (since, rate), (to, _) in itertools.pairwise([*rates, (until, 0)]):
        for start, end in itertools.pairwise(BOUNDARIES):
            seconds = max((min(to, end) - max(since, start)) // SECOND, 0)
            total += Fraction(rate * seconds, (end - start) // SECOND)
    return total


async def act(rentals, user, roll, plan):
    if user.slot is None or (not user.on and roll < 0.2):
        user.slot = await provide(rentals, await rentals.create(user.id, plan))
        user.on, user.plan = True, plan
    elif roll < 0.6:
        await provide(rentals, await rentals.change_plan(user.id, user.slot, plan))
        user.plan = plan
    elif user.on:
        await rentals.deactivate(user.id, user.slot)
        user.on = False
    else:
        await provide(rentals, await rentals.reactivate(user.id, user.slot))
        user.on = True
    user.rates.append((rentals.clock.now(), PRICES[user.plan] * user.on))


@pytest.mark.parametrize("seed", range(4))
async def test_any_history_totals_what_a_per_second_model_says(infrastructure, seed):
    dice = random.Random(seed)
    async with office(infrastructure, ANCHOR) as (cycle, approvals):
        rentals, clock = approvals.rentals, cycle.clock
        users = [SimpleNamespace(id=uuid4(), slot=None, on=False, rates=[]) for _ in range(3)]

        @asynccontextmanager
        async def mortal_transaction():
            async with cycle.database.transaction() as tx:
                yield tx
                if dice.random() < 0.3:
                    raise Crash

        async def replica(work):
            with contextlib.suppress(Crash):
                await work(replace(cycle, database=SimpleNamespace(transaction=mortal_transaction)))

        for user in users:
            await approvals.approve(user.id)
        for _ in range(25):
            now = clock.now()
            boundary = next(moment for moment in BOUNDARIES if moment > now)
            later = [now + dice.randrange(days * 86_400) * SECOND for days in (1, 20, 100)]
            clock.move_to(dice.choice([now, boundary, boundary - SECOND, *later]))
            work = dice.choices([type(cycle).reconcile, type(cycle).renew], k=dice.randrange(4))
            acts = [
                act(rentals, u, dice.random(), dice.choice([*PRICES]))
                for u in dice.sample(users, 2)
            ]
            await asyncio.gather(*acts, *map(replica, work))

        await asyncio.gather(cycle.renew(), cycle.reconcile(), cycle.renew())
        until = next(moment for moment in BOUNDARIES if moment > clock.now())
        for user in users:
            _, outstanding = await cycle.outstanding(user.id)
            [(invoiced, count)] = await cycle.database.fetch(
                """SELECT coalesce(sum(total_minor), 0)::bigint,
                    (SELECT count(*) FROM invoice_items WHERE user_id = $1)
                FROM invoices WHERE user_id = $1""",
                user.id,
            )
            total = invoiced + sum(item.amount_minor for item in outstanding)
            assert abs(total - owed(user.rates, until)) <= count
        assert await broken(cycle) == []


def test_a_half_rounds_away_from_zero():
    middle = ANCHOR + (BOUNDARIES[1] - ANCHOR) / 2
    assert [prorate(n, ANCHOR, middle).amount_minor for n in (3, -3, 2, 0)] == [2, -2, 1, 0]
    # Stripe charges whole krónur and shillings, and hundredths of a dinar.
    for currency, amount in [("isk", 150_100), ("ugx", 150_100), ("kwd", 150_050)]:
        assert prorate(300_102, ANCHOR, middle, charge_step(currency)).amount_minor == amount


async def test_a_slot_taken_on_a_boundary_is_billed_once_and_missed_periods_catch_up(
    infrastructure,
):
    async with office(infrastructure, ANCHOR) as (cycle, approvals):
        await approvals.approve(user := uuid4())
        cycle.clock.move_to(BOUNDARIES[1])
        await provide(approvals.rentals, await approvals.rentals.create(user, "small"))
        cycle.clock.move_to(BOUNDARIES[3])
        await cycle.renew()
        billed = "SELECT starts_at, amount_minor FROM invoice_items WHERE invoice_id IS NOT NULL"
        rows = sorted(map(tuple, await cycle.database.fetch(billed)))
        assert rows == [(BOUNDARIES[1], 30_001), (BOUNDARIES[2], 30_001)]


async def test_a_total_under_the_minimum_carries_forward(infrastructure):
    async with office(infrastructure, ANCHOR) as (cycle, approvals):
        await approvals.approve(user := uuid4())
        await provide(approvals.rentals, await approvals.rentals.create(user, "tiny"))
        for month, totals in [(1, []), (7, []), (8, [56]), (9, [56])]:
            cycle.clock.move_to(BOUNDARIES[month])
            await cycle.renew()
            made = await cycle.database.fetch("SELECT total_minor FROM invoices")
            assert [row[0] for row in made] == totals


@pytest.mark.parametrize("kind", ["proration", "renewal"])
async def test_the_database_refuses_a_second_item_for_one_cause(infrastructure, kind):
    columns = """
        user_id, kind, description, amount_minor, currency, starts_at, ends_at, resource_id,
        activity
    """
    again = f"INSERT INTO invoice_items ({columns}) SELECT {columns} FROM invoice_items"
    async with office(infrastructure, ANCHOR) as (cycle, approvals):
        await approvals.approve(user := uuid4())
        await provide(approvals.rentals, await approvals.rentals.create(user, "small"))
        cycle.clock.move_to(BOUNDARIES[1])
        await cycle.renew()
        with pytest.raises(asyncpg.UniqueViolationError):
            await cycle.database.fetch(f"{again} WHERE kind = $1", kind)


async def test_verify_finds_each_kind_of_damage_and_a_paid_invoice_stays_paid(infrastructure):
    async with office(infrastructure, ANCHOR) as (cycle, approvals):
        await approvals.approve(user := uuid4())
        await provide(approvals.rentals, await approvals.rentals.create(user, "small"))
        cycle.clock.move_to(BOUNDARIES[1])
        await cycle.renew()
        [(invoice,)] = await cycle.database.fetch("SELECT id FROM invoices")
        settlement = Settlement(cycle.database, cycle.outbox, cycle.clock)
        await asyncio.gather(*(settlement.receive(invoice, "card", "pi_1") for _ in range(4)))
        assert await broken(cycle) == []
        with pytest.raises(asyncpg.RaiseError, match="only moves forward"):
            await cycle.database.fetch("UPDATE invoices SET paid_at = NULL")
        damages = [
            "UPDATE invoices SET total_minor = 1",
            "UPDATE resources SET price_minor = 1",
            "UPDATE activities SET billed = false",
            "DELETE FROM invoice_items WHERE kind = 'renewal'",
            "DELETE FROM invoice_payments",
            "UPDATE customers SET status = 'churned'",
        ]
        for count, damage in enumerate(damages, 1):
            await cycle.database.fetch(damage)
            assert await broken(cycle) == [*INVOICE_INVARIANTS][:count]

"""`coinslot billing`: checks of the books against the stores."""

import asyncio
from contextlib import AsyncExitStack
from typing import TYPE_CHECKING

import typer

from coinslot.cli.target import DataDir, database_url

if TYPE_CHECKING:
    from coinslot.billing_ledger.payments.reconciliation import Report

app = typer.Typer(help="Checks of the books against the stores.", no_args_is_help=True)


@app.command()
def reconcile(data_dir: DataDir = None) -> None:
    """Compare journal, balances and Stripe, and repair what is safe. Exits with 1 if more is wrong.

    Give it the same COINSLOT_CATALOG and COINSLOT_STRIPE_* settings as billing-ledger.
    """
    with database_url(data_dir) as url:
        report = asyncio.run(run_reconciliation(url))
    for line in (*report.repairs, *report.problems):
        typer.echo(line)
    typer.echo(f"Repairs: {report.repair_count:,}. Problems left: {report.problem_count:,}.")
    if report.problem_count:
        raise typer.Exit(1)


async def run_reconciliation(url: str) -> "Report":
    from coinslot import catalog
    from coinslot.billing_ledger.ledger.low_credit import LowCredit
    from coinslot.billing_ledger.payments.dependencies import PaymentDependencies
    from coinslot.billing_ledger.providers import registry
    from coinslot.chassis import settings
    from coinslot.chassis.clock import Clock
    from coinslot.chassis.db import schema
    from coinslot.chassis.db.database import Database
    from coinslot.chassis.events.bus import Bus
    from coinslot.chassis.events.outbox import Outbox

    given, clock, name = settings.load(registry.PaymentSettings), Clock(), "billing-ledger"
    async with AsyncExitStack() as resources:
        database = await resources.enter_async_context(Database(url, name))
        await schema.require_current(database, name)
        # Never connected: the service relays what is written to its outbox.
        outbox = Outbox(database, Bus("", name), clock)
        deps = PaymentDependencies(database, outbox, catalog.load(given.catalog), clock)
        database.attach(LowCredit(deps.catalog, outbox))
        connections = await registry.connect(given, deps, resources)
        if not given.stripe_secret_key:
            typer.echo("Stripe is left out: COINSLOT_STRIPE_SECRET_KEY is not set.", err=True)
        return await registry.reconciliation(deps, url, connections).run()

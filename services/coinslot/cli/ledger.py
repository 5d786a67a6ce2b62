"""`coinslot ledger`: checks on the books."""

import asyncio
from typing import TYPE_CHECKING

import typer

from coinslot.cli.target import DataDir, database_url

if TYPE_CHECKING:
    from coinslot.billing_ledger.ledger.audit import Finding

app = typer.Typer(help="Checks on the books.", no_args_is_help=True)


@app.command()
def verify(data_dir: DataDir = None) -> None:
    """Check the ledger against its journal. Exits with 1 if an invariant is broken."""
    with database_url(data_dir) as url:
        findings = asyncio.run(_audit(url))
    broken = [finding for finding in findings if finding.violations]
    for finding in broken:
        places = "1 place" if finding.violations == 1 else f"{finding.violations:,} places"
        typer.echo(f"Broken in {places}: {finding.invariant}")
        for example in finding.examples:
            typer.echo(f"  {example}")
    if broken:
        raise typer.Exit(1)
    typer.echo(f"The ledger is sound: all {len(findings)} invariants hold.")


async def _audit(url: str) -> list["Finding"]:
    from coinslot.billing_ledger.invoices.invariants import INVOICE_INVARIANTS
    from coinslot.billing_ledger.ledger import audit
    from coinslot.chassis.db import schema
    from coinslot.chassis.db.database import Database

    # No time limit: it reads the whole journal.
    async with Database(url, "billing-ledger", pool_size=1, timeout_seconds=0) as database:
        await schema.require_current(database, "billing-ledger")
        return await audit.verify(database, also=INVOICE_INVARIANTS)

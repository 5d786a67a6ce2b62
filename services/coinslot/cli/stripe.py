"""`coinslot stripe`: setting up a Stripe account."""

import asyncio

import typer

from coinslot.chassis.errors import SetupError

app = typer.Typer(help="Set up the Stripe account.", no_args_is_help=True)


@app.command()
def sync() -> None:
    """Create the catalog's products, prices and meters at Stripe. A second run changes nothing."""
    asyncio.run(_sync())
    typer.echo("Stripe matches the catalog.")


async def _sync() -> None:
    from coinslot import catalog
    from coinslot.billing_ledger.providers.stripe.client import Stripe
    from coinslot.billing_ledger.providers.stripe.prices import Prices
    from coinslot.billing_ledger.providers.stripe.settings import StripeSettings
    from coinslot.billing_ledger.providers.stripe.usage import sync_meters
    from coinslot.chassis import settings
    from coinslot.chassis.clock import Clock

    given = settings.load(StripeSettings)
    if not given.stripe_secret_key:
        raise SetupError("COINSLOT_STRIPE_SECRET_KEY is not set.")
    sold = catalog.load(given.catalog)
    async with Stripe(given, Clock()) as stripe:
        for changes in (
            sync_meters(stripe, given.metered_units(sold)),
            Prices(stripe, sold).sync(),
        ):
            async for change in changes:
                typer.echo(change)

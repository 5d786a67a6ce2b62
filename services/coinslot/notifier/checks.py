"""For `coinslot doctor`."""

import asyncio
from collections.abc import Iterator
from functools import partial

from coinslot.chassis.checks import Check
from coinslot.chassis.clock import Clock
from coinslot.chassis.db.database import Database
from coinslot.chassis.egress import try_connection
from coinslot.chassis.errors import SetupError
from coinslot.chassis.security.sealing import Sealer
from coinslot.notifier.mail import transports
from coinslot.notifier.settings import Settings
from coinslot.notifier.webhooks.endpoints import Endpoint, Endpoints


def checks(settings: Settings) -> Iterator[Check]:
    async def mail() -> str:
        if settings.smtp_url:
            await try_connection(settings.smtp_url.get_secret_value())
            await transports.Smtp(settings.smtp_url.get_secret_value()).greet()
            return "the server lets us in"
        if not settings.development:
            raise SetupError(transports.HOW_TO_CONFIGURE)
        return f"is written to {settings.mail_dir}"

    yield Check("mail", mail, "Check COINSLOT_SMTP_URL and its password.")
    yield Check("webhooks", partial(_webhooks, settings), "Check PostgreSQL first.")
    advice = "`coinslot admin webhooks list` shows its URL."
    yield Check("webhook endpoints", partial(_reach_endpoints, settings), advice)


async def _reach_endpoints(settings: Settings) -> str:
    async def reach(endpoint: Endpoint) -> None:
        try:
            await try_connection(endpoint.url)
        except ConnectionError as error:
            raise ConnectionError(f"{endpoint.id}: {error}") from None

    async with Database(settings.database_url.get_secret_value(), "notifier") as database:
        endpoints = await Endpoints(database, Sealer(settings.secret_key), (), Clock()).all()
    in_use = [endpoint for endpoint in endpoints if not endpoint.disabled]
    await asyncio.gather(*map(reach, in_use))
    return f"{len(in_use)} can be reached"


async def _webhooks(settings: Settings) -> str:
    """It reads the delivery log, and sends nothing."""
    async with Database(settings.database_url.get_secret_value(), "notifier") as database:
        store = Endpoints(database, Sealer(settings.secret_key), (), Clock())
        endpoints = await store.all()
        async with database.transaction() as tx:
            for endpoint in endpoints:
                # This fails if COINSLOT_SECRET_KEY no longer opens them.
                await store.secrets_in_use(tx, endpoint.id)
    if failing := [str(one.id) for one in endpoints if one.disabled or one.failed]:
        raise SetupError(
            f"Disabled, or with failed deliveries: {', '.join(failing)}. "
            "Fix the server, then run `coinslot admin webhooks replay` with that id."
        )
    return f"endpoints: {len(endpoints)}, pending: {sum(one.pending for one in endpoints)}"

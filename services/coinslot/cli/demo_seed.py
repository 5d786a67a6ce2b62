"""`coinslot demo --seed`: made-up customers, so that every page of the console has something.

Everything goes through the routes that apps and administrators call. What the customers do follows
from what the stack's catalog offers.
"""

import asyncio
import secrets
from collections import Counter
from collections.abc import Awaitable, Callable
from functools import partial
from pathlib import Path
from random import Random
from urllib.parse import urlsplit

import typer

from coinslot.cli.admin.administrators import create_administrator
from coinslot.cli.demo_client import App, Refused, connected
from coinslot.cli.demo_customer import Customer, Offers, Step
from coinslot.cli.demo_staff import Staff
from coinslot.local.data_dir import DataDir
from coinslot.local.simulator.examples import WEBHOOK_PATH

CUSTOMERS = 36
_ADMINISTRATOR = "demo-staff@example.com"
_AT_ONCE = 6
# One more than the default number of GPUs, so that somebody waits.
_LEFT_PLAYING = 4


async def fill(url: str, data_dir: Path) -> None:
    """Seed a stack, with an administrator if it is the one in `data_dir`, and say what was done."""
    async with connected(url) as app:
        # A stack that is not in development mode refuses this, before anything is written to it.
        await app.signing_in_with(test_user_id="demo", email="visitor@example.com").sign_in()
    environment, administrator = DataDir(data_dir).environment(), None
    own_url = environment.get("COINSLOT_PUBLIC_URL", "")
    if urlsplit(own_url).netloc == urlsplit(url).netloc.replace("localhost", "127.0.0.1"):
        administrator = _ADMINISTRATOR, secrets.token_urlsafe(12)
        await create_administrator(environment["COINSLOT_DATABASE_URL"], *administrator, True)
    typer.echo(f"Adding {CUSTOMERS} made-up customers to {url}...")
    # A stack publishes this only for its simulator.
    simulator = environment.get("COINSLOT_GPU_URL")
    webhook_url = simulator and simulator + WEBHOOK_PATH
    for what, count in sorted((await seed(url, administrator, webhook_url=webhook_url)).items()):
        typer.echo(f"{count:>6} {what}")
    if administrator:
        typer.echo(f"Sign in at {url.rstrip('/')}/console as {_ADMINISTRATOR}")
        typer.echo(f"with the password {administrator[1]}")
    else:
        typer.echo(f"{data_dir} doesn't hold this stack, so no staff took part. See --data-dir.")


async def seed(
    url: str,
    administrator: tuple[str, str] | None,
    *,
    webhook_url: str | None = None,
    customers: int = CUSTOMERS,
    rounds: int = 3,
    between_rounds: Callable[[], object] = lambda: None,
) -> Counter[str]:
    """Returns how often each thing was done. `administrator` is an address and a password.

    More customers join in each round. A test can move its clock in `between_rounds`.
    """
    tally, turns = Counter[str](), asyncio.Semaphore(_AT_ONCE)

    attempt = partial(_attempt, tally)

    async def visit(customer: Customer) -> None:
        async with turns:
            for step in customer.plans():
                await attempt(step)
            if staff:
                await attempt(partial(staff.charge, customer))

    async with connected(url) as app:
        everyone = await _new_customers(app, customers)
        offers = await Offers.of(everyone[0])
        staff = await Staff.signed_in(app, *administrator) if administrator else None
        if staff and webhook_url:
            await attempt(partial(staff.add_webhook, webhook_url))
        joined: list[Customer] = []
        for number in range(1, rounds + 1):
            if number > 1:
                between_rounds()
            for newcomer in everyone[len(joined) : -(-customers * number // rounds)]:
                await newcomer.sign_in()
                joined.append(Customer(newcomer, offers, Random(len(joined))))  # noqa: S311
                tally["customers"] += 1
            await _together(*map(visit, joined))

        for step in staff.plans(joined) if staff else ():
            await attempt(step)
        if offers.jam:
            await _together(*(attempt(one.start_session) for one in joined[:_LEFT_PLAYING]))
    return tally


async def _attempt(tally: Counter[str], step: Step) -> None:
    """A step says what it did. A customer may lack the credit or the tier, as real ones do."""
    try:
        if done := await step():
            tally[done] += 1
    except Refused as refusal:
        tally[f"calls refused with {refusal.code or refusal.status}"] += 1


async def _new_customers(app: App, count: int) -> list[App]:
    """The first is signed in. Each run has names of its own, so that it can be repeated."""
    run = secrets.token_hex(2)
    names = (f"customer-{number:02}-{run}" for number in range(1, count + 1))
    apps = [app.signing_in_with(test_user_id=n, email=f"{n}@example.com") for n in names]
    await apps[0].sign_in()
    return apps


async def _together(*work: Awaitable[None]) -> None:
    """Everything ends before the first failure is raised, so nothing outlives the connection."""
    for outcome in await asyncio.gather(*work, return_exceptions=True):
        if outcome:
            raise outcome

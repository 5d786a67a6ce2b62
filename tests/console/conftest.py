import pytest

from coinslot.auth.administration import administrators
from coinslot.console import app
from coinslot.console.settings import ConsoleSettings
from tests.console.browser import Browser
from tests.stack import ADMIN_PASSWORD, http_client

ADMIN = "founder@example.com"


def running_console(stack):
    addresses = stack.gateway.addresses
    values = stack.settings | {"addresses": addresses, "listen": addresses["console"]}
    return app.running(ConsoleSettings(**values), stack.clock)


@pytest.fixture
async def console(stack):
    """Only a test that asks for this has a console. `ADMIN` can sign in to it."""
    database = stack.hosts["auth"].database
    await administrators.create(database, ADMIN, ADMIN_PASSWORD, stack.clock.now())
    async with running_console(stack):
        yield


@pytest.fixture
async def stranger(stack, console):
    """A browser that has not signed in."""
    async with http_client(stack.gateway.url) as http:
        yield Browser(http)


@pytest.fixture
async def browser(stranger):
    await stranger.sign_in(ADMIN, next="/console/time-zone")
    return stranger

import functools

import pytest

from tests.fakes import websites
from tests.notifier.webhooks.receiver import Receiver


@pytest.fixture
async def site():
    async with websites.serving() as site:
        yield site


@pytest.fixture
async def admin(stack):
    return await stack.sign_in_admin()


@pytest.fixture
def endpoint(site, admin):
    """`await endpoint(*types)` adds one."""
    return functools.partial(Receiver.added, site, admin)

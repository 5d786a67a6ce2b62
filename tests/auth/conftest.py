import pytest

from tests.auth.people import People
from tests.fakes import identity_provider


@pytest.fixture
async def provider():
    async with identity_provider.running() as running:
        yield running


@pytest.fixture
def settings(settings, provider):
    return provider.settings() | settings


@pytest.fixture
def people(stack, provider):
    provider.clock = stack.clock
    return People(stack, provider)

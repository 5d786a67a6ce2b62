import pytest

from tests.clock import ManualClock
from tests.fakes.revenuecat import FakeRevenueCat


@pytest.fixture
async def revenuecat():
    async with FakeRevenueCat(ManualClock()) as fake:
        yield fake


@pytest.fixture
def settings(settings, revenuecat):
    return revenuecat.settings | settings


@pytest.fixture
def market(market, revenuecat):
    market.revenuecat, revenuecat.clock = revenuecat, market.clock
    return market

import pytest

from tests.billing_ledger.payments.play.conftest import play  # noqa: F401
from tests.billing_ledger.payments.play.shop import PlayShop
from tests.billing_ledger.payments.revenuecat.conftest import revenuecat  # noqa: F401


@pytest.fixture
def settings(settings, play, revenuecat):  # noqa: F811
    return play.settings | revenuecat.settings | settings


@pytest.fixture
def market(market, play, revenuecat):  # noqa: F811
    play.clock, market.play_shop = market.clock, PlayShop(market, play)
    revenuecat.clock, market.revenuecat = market.clock, revenuecat
    return market

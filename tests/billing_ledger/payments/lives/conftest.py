import pytest

from tests.billing_ledger.payments.play.conftest import play  # noqa: F401
from tests.billing_ledger.payments.play.shop import PlayShop


@pytest.fixture
def settings(settings, play):  # noqa: F811
    return play.settings | settings


@pytest.fixture
def market(market, play):  # noqa: F811
    play.clock, market.play_shop = market.clock, PlayShop(market, play)
    return market

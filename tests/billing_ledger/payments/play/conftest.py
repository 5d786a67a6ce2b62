import pytest

from tests.billing_ledger.payments.play.shop import PlayShop
from tests.clock import ManualClock
from tests.fakes.play.server import FakePlay

PLAY_PRODUCTS = """
[products.viral_for_good]
label = "Viral, for good"
tier = "viral"
google_id = "viral_for_good"

[products.hobby_in_any_plan]
label = "Hobby"
tier = "hobby"
interval = "month"
google_id = "hobby"
"""


@pytest.fixture
async def play(tmp_path):
    async with FakePlay(ManualClock(), tmp_path) as fake:
        yield fake


@pytest.fixture
def settings(settings, play):
    with settings["catalog"].open("a") as catalog:
        catalog.write(PLAY_PRODUCTS)
    return play.settings | settings


@pytest.fixture
def shop(market, play):
    play.clock = market.clock
    return PlayShop(market, play)

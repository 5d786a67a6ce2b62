import pytest

from coinslot import catalog
from coinslot.billing_ledger.providers.registry import PaymentSettings
from coinslot.billing_ledger.providers.stripe.client import Stripe
from coinslot.billing_ledger.providers.stripe.prices import Prices
from coinslot.billing_ledger.providers.stripe.usage import sync_meters
from tests.billing_ledger.payments.market import RETURN_URLS, Market
from tests.clock import ManualClock
from tests.fakes.app_store import FakeAppStore
from tests.fakes.stripe.server import FakeStripe

MORE_PRODUCTS = """
[products.creator_for_good]
label = "Creator, for good"
tier = "creator"
price = 499
apple_id = "creator_for_good"

[products.creator_with_trial]
label = "Creator, with a trial"
tier = "creator"
interval = "month"
price = 24.99
trial_days = 7
tax_code = "txcd_10103000"

[products.retired_pack]
label = "A pack of the past"
credits = { jobs = 5 }
price = 1
on_sale = false
"""


@pytest.fixture
async def stripe():
    async with FakeStripe(ManualClock()) as fake:
        yield fake


@pytest.fixture
def apple():
    return FakeAppStore(ManualClock())


@pytest.fixture
def settings(settings, stripe, apple, tmp_path):
    (tmp_path / "catalog.toml").write_text(catalog.DEFAULT.read_text() + MORE_PRODUCTS)
    ours = {
        "catalog": tmp_path / "catalog.toml",
        "stripe_return_urls": RETURN_URLS,
        # Or it would make up for a webhook that doesn't work.
        "reconcile_hours": 0,
    }
    return stripe.settings | apple.settings(tmp_path) | ours | settings


@pytest.fixture
async def market(stack, stripe, apple, broken_invariants):
    """Both stores, set up. Whatever a test does must leave the ledger sound."""
    stripe.clock = apple.clock = stack.clock
    given, sold = PaymentSettings(**stack.settings), catalog.load(stack.settings["catalog"])
    async with Stripe(given, stack.clock) as client:
        for changes in (
            Prices(client, sold).sync(),
            sync_meters(client, given.metered_units(sold)),
        ):
            async for _ in changes:
                pass
    yield Market(stack, stripe, apple)
    assert await broken_invariants() == []


@pytest.fixture
async def user(market):
    return await market.sign_in()

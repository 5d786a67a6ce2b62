"""A deployment with every module, a backend, a task and both stores."""

from contextlib import AsyncExitStack

import pytest

from coinslot import catalog

# Loading the SDK while a stack starts would hold up the other services past their time-outs.
from coinslot.billing_ledger.providers.stripe import connection  # noqa: F401
from tests.billing_ledger.payments.market import RETURN_URLS, Market
from tests.clock import ManualClock
from tests.fakes.app_store import FakeAppStore
from tests.fakes.model_servers import serving
from tests.fakes.photo_server import PhotoServer
from tests.fakes.stripe.server import FakeStripe

_MORE = """
[backends.photo]
kind = "http"
url = "{url}"
unit = "gpu_seconds"
routes."POST /upscale" = {{ per_call = 4 }}

[tasks.restyle]
kind = "http"
url = "{url}/restyle"
unit = "gpu_seconds"
per_call = 7
fields = ["prompt"]
"""


@pytest.fixture
async def outside():
    """The fakes of Stripe, of the App Store and of a backend."""
    async with AsyncExitStack() as running:
        photo = PhotoServer()
        await running.enter_async_context(serving(photo))
        stripe = await running.enter_async_context(FakeStripe(ManualClock()))
        yield stripe, FakeAppStore(ManualClock()), photo


@pytest.fixture
def settings(settings, outside, tmp_path):
    stripe, apple, photo = outside
    path = tmp_path / "catalog.toml"
    path.write_text(catalog.DEFAULT.read_text() + _MORE.format(url=photo.origin))
    ours = {"catalog": path, "stripe_return_urls": RETURN_URLS, "reconcile_hours": 0}
    return stripe.settings | apple.settings(tmp_path) | ours | settings


@pytest.fixture
def market(stack, outside):
    stripe, apple, _ = outside
    stripe.clock = apple.clock = stack.clock
    return Market(stack, stripe, apple)

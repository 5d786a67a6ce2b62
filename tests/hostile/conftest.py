"""A stack with every outside service set up, so that no route is switched off."""

import pytest

from tests.billing_ledger.payments.market import RETURN_URLS
from tests.clock import ManualClock
from tests.fakes import identity_provider, language_model, lnd
from tests.fakes.app_store import FakeAppStore
from tests.fakes.play.server import FakePlay
from tests.fakes.revenuecat import FakeRevenueCat
from tests.fakes.stripe.server import FakeStripe
from tests.hostile.belongings import Belongings
from tests.media_worker import footage
from tests.processes import coinslot
from tests.stack import running


@pytest.fixture
async def two_users(infrastructure, tmp_path):
    """The stack, and the belongings of two users who each have one of everything."""
    clock = ManualClock()
    async with (
        FakeStripe(clock) as stripe,
        FakeRevenueCat(clock) as revenuecat,
        FakePlay(clock, tmp_path) as play,
        identity_provider.running() as provider,
        language_model.serving() as model,
        lnd.serving(tmp_path) as node,
    ):
        assert (await coinslot("stripe", "sync", **stripe.environment))[0] == 0
        settings = {
            **stripe.settings,
            **revenuecat.settings,
            **play.settings,
            **provider.settings(),
            **node.settings,
            **FakeAppStore(clock).settings(tmp_path),
            "stripe_return_urls": RETURN_URLS,
            "import_hosts": "127.0.0.1",
            "allowed_networks": "127.0.0.1/32",
            "gpu_max_sessions": 5,
            "rate_limits": False,
        }
        async with running(infrastructure, clock, settings) as stack:
            clip = footage.video(tmp_path / "clip.mp4")
            yield stack, *await Belongings.of_two(stack, clip, model)

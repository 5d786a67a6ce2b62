"""The steps that RevenueCat's tests are made of."""

from tests.fakes.revenuecat import SYNC
from tests.stack import ok


async def relay(market, events=None):
    """Deliver these events, or else all that RevenueCat has sent since."""
    for event in market.revenuecat.take_events() if events is None else events:
        ok(await market.revenuecat.post(market.stack.http, event))
        await market.processed()


async def sync(user, **fields):
    return ok(await user.post(SYNC, json=fields))

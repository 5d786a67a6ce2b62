"""The steps that Google Play's tests are made of."""

from dataclasses import dataclass
from datetime import timedelta

from tests.billing_ledger.payments.market import Market
from tests.clock import eventually
from tests.fakes.play.server import FakePlay, submit
from tests.stack import ok

_DUE = """
    SELECT FROM inbox WHERE status = 'pending' AND failures = 0
        AND (type <> 'period_begins' OR due_at <= $1)
"""
# An entry that the worker has leased is due again within this time.
_LEASE = timedelta(seconds=30)


@dataclass
class PlayShop:
    market: Market
    play: FakePlay

    async def submit(self, user, token):
        return await submit(user, self.play.product_id(token), token)

    async def post(self, *bodies):
        for body in bodies:
            ok(await self.play.push(self.market.stack.http, body))

    async def deliver(self):
        """Push every notification, also those that Coinslot's own calls cause meanwhile."""
        await self.settled()
        while bodies := self.play.take_notifications():
            await self.post(*bodies)
            await self.settled()

    async def settled(self):
        """Wait until each entry that is due has had its first try."""

        async def none_left():
            return not await self.market.sql(_DUE, self.market.clock.now() + _LEASE)

        await eventually(none_left)

    async def state(self, user):
        await self.deliver()
        return await self.market.state(user)

    async def use_up(self, user):
        await self.deliver()
        return await self.market.use_up(user)

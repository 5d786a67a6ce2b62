"""Access follows money kept, over whole lives whose notifications are late, repeated or lost."""

import asyncio
import random

import pytest

from tests.billing_ledger.payments.lives.model import Model
from tests.billing_ledger.payments.lives.play import Play
from tests.billing_ledger.payments.lives.revenuecat import RevenueCat
from tests.billing_ledger.payments.lives.stores import Apple, Stripe

STORES = (Stripe, Apple, Play, RevenueCat)
STEPS = 16
# Prorations round up to a thousandth, and the model's are floats.
ROUNDING = 0.1


class Life:
    def __init__(self, market, user, store, seed):
        self.market, self.dice, self.model = market, random.Random(seed), Model(market.clock)
        self.store = store(market, user, self.model, self.dice)
        self.used, self.story = 0, [store.__name__]

    async def move(self):
        """The person spends what they can before anything is heard, and then something happens."""
        self.used += await self.market.use_up(self.store.user)
        moves = self.store.moves()
        if self.store.wait in moves and self.dice.random() < 0.1:
            moves = [self.delete_and_return]
        assert self.used <= self.model.due + ROUNDING, self.story
        move = self.dice.choice(moves)
        self.story.append(f"{self.market.clock.now():%F} {move.__name__}")
        await move()

    async def delete_and_return(self):
        self.store.user = await self.market.delete_and_return(self.store.user)
        await self.store.after_return()

    async def check(self):
        await self.store.catch_up()
        tier, left = await self.market.state(self.store.user)
        due = pytest.approx(self.model.due, abs=ROUNDING)
        assert (tier, self.used + left) == (self.model.tier, due), self.story
        if left:
            await self.market.spend(self.store.user, left)
        self.used += left


@pytest.mark.parametrize(
    ("seed", "people_per_store"),
    [(1, 1), *((seed, 3) for seed in range(1, 6))],
)
@pytest.mark.long
@pytest.mark.timeout(600)
async def test_a_person_can_use_what_they_paid_for_and_no_more(market, seed, people_per_store):
    dice, under_way = random.Random(seed), []
    lives = [
        Life(market, await market.without_credit(), store, f"{seed} {store.__name__} {number}")
        for store in STORES
        for number in range(people_per_store)
    ]
    for _ in range(STEPS):
        market.clock.advance(days=dice.randint(8, 12), hours=dice.randint(1, 23))
        await asyncio.gather(*(life.move() for life in lives))
        for life in lives:
            for deliver in life.store.notifications():
                under_way += [deliver] * dice.choice([0, 1, 1, 2])
        dice.shuffle(under_way)
        for _ in range(len(under_way) // 2):
            await under_way.pop()()
        await market.play_shop.settled()
        assert (await market.reconcile()).problems == []
        await asyncio.gather(*(life.check() for life in lives))

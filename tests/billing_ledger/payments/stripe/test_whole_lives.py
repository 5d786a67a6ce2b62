"""Random customers live for months, while their events are shuffled, repeated and dropped."""

import asyncio
import random

import pytest

from tests.billing_ledger.payments.market import CREATOR, HOBBY, WELCOME, purchases, reaches
from tests.fakes.stripe.subscriptions import item_of
from tests.stack import ok

CUSTOMERS = 4
STEPS = 12
PACKS = {"gpu_10_minutes": (600_000, 199), "gpu_60_minutes": (3_600_000, 999)}
PLANS = ("hobby_monthly", "hobby_yearly", "creator_monthly")
ALLOWANCES = {"free": 0, "hobby": HOBBY, "creator": CREATOR}


class Life:
    """Acts at Stripe, and keeps its own account of what that should come to."""

    def __init__(self, market, user, dice):
        self.market, self.stripe, self.user, self.dice = market, market.stripe, user, dice
        # Of each paid pack: its credit, its price, and each refund or dispute of it.
        self.packs = []
        self.delayed = []
        self.subscription = self.plan = self.renewed_at = None
        self.paid_up = self.refunded = False

    @property
    def tier(self):
        giving = self.subscription and self.paid_up and not self.refunded
        return self.plan.partition("_")[0] if giving else "free"

    @property
    def seconds(self):
        kept_milli = 0
        for milli, cents, _, reversals in self.packs:
            gone = sum(one["amount"] for one in reversals if one["status"] in ("succeeded", "lost"))
            kept_milli += milli - milli * min(gone, cents) // cents
        return (1000 * (WELCOME + ALLOWANCES[self.tier]) + kept_milli) / 1000

    async def step(self):
        self._pass_time()
        await self.dice.choice([self._buy_pack, self._reverse_pack, self._reverse_pack])()
        await (self._manage_plan() if self.subscription else self._subscribe())

    def _pass_time(self):
        for product, session_id in self.delayed:
            succeeded = self.dice.random() < 0.7
            self.stripe.settle(session_id, succeeded)
            if succeeded:
                self._got(product, session_id)
        self.delayed.clear()
        running = self.subscription
        if running and item_of(running)["current_period_end"] <= self.stripe.now:
            if self.dice.random() < 0.3:
                self.stripe.declining.add(running["customer"])
            self.stripe.renew(running)
            self.stripe.declining.clear()
            self.paid_up, self.refunded = running["status"] == "active", False
            self._note_renewal()
            if running["status"] == "canceled":
                self.subscription = None

    def _note_renewal(self):
        if self.paid_up:
            self.renewed_at = item_of(self.subscription)["current_period_start"]

    def _got(self, product, session_id):
        self.packs.append((*PACKS[product], self.stripe.charge_of(self.stripe.get(session_id)), []))

    async def _buy_pack(self):
        product = self.dice.choice(list(PACKS))
        session_id = await self.market.checkout(self.user, product)
        match self.dice.choice(["pay", "pay", "confirm", "delay", "leave"]):
            case "leave":
                self.stripe.expire(session_id)
            case "delay":
                self.stripe.pay(session_id, delayed=True)
                self.delayed.append((product, session_id))
            case way:
                self.stripe.pay(session_id)
                self._got(product, session_id)
                if way == "confirm":
                    ok(await self.market.verify(self.user, session_id))

    async def _reverse_pack(self):
        if not self.packs:
            return await self._buy_pack()
        _, cents, charge, reversals = self.dice.choice(self.packs)
        last = reversals[-1] if reversals else {"status": None}
        if last["status"] in ("needs_response", "lost"):
            self.stripe.close_dispute(last, self.dice.choice(["lost", "won"]))
        # Stripe says that a refund fails within 30 days, if it does.
        elif last["status"] == "succeeded" and self.stripe.now - last["created"] < 30 * 86_400:
            self.stripe.fail_refund(last)
        elif (left := cents - charge["amount_refunded"]) and self.dice.random() < 0.6:
            reversals.append(self.stripe.refund(charge, self.dice.randint(1, left)))
        else:
            reversals.append(self.stripe.dispute(charge, self.dice.randint(1, cents)))
        return None

    async def _subscribe(self):
        if self.dice.random() < 0.6:
            self.plan = self.dice.choice(PLANS)
            session = self.stripe.pay(await self.market.checkout(self.user, self.plan))
            self.subscription = self.stripe.get(session["subscription"])
            self.paid_up, self.refunded = True, False
            self._note_renewal()

    async def _manage_plan(self):
        stripe, running, roll = self.stripe, self.subscription, self.dice.random()
        if roll < 0.05:
            stripe.cancel(running)
            self.subscription = None
        elif not self.paid_up:
            if roll < 0.6:
                stripe.recover(running)
                self.paid_up = True
                self._note_renewal()
        elif roll < 0.15:
            stripe.update(running, cancel_at_period_end=not running["cancel_at_period_end"])
        elif roll < 0.35 and not self.refunded:
            self.plan = self.dice.choice(PLANS)
            stripe.change_price(running, stripe.price_of(self.plan))
        elif roll < 0.42 and not self.refunded:
            for invoice in stripe.lists["invoice", running["id"]]:
                if "_intent" in invoice and not stripe.charge_of(invoice)["amount_refunded"]:
                    stripe.refund(stripe.charge_of(invoice))
            self.refunded = True


def mangled(events, dice):
    """Some are lost, and some come twice, under the same id or another."""
    for event in events:
        for copy in range(dice.choice([0, 0, 1, 1, 2])):
            yield event | {"id": event["id"] + dice.choice(["", "b"]) * copy}


@pytest.mark.parametrize(("seed", "old_shape"), [(1, False), (2, True)])
@pytest.mark.long
async def test_any_delivery_ends_in_the_same_tier_and_balance(market, seed, old_shape):
    dice, stripe, under_way = random.Random(seed), market.stripe, []
    stripe.old_shape = old_shape
    lives = [Life(market, await market.sign_in(), dice) for _ in range(CUSTOMERS)]

    async def check():
        assert (await market.reconcile()).problems == []
        await asyncio.gather(*(reaches(life.user, life.tier, life.seconds) for life in lives))

    for step in range(STEPS):
        market.clock.advance(days=9)
        for life in lives:
            await life.step()
        under_way += mangled(stripe.take_events(), dice)
        dice.shuffle(under_way)
        await market.post([under_way.pop() for _ in range(len(under_way) // 2)])
        if step == STEPS // 2:
            await check()
    await check()
    await market.deliver(under_way)
    await asyncio.gather(*(reaches(life.user, life.tier, life.seconds) for life in lives))

    assert (await market.reconcile()).repairs == []
    assert await market.sql("SELECT error FROM inbox WHERE status <> 'done'") == []
    for life in lives:
        money = [one["amount"] for one in await purchases(life.user) if one["status"] != "failed"]
        [[customer]] = await market.sql(
            "SELECT id FROM stripe_customers WHERE user_id::text = $1", life.user.id
        )
        charged = [one["amount"] / 100 for one in stripe.lists["charge", customer]]
        waiting = [PACKS[product][1] / 100 for product, _ in life.delayed]
        assert sorted(money) == sorted(charged + waiting)
        if life.subscription:
            events = await market.tier_events(life.user)
            assert max(event.renewed_at.seconds for event in events) == life.renewed_at

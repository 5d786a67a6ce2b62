"""One person's dealings with a store that is heard only through RevenueCat."""

from datetime import UTC, datetime, timedelta

from dateutil.relativedelta import relativedelta

from tests.billing_ledger.payments.lives.model import MONTHLY
from tests.billing_ledger.payments.lives.stores import PLANS, Store, tier_of
from tests.billing_ledger.payments.revenuecat.steps import relay, sync
from tests.fakes.app_store import milliseconds


class RevenueCat(Store):
    # The latest transaction, whether its subscription goes on, and whether the store is retrying.
    last, running, retrying = None, False, False

    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.revenuecat, self._buyer = self.market.revenuecat, self.user
        self.store = self.dice.choice(["APP_STORE", "PLAY_STORE", "AMAZON"])

    def moves(self):
        if not self.running:
            return self.first_moves() if self.model.tier == "free" else [self.wait]
        if self.retrying:
            return [self.recover, self.recover, self.expire]
        if self._end() <= self.clock.now():
            return [self.renew, self.renew, self.fail_to_renew, self.expire]
        if self.last["period_type"] == "TRIAL":
            return [self.wait]
        return [*6 * [self.wait], self.upgrade, self.refund]

    def notifications(self):
        return [lambda e=event: relay(self.market, [e]) for event in self.revenuecat.take_events()]

    async def catch_up(self):
        """The app syncs whenever it starts."""
        await sync(self.user)

    async def after_return(self):
        if not self.running:
            self.model.forfeit()
        self.revenuecat.transfer(self._buyer, self.user)
        self._buyer = self.user
        await self.catch_up()

    async def buy(self):
        plan = self.dice.choice(PLANS)
        period = self._paid(plan, self.clock.now())
        self.last = self.revenuecat.subscribe(self._id(plan), self.user, store=self.store, **period)

    async def buy_with_trial(self):
        """The store decides who gets its trial, and gives one to each of its accounts."""
        if self.last:
            return await self.buy()
        self.running, self.plan = True, "creator_monthly"
        trial = {"store": self.store, "period_type": "TRIAL", "price_in_purchased_currency": 0}
        self.last = self.revenuecat.subscribe(self._id(self.plan), self.user, days=7, **trial)
        return self.model.start_trial("creator", self.clock.now() + timedelta(days=7))

    async def renew(self):
        plan = self.dice.choice([self.plan, "hobby_monthly"])
        self.last = self.revenuecat.renew(
            self.last, self._id(plan), **self._paid(plan, self._end())
        )

    async def fail_to_renew(self):
        self.retrying = True
        self.revenuecat.fail_to_renew(self.last)

    async def recover(self):
        self.last = self.revenuecat.renew(self.last, **self._paid(self.plan, self.clock.now()))

    async def expire(self):
        self.running = self.retrying = False
        self.revenuecat.expire(self.last)

    async def upgrade(self):
        if higher := [p for p in PLANS if MONTHLY[tier_of(p)] > MONTHLY[tier_of(self.plan)]]:
            # The store gives back the time that is left.
            self.model.bought[-1].end = now = self.clock.now()
            plan = self.dice.choice(higher)
            self.last = self.revenuecat.upgrade(self.last, self._id(plan), **self._paid(plan, now))

    async def refund(self):
        self.running = False
        self.revenuecat.refund(self.last)
        self.model.reverse()

    def _paid(self, plan, start):
        """Tell the model of a period, and return its fields."""
        end = start + relativedelta(months=12 if plan.endswith("yearly") else 1)
        self.plan, self.running, self.retrying = plan, True, False
        self.model.pay(tier_of(plan), start, end)
        return {"purchased_at_ms": milliseconds(start), "expiration_at_ms": milliseconds(end)}

    def _id(self, plan):
        return plan.replace("_", ":") if self.store == "PLAY_STORE" else plan

    def _end(self):
        return datetime.fromtimestamp(self.last["expiration_at_ms"] / 1000, UTC)

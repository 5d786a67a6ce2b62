"""One person's dealings with Google Play."""

from tests.billing_ledger.payments.lives.model import MONTHLY
from tests.billing_ledger.payments.lives.stores import PLANS, Store, tier_of
from tests.stack import ok


class Play(Store):
    # The latest purchase token, and whether its subscription goes on.
    token, running = None, False
    # What an upgrade's order replaced, while a refund of that order would bring it back.
    credited = None
    upgraded = False

    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.shop, self.play = self.market.play_shop, self.market.play_shop.play

    def moves(self):
        if not self.running:
            return self.first_moves() if self.model.tier == "free" else [self.wait]
        play, now = self.play, self.clock.now()
        state = play.state(self.token)
        if state == "IN_GRACE_PERIOD":
            return [self.renew, self.hold] if now < play.expiry(self.token) else [self.hold]
        if state in ("ON_HOLD", "PAUSED"):
            return [self.renew, self.renew, self.expire]
        if state == "EXPIRED":
            return [self.expire]
        if play.expiry(self.token) <= now:
            return [*3 * [self.renew], self.fail_to_renew, self.hold, self.pause, self.expire]
        if state == "CANCELED" or "freeTrial" in play.item(self.token)["offerPhase"]:
            return [self.wait]
        # The model follows a reversal back by one payment in the same billing period, no further.
        refund = [self.refund] if self.credited or not self.upgraded else []
        return [*6 * [self.wait], self.upgrade, self.sign_up_again, *refund]

    def notifications(self):
        return [lambda body=body: self.shop.post(body) for body in self.play.take_notifications()]

    async def catch_up(self):
        """The app submits what it owns whenever it starts."""
        if self.token:
            ok(await self.shop.submit(self.user, self.token))

    async def after_return(self):
        await self.catch_up()

    async def buy(self):
        if self.token and self.dice.random() < 0.5:
            self.token = self.play.resubscribe(self.token)
        else:
            self.token = self.play.subscribe(self.dice.choice(PLANS).replace("_", ":"), self.user)
        self._paid(self.clock.now())

    async def buy_with_trial(self):
        """Google decides who gets its trial, and gives one to each Google account."""
        if self.token:
            return await self.buy()
        self.token = self.play.subscribe("creator:monthly", self.user, trial_days=7)
        self.running = True
        return self.model.start_trial("creator", self.play.expiry(self.token))

    async def renew(self):
        stopped = self.play.state(self.token) in ("ON_HOLD", "PAUSED")
        start = self.clock.now() if stopped else self.play.paid_until(self.token)
        self.play.renew(self.token)
        self._paid(start)

    async def fail_to_renew(self):
        self.play.begin_grace(self.token, days=25)
        self.model.held = self._tier(), self.play.expiry(self.token)

    async def hold(self):
        self.play.hold(self.token)
        self.model.held = "free", self.clock.now()

    async def pause(self):
        self.play.pause(self.token)

    async def expire(self):
        self.play.expire(self.token)
        self.running = False

    async def sign_up_again(self):
        """A new token, for time that is already paid for."""
        plan = self.play.plan(self.token)
        self.play.cancel(self.token)
        self.token = self.play.replace(self.token, plan, "WITHOUT_PRORATION", self.user)
        self.credited, self.upgraded = None, True

    async def upgrade(self):
        higher = [tier for tier in MONTHLY if MONTHLY[tier] > MONTHLY[self._tier()]]
        if higher:
            plan = f"{self.dice.choice(higher)}:{self.play.plan(self.token).partition(':')[2]}"
            self.token = self.play.replace(self.token, plan, "CHARGE_PRORATED_PRICE", self.user)
            credited = self.model.change(self._tier(), self.play.expiry(self.token))
            self.credited, self.upgraded = None if self.upgraded else credited, True

    async def refund(self):
        self.play.refund(self.token)
        self.model.reverse(self.credited)
        self.running = False

    def _paid(self, start):
        self.running, self.credited, self.upgraded = True, None, False
        self.model.pay(self._tier(), start, self.play.expiry(self.token))

    def _tier(self):
        return tier_of(self.play.product_id(self.token))

"""One person's dealings with a store. To add a store, subclass `Store` and list it in the test.

Each move acts at the store's fake, and tells the model what money changed hands, and for when.
"""

from datetime import UTC, datetime, timedelta

from dateutil.relativedelta import relativedelta

from tests.billing_ledger.payments.lives.model import MONTHLY
from tests.billing_ledger.payments.market import PLAN, change
from tests.fakes.app_store import milliseconds
from tests.fakes.stripe.subscriptions import item_of
from tests.stack import ok

# Mostly monthly, so that a short life has renewals.
PLANS = (*2 * ("hobby_monthly", "creator_monthly", "viral_monthly"), "hobby_yearly", "viral_yearly")


def tier_of(plan):
    return plan.partition("_")[0]


class Store:
    def __init__(self, market, user, model, dice):
        self.market, self.user, self.model, self.dice = market, user, model, dice
        self.clock = market.clock

    def moves(self):
        """The async methods that can happen now, such as a renewal that is due."""
        raise NotImplementedError

    def notifications(self):
        """Take what the store has sent since, each as a function that delivers it."""
        raise NotImplementedError

    async def catch_up(self):
        """Whatever makes up for lost notifications, besides the reconciliation."""

    async def after_return(self):
        """The person has deleted their account, and `user` is their new one."""
        raise NotImplementedError

    def first_moves(self):
        trial = [] if self.model.had_trial else [self.take_our_trial]
        return [self.buy, self.buy, self.buy_with_trial, *trial]

    async def take_our_trial(self):
        ok(await self.user.post("/api/v1/users/me/trial"))
        self.model.start_trial("creator", self.clock.now() + timedelta(days=7))

    async def wait(self):
        pass


class Stripe(Store):
    running = credited = None

    @property
    def stripe(self):
        return self.market.stripe

    def moves(self):
        if not self.running:
            return self.first_moves() if self.model.tier == "free" else [self.wait]
        invoice = self._invoice()
        if invoice["status"] != "paid":
            return [self.recover, self.recover, self.give_up]
        if self._period()[1] <= self.clock.now():
            return [self.renew, self.renew, self.fail_to_renew, self.renew_slowly]
        if self.running["status"] == "trialing":
            return [self.wait]
        moves = [*5 * [self.wait], self.change, self.change, self.refund_a_little]
        # The model follows a reversal back by one payment in the same billing period, no further.
        single = invoice["billing_reason"] != "subscription_update" or self.credited
        return moves + ([self.refund, self.dispute] if single and "_intent" in invoice else [])

    def notifications(self):
        return [lambda e=event: self.market.post([e]) for event in self.stripe.take_events()]

    async def after_return(self):
        self.running = None
        self.model.forfeit()

    async def buy(self, plan=None):
        session = await self.market.checkout(self.user, plan or self.dice.choice(PLANS))
        self.running = self.stripe.get(self.stripe.pay(session)["subscription"])
        if self.running["status"] == "trialing":
            assert not self.model.had_trial
            self.model.start_trial("creator", self._period()[1])
        else:
            self._paid()

    async def buy_with_trial(self):
        await self.buy("creator_with_trial")

    async def renew(self):
        self.stripe.renew(self.running)
        self._paid()

    async def renew_slowly(self):
        tier = self._tier()
        self.stripe.renew(self.running, draft=True)
        self.model.held = min(tier, self._tier(), key=MONTHLY.get), self._period()[1]

    async def fail_to_renew(self):
        self.stripe.declining.add(self.running["customer"])
        self.stripe.renew(self.running)

    async def recover(self):
        self.stripe.recover(self.running)
        self._paid()

    async def give_up(self):
        self.stripe.declining.discard(self.running["customer"])
        self.stripe.void(self._invoice())
        if self.running["status"] == "past_due":
            ok(await self.user.post(f"{PLAN}/cancel"))
        self.running, self.model.held = None, ("free", self.clock.now())

    async def change(self):
        before, end = self._invoice(), self._period()[1]
        ok(await change(self.user, self.dice.choice(PLANS)))
        if self._invoice() is not before:
            credited = self.model.change(self._tier(), self._period()[1])
            first = before["billing_reason"] != "subscription_update"
            self.credited = credited if first and self._period()[1] == end else None

    async def refund_a_little(self):
        if "_intent" in self._invoice():
            self.stripe.refund(self.market.last_charge(self.running), 1)

    async def refund(self):
        self.stripe.refund(self.market.last_charge(self.running))
        self._reversed()

    async def dispute(self):
        outcome = self.dice.choice(["won", "lost", "lost"])
        dispute = self.stripe.dispute(self.market.last_charge(self.running))
        self.stripe.close_dispute(dispute, outcome)
        if outcome == "lost":
            self._reversed()

    def _reversed(self):
        self.model.reverse(self.credited)
        self.running = None

    def _paid(self):
        self.credited = None
        self.model.pay(self._tier(), *self._period())

    def _invoice(self):
        return self.stripe.get(self.running["latest_invoice"])

    def _tier(self):
        return tier_of(item_of(self.running)["price"]["metadata"]["coinslot_product"])

    def _period(self):
        item = item_of(self.running)
        ends = item["current_period_start"], item["current_period_end"]
        return [datetime.fromtimestamp(moment, UTC) for moment in ends]


class Apple(Store):
    # The latest transaction, whether its subscription goes on, and whether Apple is retrying it.
    last, running, retrying = None, False, False

    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.apple, self._sent = self.market.apple, []

    def moves(self):
        if not self.running:
            return self.first_moves() if self.model.tier == "free" else [self.wait]
        if self.retrying:
            return [self.recover, self.recover, self.expire]
        if self._end() <= self.clock.now():
            return [self.renew, self.renew, self.fail_to_renew, self.expire]
        if "offerDiscountType" in self.last:
            return [self.wait]
        return [*6 * [self.wait], self.upgrade, self.refund]

    def notifications(self):
        taken, self._sent = self._sent, []
        return [lambda body=body: self.market.notify(body) for body in taken]

    async def catch_up(self):
        """The app submits its latest transaction whenever it starts."""
        if self.last:
            ok(await self.market.submit(self.user, self.last))

    async def after_return(self):
        if not self.running:
            self.model.forfeit()
        await self.catch_up()

    async def buy(self):
        self._pay("SUBSCRIBED", self.dice.choice(PLANS), self.clock.now(), "PURCHASE")

    async def buy_with_trial(self):
        """Apple decides who gets its trial, and gives one to each Apple ID."""
        if self.last:
            return await self.buy()
        self.running = True
        self.last = self.apple.subscribe(
            "creator_monthly", self.user, days=7, offerDiscountType="FREE_TRIAL", price=0
        )
        self.model.start_trial("creator", self._end())
        return self._send("SUBSCRIBED")

    async def renew(self):
        plan = self.dice.choice([self.last["productId"], "hobby_monthly"])
        self._pay("DID_RENEW", plan, self._end(), "RENEWAL")

    async def fail_to_renew(self):
        self.retrying = True
        self._send("DID_FAIL_TO_RENEW", isInBillingRetryPeriod=True)

    async def recover(self):
        self._pay("DID_RENEW", self.last["productId"], self.clock.now(), "RENEWAL")

    async def expire(self):
        self.running = self.retrying = False
        self._send("EXPIRED", autoRenewStatus=0)

    async def upgrade(self):
        has = MONTHLY[tier_of(self.last["productId"])]
        if higher := [plan for plan in PLANS if MONTHLY[tier_of(plan)] > has]:
            # Apple refunds the time that is left.
            self.model.bought[-1].end = now = self.clock.now()
            self._pay("DID_CHANGE_RENEWAL_PREF", self.dice.choice(higher), now, "PURCHASE")

    async def refund(self):
        self.last, self.running = self.apple.revoked(self.last), False
        self._send("REFUND", autoRenewStatus=0)
        self.model.reverse()

    def _pay(self, kind, plan, start, reason):
        end = start + relativedelta(months=12 if plan.endswith("yearly") else 1)
        fields = {"purchaseDate": milliseconds(start), "expiresDate": milliseconds(end)}
        fields["transactionReason"] = reason
        if self.last:
            self.last = self.apple.follow(self.last, plan, **fields)
        else:
            self.last = self.apple.subscribe(plan, self.user, **fields)
        self.running, self.retrying = True, False
        self.model.pay(tier_of(plan), start, end)
        self._send(kind)

    def _send(self, kind, **renewal):
        self._sent.append(self.apple.notification(kind, self.last, **renewal))

    def _end(self):
        return datetime.fromtimestamp(self.last["expiresDate"] / 1000, UTC)

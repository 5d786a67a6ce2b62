"""A random history of purchases and use, which remembers what it meant by each step."""

from contextlib import suppress
from dataclasses import replace
from datetime import timedelta
from uuid import UUID

from coinslot.billing_ledger.payments import trials
from coinslot.billing_ledger.payments.records import Reversal, Status
from coinslot.chassis.errors import Conflict, PaymentRequired

# A charge's reason, and the item that a report should name for it.
REASONS = {
    "proxy:chat:llama:8b": ("model", "chat", "llama:8b"),
    "proxy:chat:llama:8b (estimated)": ("model", "chat", "llama:8b"),
    "proxy:photo:POST /upscale (out of credit)": ("route", "photo", "POST /upscale"),
    "proxy:gone:old": ("model", "gone", "old"),
    "Task scan": ("task", "", "scan"),
    "Video asset edit": ("editor", "", "asset edit"),
    "gpu_session": ("session", "", ""),
    "Task 4711 of our own server": ("other", "", ""),
    "": ("other", "", ""),
}


class History:
    def __init__(self, shop, random):
        self.shop, self.random = shop, random
        self.users = [UUID(int=random.getrandbits(128), version=4) for _ in range(5)]
        self.purchases, self.charges, self.trials = [], [], []
        self._versions = iter(range(1, 10_000))

    async def run(self, steps):
        weights = {
            self.wait: 5,
            self.buy: 3,
            self.subscribe: 3,
            self.reverse: 2,
            self.grant: 2,
            self.allow: 1,
            self.spend: 7,
            self.hold: 1,
            self.refund: 2,
            self.try_out: 1,
        }
        for step in self.random.choices(list(weights), weights.values(), k=steps):
            with suppress(PaymentRequired, Conflict):
                await step(self.random.choice(self.users))

    def _account(self, user):
        return self.shop.account(user, self.random.choice(["credits", "credits", "pages"]))

    async def wait(self, _):
        """Half of the time to a whole quarter hour, where some zone's day may begin."""
        clock = self.shop.clock
        then = clock.now() + timedelta(seconds=self.random.randrange(900, 3 * 86_400))
        on_the_quarter = then.replace(minute=then.minute // 15 * 15, second=0)
        clock.move_to(self.random.choice([then, on_the_quarter]))

    async def buy(self, user, product="pack"):
        choice = self.random.choice
        provider, amount_milli, currency = choice(
            [
                ("stripe", 4990, "eur"),
                ("stripe", 0, "eur"),
                ("apple", 5490, "eur"),
                ("apple", 700_000, "jpy"),
                ("google", 5990, "usd"),
                ("google", 0, ""),
            ]
        )
        purchase = await self.shop.sell(
            user,
            product,
            provider,
            amount_milli=amount_milli,
            currency=currency,
            sandbox=self.random.random() < 0.15,
            status=choice([Status.PAID] * 8 + [Status.PENDING, Status.FAILED]),
            # A store can be heard late.
            purchased_at=self.shop.clock.now() - timedelta(hours=choice([0, 0, 30])),
        )
        self.purchases.append(purchase)

    async def subscribe(self, user):
        await self.buy(user, "weekly")

    async def reverse(self, _):
        if self.purchases:
            place = self.random.randrange(len(self.purchases))
            reversal = Reversal(self.random.choice([0, 1, 3, 3]), 3, next(self._versions))
            self.purchases[place] = replace(self.purchases[place], reversal=reversal)
            await self.shop.record(self.purchases[place])

    async def grant(self, user):
        """A team's server may call its own gift a purchase."""
        terms = {"reason": self.random.choice(["welcome", "purchase"]), "reference": str(user)}
        if self.random.random() < 0.6:
            end = self.shop.clock.now() + timedelta(days=self.random.randint(1, 6))
            terms |= {"kind": "expiring", "expires_at": end.replace(minute=0, second=0)}
        await self._account(user).grant(self.random.randint(1, 50_000), **terms)

    async def allow(self, user):
        allowance = {"name": "tier", "amount_milli": self.random.randint(1, 30_000)}
        await self.shop.account(user).declare(next(self._versions), allowance)

    async def spend(self, user):
        account, reason = self._account(user), self.random.choice(list(REASONS))
        amount = self.random.randint(1, 60_000)
        if self.random.random() < 0.2:
            charge_id = await account.hold(amount, reason=reason, lenient=True)
            await account.call("CaptureHold", hold_id=charge_id, amount_milli=amount)
        else:
            charge_id = await account.debit(amount, reason=reason, allow_debt=True)
        self.charges.append((account, charge_id, amount))

    async def hold(self, user):
        await self._account(user).hold(self.random.randint(1, 9000))

    async def refund(self, _):
        if self.charges:
            account, charge_id, amount = self.random.choice(self.charges)
            part = self.random.randint(1, amount)
            await account.call("Refund", charge_id=charge_id, amount_milli=part, reason="sorry")

    async def try_out(self, user):
        if user not in [trial[0] for trial in self.trials]:
            start = self.shop.clock.now()
            self.trials.append((user, start, start + timedelta(days=7)))
            async with self.shop.deps.database.transaction() as tx:
                await trials.record(tx, user, trials.CATALOG, *self.trials[-1][1:])

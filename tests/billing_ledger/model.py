"""A ledger too simple to be wrong in the same way: credit is coins, and time passes day by day."""

from dataclasses import dataclass, field
from typing import NamedTuple

ORDER = ["renewable", "expiring", "permanent", "accumulating"]


@dataclass(eq=False)
class Claim:
    held: list = field(default_factory=list)
    paid: list = field(default_factory=list)
    owed: int = 0
    last_day: int = 0
    charged: int = 0
    used: int = 0
    sequence: int = 0
    ended: bool = False
    lenient: bool = False
    waived: int = 0

    @property
    def cost(self):
        return len(self.paid) + self.owed + self.waived


@dataclass(eq=False)
class Purse:
    kind: str
    size: int
    first_day: int
    end_day: int | None
    every: int | None
    number: int
    refills: int = 0
    lost: int = 0
    clawback: Claim | None = None
    allowance: str = ""


class Coin(NamedTuple):
    purse: Purse
    refill: int

    def rank(self):
        purse = self.purse
        end_day = purse.end_day if purse.kind == "expiring" else 0
        return (
            ORDER.index(purse.kind),
            purse.allowance != "beta",
            end_day,
            purse.number,
            self.refill,
        )


class Model:
    def __init__(self):
        self.day = 0
        self.purses, self.claims, self.free = [], [], []

    def standing(self):
        held = sum(len(claim.held) for claim in self.claims)
        return len(self.free), held, sum(claim.owed for claim in self.claims)

    def grant(self, kind, size, days, every):
        purse = Purse(kind, size, self.day, days and self.day + days, every, len(self.purses))
        self.purses.append(purse)
        self.free += [Coin(purse, 0)] * size
        self.tidy()
        return purse

    def declare(self, sizes, fresh):
        """Weekly allowances, by name. A fresh start is the tier's alone."""
        named = {purse.allowance: purse for purse in self.purses if purse.allowance}
        for name, size in sizes.items():
            if name in named:
                named[name].size = size
            elif size:
                number = len(self.purses)
                self.purses.append(
                    Purse("renewable", size, self.day, None, 7, number, allowance=name)
                )
        if fresh and sizes["tier"] and "tier" in named:
            named["tier"].first_day = self.day
            named["tier"].refills += 1
        self.tidy()

    def claim(self):
        self.claims.append(Claim())
        return self.claims[-1]

    def hold(self, claim, size, days):
        claim.last_day = self.day + days
        while len(claim.held) < size and self.free:
            claim.held.append(self.free.pop(0))
        self.free += claim.held[size:]
        # Coins of a kind lie together, where the first of them was put.
        claim.held = sorted(claim.held[:size], key=claim.held.index)
        self.tidy()

    def spend(self, claim, cost):
        """Returns what could not be paid."""
        while cost and (pile := claim.held or self.free):
            claim.paid.append(pile.pop(0))
            claim.charged += 1
            cost -= 1
        return cost

    def finish(self, claim, cost):
        short = self.spend(claim, cost)
        if claim.lenient:
            claim.waived += short
        else:
            claim.owed += short
        claim.ended = True
        self.hold(claim, 0, 0)

    def read(self, meter, used, hold, sequence, final, lenient):
        if meter.ended:
            return
        meter.used = used if final else max(meter.used, used)
        short = self.spend(meter, max(meter.used - meter.charged, 0))
        if final:
            meter.waived = short if lenient else 0
            self.finish(meter, 0)
        elif sequence >= meter.sequence:
            meter.sequence = sequence
            self.hold(meter, hold, 0)

    def refund(self, claim, size):
        claim.paid.sort(key=lambda coin: (coin.purse.clawback is not claim, coin.rank()))
        for _ in range(size):
            if claim.owed:
                claim.owed -= 1
            elif claim.paid:
                self.free.append(claim.paid.pop())
            else:
                claim.waived -= 1
        self.tidy()

    def claw_back(self, purse, total):
        claim = purse.clawback = purse.clawback or self.claim()
        coin = Coin(purse, 0)
        while claim.cost < total:
            piles = [self.free, *(other.held for other in reversed(self.claims))]
            if pile := next((pile for pile in piles if coin in pile), None):
                pile.remove(coin)
            elif purse.lost:
                purse.lost -= 1
            else:
                claim.owed += 1
                continue
            claim.paid.append(coin)
        self.refund(claim, claim.cost - total)

    def next_day(self):
        # A meter's hold ends within the day, and any other with it.
        self.drop_holds()
        self.day += 1
        for purse in self.purses:
            if purse.every and (self.day - purse.first_day) % purse.every == 0:
                purse.refills += purse.kind == "renewable"
                self.free += [Coin(purse, purse.refills)] * purse.size
        self.drop_holds()

    def drop_holds(self):
        for claim in self.claims:
            if claim.last_day <= self.day:
                self.free += claim.held
                claim.held = []
        self.tidy()

    def tidy(self):
        for coin in list(self.free):
            purse = coin.purse
            if coin.refill != purse.refills or (purse.end_day and purse.end_day <= self.day):
                self.free.remove(coin)
                purse.lost += 1
        for purse in self.purses:
            if purse.allowance:
                coin = Coin(purse, purse.refills)
                taken = sum((claim.held + claim.paid).count(coin) for claim in self.claims)
                others = [other for other in self.free if other != coin]
                self.free = others + [coin] * max(purse.size - taken, 0)
        self.free.sort(key=Coin.rank)
        for claim in self.claims:
            while claim.owed and self.free:
                claim.paid.append(self.free.pop(0))
                claim.owed -= 1

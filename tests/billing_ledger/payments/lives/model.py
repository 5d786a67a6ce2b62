"""What a person has paid for, from money and dates alone. It shares no code with the product.

The person spends all their GPU time whenever they can, so their total use must equal `due`: more
is use that nobody paid for, and less is a payment that they got too little for.
"""

from dataclasses import dataclass, replace
from datetime import datetime

from dateutil.relativedelta import relativedelta

# GPU seconds for a month's money, the lowest tier first.
MONTHLY = {"free": 0, "hobby": 1_800, "creator": 7_200, "viral": 28_800}


@dataclass
class Bought:
    """Time on a tier, whose money the operator has."""

    tier: str
    start: datetime
    end: datetime
    # The start of the billing period. A month's credit is handed over as each month from it begins.
    billed_from: datetime

    def month_around(self, moment):
        number = 0
        while self.billed_from + relativedelta(months=number + 1) <= moment:
            number += 1
        return number, *(self.billed_from + relativedelta(months=number + n) for n in (0, 1))

    def months_at(self, moment):
        number, start, end = self.month_around(moment)
        return number + (moment - start) / (end - start)

    def due(self, now):
        until = min(self.end, self.month_around(now)[2])
        return MONTHLY[self.tier] * max(self.months_at(until) - self.months_at(self.start), 0)


class Model:
    def __init__(self, clock):
        self.clock = clock
        self.bought = []
        # Credit that was given on purpose, or that was used before its money went back.
        self.given = 0
        # A tier that is held with no payment, and until when: a trial, or a renewal on its way.
        self.held = "free", clock.now()
        self.had_trial = False

    @property
    def due(self):
        return self.given + sum(one.due(self.clock.now()) for one in self.bought)

    @property
    def tier(self):
        now = self.clock.now()
        tiers = [one.tier for one in self.bought if one.start <= now < one.end]
        return max([*tiers, self.held[0] if now < self.held[1] else "free"], key=MONTHLY.get)

    def pay(self, tier, start, end, billed_from=None):
        self.bought.append(Bought(tier, start, end, billed_from or start))
        self.held = "free", start

    def start_trial(self, tier, end):
        self.given, self.held, self.had_trial = self.given + MONTHLY[tier], (tier, end), True

    def change(self, tier, end):
        """The store credits the unused time and charges for `tier`. Returns what was credited."""
        now, old = self.clock.now(), self.bought[-1]
        credited = replace(old, start=now)
        old.end = now
        self.pay(tier, now, end, old.billed_from if end == credited.end else now)
        return credited

    def reverse(self, falling_back_on=None):
        """The last payment goes back. What was already used of it is not charged for."""
        due = self.due
        self.bought.pop()
        if falling_back_on:
            self.bought.append(falling_back_on)
        self.given += due - self.due

    def forfeit(self):
        """The person gives up whatever they have paid for."""
        self.given, self.bought, self.held = self.due, [], ("free", self.clock.now())

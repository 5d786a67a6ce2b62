"""What the auditor is given. Times are Unix seconds, and credit is in thousandths."""

from collections import Counter
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Terms:
    """What every user starts with and what a pack adds, by unit; and the cap on GPUs."""

    opening: dict[str, int]
    pack: dict[str, int]
    slots: int


@dataclass(frozen=True)
class Disruption:
    """A fault, and when it was inflicted."""

    kind: str
    target: str
    since: float
    until: float

    def near(self, since, until, margin):
        return self.since - margin < until and since < self.until + margin


@dataclass
class Diary:
    """All that one app knows. Each kind of record is defined beside its audit."""

    name: str
    purchases: list = field(default_factory=list)
    sessions: dict = field(default_factory=dict)
    # What each accepted editing job costs if it completes.
    jobs: dict[str, dict[str, int]] = field(default_factory=dict)
    # By the job's id.
    tasks: dict = field(default_factory=dict)
    chats: list = field(default_factory=list)
    subscription: object = None
    rental: object = None
    # Replies that no fault excuses, such as a 500, or a rebuild that had something to correct.
    surprises: list[str] = field(default_factory=list)


@dataclass
class Statement:
    """What the public API says of one user, after it is all over."""

    credits: list[dict] = field(default_factory=list)
    history: list[dict] = field(default_factory=list)
    purchases: list[dict] = field(default_factory=list)
    jobs: list[dict] = field(default_factory=list)
    tier: str = ""
    invoices: list[dict] = field(default_factory=list)
    # What the next invoice would total, if there has been one.
    uninvoiced_cents: int = 0

    def moves(self, kind, unit):
        """The size of each entry of a kind, with its reference."""
        entries = [e for e in self.history if (e["kind"], e["unit"]) == (kind, unit)]
        return [(e["reference"], abs(milli_of(e["amount"]))) for e in entries]

    def charges(self, unit):
        totals = Counter()
        for reference, milli in self.moves("usage", unit):
            totals[reference] += milli
        return totals

    def available(self, unit):
        return sum(milli_of(one["available"]) for one in self.credits if one["unit"] == unit)


@dataclass
class Evidence:
    terms: Terms
    users: list[tuple[Diary, Statement]] = field(default_factory=list)
    disruptions: list[Disruption] = field(default_factory=list)
    # How many new users got a GPU at the same time, after it was all over.
    slots_free: int = 0
    # The GPU backend's record, by session id.
    containers: dict = field(default_factory=dict)
    # The model server's record, by call id.
    answers: dict = field(default_factory=dict)
    # The task servers' record.
    predictions: list = field(default_factory=list)
    # The purchase tokens that Google has not been told were delivered.
    unconsumed: set[str] = field(default_factory=set)
    # The cents of each card payment that Stripe took for an invoice, by Stripe's customer id.
    card_payments: dict[str, list[int]] = field(default_factory=dict)

    def disrupted(self, targets, since, until, margin=5):
        """The faults near a span of time, whose target's name begins with one of `targets`."""
        near = (one for one in self.disruptions if one.near(since, until, margin))
        return [one for one in near if one.target.startswith(targets)]


def milli_of(amount):
    return round(amount * 1000)

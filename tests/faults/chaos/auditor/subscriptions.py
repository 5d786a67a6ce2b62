"""A subscriber can use one allowance for each payment, and has the tier while the money is kept."""

from collections import Counter
from dataclasses import dataclass, field

PLAN, TIER, UNIT, ALLOWANCE_MILLI = "chaos_plan", "member", "plan_credits", 100_000


@dataclass
class Subscription:
    """What a subscriber paid the store. They spend their credit whenever they have some."""

    paid_at: list[float] = field(default_factory=list)
    # When each spending had been confirmed, and its size.
    spent: list[tuple[float, int]] = field(default_factory=list)
    # `kept` or `reversed`, of the last payment; or `lapsed`, if a renewal was never paid.
    ending: str = "kept"


def findings(_evidence, diary, statement):
    if not (subscription := diary.subscription):
        return
    paid_at, kept = subscription.paid_at, subscription.ending == "kept"
    if statement.tier != (tier := TIER if kept else "free"):
        yield f"is on {statement.tier}, and not {tier}, with a {subscription.ending} subscription"

    went_back = int(subscription.ending == "reversed")
    listed = Counter(one["status"] for one in statement.purchases if one["status"] != "failed")
    if listed != Counter(paid=len(paid_at) - went_back, refunded=went_back):
        yield f"paid {len(paid_at)} times and got {went_back} back, and {dict(listed)} are listed"

    used = 0
    for moment, milli in subscription.spent:
        used += milli
        if used > (payments := sum(at < moment for at in paid_at)) * ALLOWANCE_MILLI:
            yield f"had used {used} of their plan after {payments} payments"
    if (charged := statement.charges(UNIT).total()) != used:
        yield f"used {used} of their plan, and was charged {charged}"

    # An outage can outlast a short period, so only the last period has a least.
    used_lately = sum(milli for at, milli in subscription.spent if at > paid_at[-1])
    least = ALLOWANCE_MILLI - used_lately if kept else 0
    most = min(len(paid_at) * ALLOWANCE_MILLI - used, ALLOWANCE_MILLI) if kept else 0
    if not least <= (left := statement.available(UNIT)) <= most:
        yield f"has {left} of their {subscription.ending} plan left, and not {least} to {most}"

"""A renter is billed for the seconds that they had a slot, and their card is charged once."""

import math
from dataclasses import dataclass, field

# Cents a month. They are so high that every second shows.
MONTHLY_CENTS = {"small": 30_000_000, "large": 90_000_000}
MINIMUM_CENTS = 50
# Invoices count whole seconds.
_ROUNDING_SECONDS = 1


@dataclass(frozen=True)
class Change:
    """A new rate, which began between the app's asking and its seeing the result."""

    asked_at: float
    seen_at: float
    monthly_cents: int


@dataclass
class Rental:
    stripe_customer: str
    # The start of the month that ends during the rental, its end, and the end of the next.
    months: tuple[float, float, float]
    changes: list[Change] = field(default_factory=list)

    def cents_due(self, start, end):
        """The least and the most that a month can cost."""
        least = most = before = 0
        for change in self.changes:
            moments = change.asked_at - _ROUNDING_SECONDS, change.seen_at
            shares = [(end - min(max(at, start), end)) / (end - start) for at in moments]
            amounts = [(change.monthly_cents - before) * share for share in shares]
            least, most = least + math.floor(min(amounts)), most + math.ceil(max(amounts))
            before = change.monthly_cents
        return least, most


def findings(evidence, diary, statement):
    if not (rental := diary.rental):
        return
    totals = [int(invoice["total"]["minor"]) for invoice in statement.invoices]
    least, most = rental.cents_due(*rental.months[:2])
    if len(totals) > 1 or (least >= MINIMUM_CENTS and not totals):
        yield f"has {len(totals)} invoices for one month"
    elif totals and not least <= totals[0] <= most:
        yield f"was invoiced {totals[0]} cents, and not {least} to {most}"

    least, most = rental.cents_due(*rental.months[1:])
    if totals and not least <= statement.uninvoiced_cents <= most:
        yield f"owes {statement.uninvoiced_cents} cents for this month, and not {least} to {most}"

    taken = evidence.card_payments.get(rental.stripe_customer, [])
    statuses = [invoice["status"] for invoice in statement.invoices]
    if taken != totals or set(statuses) - {"paid"}:
        yield f"had {taken} taken from their card, for invoices of {totals} that are {statuses}"

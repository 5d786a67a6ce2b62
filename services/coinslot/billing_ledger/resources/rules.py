"""A resource, and the terms that it is rented on. Nothing here does I/O.

pending <-> active        as session-proxy provides the slot, or loses it
either  <-> inactive      by its owner
either   -> suspended     by dunning or an administrator; its owner reactivates it
"""

from dataclasses import dataclass
from datetime import datetime
from enum import StrEnum
from uuid import UUID

from coinslot.billing_ledger.resources.errors import UnknownPlan
from coinslot.catalog.reserved_slots import ReservedSlots


class Status(StrEnum):
    PENDING = "pending"
    ACTIVE = "active"
    INACTIVE = "inactive"
    SUSPENDED = "suspended"


# The statuses in which a resource counts against the slots that are for rent.
CLAIMING = (Status.PENDING, Status.ACTIVE)


@dataclass(frozen=True)
class Terms:
    """A plan as it was when it was chosen. A later catalog does not change it."""

    plan: str
    label: str
    price_minor: int
    currency: str
    time_included: bool


@dataclass(frozen=True)
class Resource:
    id: UUID
    user_id: UUID
    terms: Terms
    status: Status
    version: int = 0
    created_at: datetime | None = None
    changed_at: datetime | None = None
    # Whether session-proxy has confirmed this version.
    in_sync: bool = False
    sync_error: str = ""

    @property
    def rate_minor(self) -> int:
        """The price of a period. A slot that is not active is free."""
        return self.terms.price_minor if self.status is Status.ACTIVE else 0


def on_sale(offer: ReservedSlots) -> dict[str, Terms]:
    return {
        name: Terms(name, plan.label, offer.minor(plan.price), offer.currency, plan.time_included)
        for name, plan in sorted(offer.plans.items(), key=lambda named: named[1].price)
        if plan.on_sale
    }


def terms_of(offer: ReservedSlots, typed: str, currency: str) -> Terms:
    plans = on_sale(offer)
    terms = plans.get(typed.strip().lower())
    if terms is None:
        choice = f"must be one of {', '.join(plans)}" if plans else "can't be chosen: none is sold"
        raise UnknownPlan(f"plan {choice}.", field="plan")
    if terms.currency != currency:
        cause = f"plan is priced in {terms.currency}, and your invoices are in {currency}."
        raise UnknownPlan(cause, field="plan")
    return terms

"""What a subscription's payments cover. Every store uses this one rule, and it does no I/O.

A provider lists the periods whose money was paid and kept, a free trial included. The latest of
them decides the tier and `paid_through`. The store's status decides only whether the tier stays
for a while after that, with no refill.
"""

from collections.abc import Sequence
from datetime import datetime
from enum import Enum, auto
from itertools import pairwise
from typing import NamedTuple, TypedDict

from coinslot.billing_ledger.payments.records import EarlierTier
from coinslot.catalog import Catalog

# Of the plan changes in one paid period, the latest that count towards a prorated allowance.
MAX_CHANGES = 100


class Start(Enum):
    """How a paid period began."""

    # A first payment or a renewal. Allowances start fresh.
    RENEWAL = auto()
    # A plan change that keeps the period's end. Allowances are resized, and keep their use.
    CHANGE = auto()
    # A plan change that gives back the unused time and begins a whole new period. Allowances
    # start again, less any use that the money given back had paid for.
    RESTART = auto()


class PaidPeriod(NamedTuple):
    # Empty if the catalog lacks it.
    product: str
    starts_at: datetime
    ends_at: datetime
    start: Start = Start.RENEWAL


class Coverage(TypedDict):
    """The fields of a `PaidTier` that follow from its payments."""

    product: str
    tier: str
    renewed_at: datetime
    restarted_at: datetime | None
    earlier_tiers: tuple[EarlierTier, ...]
    paid_through: datetime


def coverage_of(catalog: Catalog, kept: Sequence[PaidPeriod]) -> Coverage:
    """`kept` has at least one period, the oldest first."""
    renewed_at, restarted_at = kept[0].starts_at, None
    earlier: list[EarlierTier] = []
    for before, period in pairwise(kept):
        if period.start is Start.RENEWAL:
            renewed_at, restarted_at, earlier = period.starts_at, None, []
        elif period.start is Start.RESTART:
            restarted_at, earlier = period.starts_at, []
        elif tier := tier_of(catalog, before.product):
            earlier.append(EarlierTier(tier, period.starts_at))
    return Coverage(
        product=kept[-1].product,
        tier=tier_of(catalog, kept[-1].product),
        renewed_at=renewed_at,
        restarted_at=restarted_at,
        earlier_tiers=tuple(earlier[-MAX_CHANGES:]),
        paid_through=kept[-1].ends_at,
    )


def tier_of(catalog: Catalog, product: str) -> str:
    return (catalog.products[product].tier or "") if product else ""

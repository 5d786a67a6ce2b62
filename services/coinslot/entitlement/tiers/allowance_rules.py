"""Which allowances a user's tier grants give. Nothing here does I/O.

An allowance belongs to the grant that earned it. So the trial has one of its own, and a
subscription renews only as much as its own tier gives.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from datetime import datetime
from typing import Any

from coinslot.api.ledger.v1 import allowances_pb2 as pb
from coinslot.catalog import UNLIMITED, Catalog, milli
from coinslot.chassis.rpc.wire import timestamp
from coinslot.entitlement.tiers.rules import (
    Entitlements,
    Reason,
    Source,
    Standing,
    TierGrant,
    resolve,
)

# The names of allowances. The ledger stores them.
TIER, TRIAL, SUBSCRIPTION, BETA = "tier", "trial", "subscription", "beta"

_UNLIMITED_MILLI = milli(UNLIMITED)


def allowances_of(catalog: Catalog, has: Entitlements, now: datetime) -> Iterator[pb.Allowance]:
    # A trial that began before trials had `paid_through` has its use in the `tier` allowance.
    trial = next((g for g in has.grants if g.source == Source.TRIAL and g.paid_through), None)
    others = resolve(catalog, [grant for grant in has.grants if grant is not trial], now)
    # A store's trial that overlaps ours has no allowance of its own, so ours goes on.
    overlapped = any(g.reason == Reason.TRIAL and g.allowance_limits == {} for g in others.grants)
    if trial and (others.tier != has.tier or overlapped):
        begun = replace(trial, renewed_at=trial.created_at)
        yield from _earned_by(catalog, begun, TRIAL, drains_first=True)
        if others.grants:
            yield from _of_tier(catalog, others)
    else:
        yield from _of_tier(catalog, others)
    if catalog.beta and Reason.BETA in has.reasons:
        amounts = {unit: milli(amount) for unit, amount in catalog.beta.allowances.items()}
        yield from _named(catalog, BETA, amounts, drains_first=True)


def _of_tier(catalog: Catalog, has: Entitlements) -> Iterator[pb.Allowance]:
    amounts, paid = _amounts(catalog, has.tier), has.subscription
    highest = [grant for grant in has.grants if grant.tier == has.tier]
    if paid and paid in highest:
        yield from _earned_by(catalog, paid, TIER)
    elif highest and all(grant.allowance_limits is not None for grant in highest):
        yield from _earned_by(catalog, highest[0], TIER)
    else:
        # A subscription below the user's tier renews its own part of that tier's amounts.
        for part in _earned_by(catalog, paid, SUBSCRIPTION) if paid else ():
            if amounts.get(part.unit) != _UNLIMITED_MILLI:
                amounts[part.unit] = amounts.get(part.unit, 0) - part.amount_milli
                yield part
        yield from _named(catalog, TIER, amounts)


def _earned_by(
    catalog: Catalog, grant: TierGrant, name: str, *, drains_first: bool = False
) -> Iterator[pb.Allowance]:
    """The allowances of a grant's own tier, which follow the grant's paid periods."""
    amounts = _amounts(catalog, grant.tier)
    if (limits := grant.allowance_limits) is not None:
        free = _amounts(catalog, catalog.default_tier)
        amounts = {u: min(a, max(limits.get(u, 0), free.get(u, 0))) for u, a in amounts.items()}
    for allowance in _named(
        catalog,
        name,
        amounts,
        drains_first=drains_first,
        subscription_id=str(grant.id),
        renewed_at=timestamp(grant.restarted_at or grant.renewed_at),
        cuts_short=grant.restarted_at is not None,
        paid_through=timestamp(grant.paid_through),
    ):
        # The ledger keeps a yearly period through renewals, so a store's trial gets its own id.
        if grant.standing == Standing.TRIALING and catalog.units[allowance.unit].period == "year":
            allowance.subscription_id += ":trial"
        if catalog.upgrade_allowance == "prorated":
            allowance.earlier_amounts.extend(_earlier_amounts(catalog, grant, allowance))
        yield allowance


def _earlier_amounts(
    catalog: Catalog, grant: TierGrant, allowance: pb.Allowance
) -> list[pb.EarlierAmount]:
    earlier = [
        pb.EarlierAmount(
            amount_milli=_amounts(catalog, tier).get(allowance.unit, 0),
            until=timestamp(until),
        )
        for tier, until in grant.earlier_tiers
        if tier in catalog.tiers
    ]
    # A share of an unlimited amount means nothing.
    unlimited = _UNLIMITED_MILLI in (allowance.amount_milli, *(e.amount_milli for e in earlier))
    return [] if unlimited else earlier


def _amounts(catalog: Catalog, tier: str) -> dict[str, int]:
    return {unit: milli(amount) for unit, amount in catalog.tiers[tier].allowances.items()}


def _named(
    catalog: Catalog, name: str, amounts_milli: Mapping[str, int], **terms: Any
) -> Iterator[pb.Allowance]:
    for unit, amount_milli in amounts_milli.items():
        if amount_milli > 0:
            period: Any = f"PERIOD_{catalog.units[unit].period.upper()}"
            yield pb.Allowance(
                name=name, unit=unit, amount_milli=amount_milli, period=period, **terms
            )

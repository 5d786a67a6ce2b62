"""From a user's tier grants to what the user may do. Nothing here does I/O."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from datetime import datetime
from enum import StrEnum
from uuid import UUID

from coinslot.catalog import Catalog, Tier


class Reason(StrEnum):
    SUBSCRIPTION = "subscription"
    PURCHASE = "purchase"
    ENTERPRISE_CONTRACT = "enterprise_contract"
    TRIAL = "trial"
    BETA = "beta"
    ADMIN = "admin"


class Source(StrEnum):
    """Where a tier grant came from. The source decides who may change the grant."""

    SUBSCRIPTION = "subscription"
    PURCHASE = "purchase"
    TRIAL = "trial"
    BETA = "beta"
    ADMIN = "admin"
    PLAN_REQUEST = "plan_request"
    IMPORT = "import"


class Standing(StrEnum):
    ACTIVE = "active"
    TRIALING = "trialing"
    PAST_DUE = "past_due"
    ENDED = "ended"


_PAID = {Reason.SUBSCRIPTION, Reason.PURCHASE, Reason.ENTERPRISE_CONTRACT}


@dataclass(frozen=True, slots=True)
class TierGrant:
    # Empty for a beta grant, whose tier is the catalog's.
    tier: str
    reason: str
    standing: str = Standing.ACTIVE
    expires_at: datetime | None = None
    # The rest play no part in resolution.
    id: UUID | None = None
    source: str = ""
    created_at: datetime | None = None
    provider: str = ""
    product: str = ""
    renewed_at: datetime | None = None
    period_end: datetime | None = None
    cancel_at_period_end: bool = False
    # `PaidTierChanged` explains these. They decide the grant's allowances.
    paid_through: datetime | None = None
    restarted_at: datetime | None = None
    earlier_tiers: tuple[tuple[str, datetime], ...] = ()
    allowance_limits: Mapping[str, int] | None = None

    def standing_at(self, now: datetime) -> str:
        """A grant ends at `expires_at`, but stays past due until the store says more."""
        lapsed = self.expires_at and self.expires_at <= now and self.standing != Standing.PAST_DUE
        return Standing.ENDED if lapsed else self.standing

    def in_force(self, now: datetime) -> bool:
        return self.standing_at(now) in (Standing.ACTIVE, Standing.TRIALING)


@dataclass(frozen=True, slots=True)
class Entitlements:
    tier: str
    terms: Tier
    # The grants in force, the highest first.
    grants: list[TierGrant]
    reasons: set[str]

    @property
    def paid(self) -> bool:
        return not _PAID.isdisjoint(self.reasons)

    @property
    def priority(self) -> int:
        return self.terms.priority if self.paid else 0

    @property
    def watermark_free(self) -> bool:
        return (self.paid and self.terms.watermark_free) or Reason.BETA in self.reasons

    @property
    def lapses_at(self) -> datetime | None:
        """When the next of the grants ends."""
        return min((grant.expires_at for grant in self.grants if grant.expires_at), default=None)

    @property
    def subscription(self) -> TierGrant | None:
        """The highest subscription. Allowances follow its periods, and no other's."""
        return next((grant for grant in self.grants if grant.source == Source.SUBSCRIPTION), None)


def resolve(catalog: Catalog, grants: Iterable[TierGrant], now: datetime) -> Entitlements:
    """`grants` are the oldest first. A tier that the catalog lacks gives nothing."""
    tiers, beta_tier = catalog.tiers, catalog.beta.tier if catalog.beta else ""
    named = (replace(g, tier=beta_tier) if g.reason == Reason.BETA else g for g in grants)
    in_force = [grant for grant in named if grant.tier in tiers and grant.in_force(now)]
    in_force.sort(key=lambda grant: -tiers[grant.tier].rank)
    tier = catalog.default_tier
    if in_force and tiers[in_force[0].tier].rank > tiers[tier].rank:
        tier = in_force[0].tier
    return Entitlements(tier, tiers[tier], in_force, {grant.reason for grant in in_force})


def subscription_to_show(
    entitlements: Entitlements, grants: Iterable[TierGrant]
) -> TierGrant | None:
    """The subscription in force, else one that is past due, else the latest."""
    theirs = [grant for grant in grants if grant.source == Source.SUBSCRIPTION]
    theirs.sort(key=lambda grant: grant.standing == Standing.PAST_DUE)
    return entitlements.subscription or next(reversed(theirs), None)

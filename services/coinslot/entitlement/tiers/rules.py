"""From a user's tier grants to what the user may do. Nothing here does I/O."""

from collections.abc import Iterable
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
    """What made a grant, and so what may change it."""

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
    # A beta grant has none of its own: it follows the catalog.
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

    def standing_at(self, now: datetime) -> str:
        """Time ends what is in force. A late payment stays late until the store says more."""
        lapsed = self.expires_at and self.expires_at <= now and self.standing != Standing.PAST_DUE
        return Standing.ENDED if lapsed else self.standing

    def in_force(self, now: datetime) -> bool:
        return self.standing_at(now) in (Standing.ACTIVE, Standing.TRIALING)


@dataclass(frozen=True, slots=True)
class Entitlements:
    tier: str
    terms: Tier
    # Those in force, the highest first.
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
        """When time alone next changes them."""
        return min((grant.expires_at for grant in self.grants if grant.expires_at), default=None)

    @property
    def subscription(self) -> TierGrant | None:
        """The one whose periods the allowances follow. With two, they still renew only once."""
        return next((grant for grant in self.grants if grant.source == Source.SUBSCRIPTION), None)


def resolve(catalog: Catalog, grants: Iterable[TierGrant], now: datetime) -> Entitlements:
    """`grants` are the oldest first. One for a tier that the catalog lacks gives nothing."""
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
    """The one in force, or else one that is past due, or else the latest."""
    theirs = [grant for grant in grants if grant.source == Source.SUBSCRIPTION]
    theirs.sort(key=lambda grant: grant.standing == Standing.PAST_DUE)
    return entitlements.subscription or next(reversed(theirs), None)

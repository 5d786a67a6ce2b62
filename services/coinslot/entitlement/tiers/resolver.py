"""Answers what a user may do now, in one statement."""

from dataclasses import dataclass
from uuid import UUID

from coinslot.catalog import Catalog
from coinslot.chassis.clock import Clock
from coinslot.chassis.db.database import Database
from coinslot.entitlement.flags.cache import FlagCache, UserFlags
from coinslot.entitlement.tiers.rules import Entitlements, TierGrant, resolve

# A row with no reason is an allow-list that the user is on.
_GRANTS_AND_ALLOW_LISTS = """
    SELECT tier, reason, standing, expires_at FROM tier_grants WHERE user_id = $1
    UNION ALL SELECT flag, NULL, NULL, NULL FROM flag_users WHERE user_id = $1
"""


@dataclass(frozen=True)
class Resolver:
    database: Database
    flag_cache: FlagCache
    catalog: Catalog
    clock: Clock

    async def resolve(self, user_id: UUID) -> tuple[Entitlements, UserFlags]:
        rows, now = await self.database.fetch(_GRANTS_AND_ALLOW_LISTS, user_id), self.clock.now()
        entitlements = resolve(self.catalog, [TierGrant(*row) for row in rows if row[1]], now)
        return entitlements, self.flag_cache.read(
            user_id, {row[0] for row in rows if not row[1]}, now
        )

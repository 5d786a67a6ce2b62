"""Answers what users may do now. Questions that arrive together share one statement."""

from collections import defaultdict
from dataclasses import dataclass
from uuid import UUID

from coinslot.catalog import Catalog
from coinslot.chassis.clock import Clock
from coinslot.chassis.db.database import Database
from coinslot.chassis.work.batcher import Batcher
from coinslot.entitlement.flags.cache import FlagCache, UserFlags
from coinslot.entitlement.tiers.allowances import catalog_digest
from coinslot.entitlement.tiers.rules import Entitlements, TierGrant, resolve

# A row for each tier grant of a member, or one row with no grant.
_TERMS = """
    SELECT user_id,
           NOT deleted AND (due_at <= $2 OR catalog <> $3) IS NOT TRUE,
           guest IS TRUE, deleted,
           ARRAY(SELECT flag FROM flag_users WHERE user_id = members.user_id),
           tier_grants.tier, reason, standing, expires_at
    FROM members LEFT JOIN tier_grants USING (user_id)
    WHERE user_id = ANY($1)
"""


@dataclass(frozen=True, slots=True)
class Terms:
    entitlements: Entitlements
    flags: UserFlags
    # Whether this service has heard of the user. An unknown user has the default tier.
    member: bool
    # Whether the ledger has the user's current allowances. It is false for a deleted user.
    synced: bool
    guest: bool = False
    deleted: bool = False


class Resolver:
    def __init__(
        self, database: Database, flag_cache: FlagCache, catalog: Catalog, clock: Clock
    ) -> None:
        self._database = database
        self._flag_cache = flag_cache
        self.catalog = catalog
        self._catalog_digest = catalog_digest(catalog)
        self._clock = clock
        self.reads = Batcher("terms.reads", self.terms_of_all)

    async def terms_of(self, user_id: UUID) -> Terms:
        return await self.reads.do(user_id)

    async def terms_of_all(self, user_ids: list[UUID]) -> list[Terms]:
        now = self._clock.now()
        synced, allow_lists, grants = {}, {}, defaultdict(list)
        states = {}
        rows = await self._database.fetch(_TERMS, user_ids, now, self._catalog_digest)
        for user_id, is_synced, guest, deleted, flags, tier, reason, *rest in rows:
            synced[user_id], allow_lists[user_id] = is_synced, flags
            states[user_id] = {"guest": guest, "deleted": deleted}
            if reason:
                grants[user_id].append(TierGrant(tier, reason, *rest))
        return [
            Terms(
                resolve(self.catalog, grants[user_id], now),
                self._flag_cache.read(user_id, allow_lists.get(user_id, ()), now),
                member=user_id in synced,
                synced=synced.get(user_id, False),
                **states.get(user_id, {}),
            )
            for user_id in user_ids
        ]

"""Keeps the ledger's allowances in step with users' tiers.

A member becomes due for a sync when one of their grants changes or ends, and stays due until the
ledger has accepted their current version. So no crash, outage or race loses a change, and any
number of replicas may send the same version.
"""

import hashlib
from collections.abc import Collection, Iterator, Mapping
from datetime import datetime
from typing import Any
from uuid import UUID

import sqlalchemy as sa
from google.protobuf.message import Message
from google.protobuf.struct_pb2 import Struct

from coinslot.api.entitlement.v1.events_pb2 import TierChanged
from coinslot.api.ledger.v1 import allowances_pb2 as pb
from coinslot.api.ledger.v1.allowances_pb2_grpc import AllowanceServiceStub
from coinslot.api.notifier.v1.events_pb2 import NoticeIssued
from coinslot.catalog import Catalog
from coinslot.chassis.clock import Clock
from coinslot.chassis.db.database import Database, Transaction
from coinslot.chassis.events.outbox import Outbox
from coinslot.chassis.work.background import logging_failure
from coinslot.chassis.work.wakeup import Wakeup
from coinslot.entitlement.errors import NoSuchUser
from coinslot.entitlement.members import store as members
from coinslot.entitlement.members.persons import Benefit
from coinslot.entitlement.tiers import store
from coinslot.entitlement.tiers.allowance_rules import allowances_of
from coinslot.entitlement.tiers.rules import resolve

# Small enough that a balance read never waits long behind a batch.
_BATCH = 200
_POLL_SECONDS = 1
_CATALOG_POLL_SECONDS = 300
_SYNC_NOW_SECONDS = 5

_DUE = "SELECT user_id FROM members WHERE due_at <= $1 ORDER BY due_at LIMIT $2"
# Not `<>`, which the index can't answer.
_OUTDATED = (
    "SELECT user_id FROM members WHERE (catalog < $1 OR catalog > $1) AND NOT deleted LIMIT $2"
)
_STATE = "SELECT deleted, due_at <= $2 OR catalog <> $3 AS due FROM members WHERE user_id = $1"
# Bump the version only when the allowances change, so that replicas don't overwrite each other.
_DECLARE = sa.text("""
    UPDATE members m SET declared = new.declared, tier = new.tier,
        version = CASE m.declared WHEN new.declared THEN version ELSE nextval('member_versions') END
    FROM unnest(CAST(:user_ids AS uuid[]), CAST(:declared AS bytea[]), CAST(:tiers AS text[]))
        AS new (user_id, declared, tier)
    WHERE m.user_id = new.user_id
    RETURNING m.user_id, version
""")
_CONFIRM = sa.text("""
    UPDATE members m SET due_at = sent.due_at, catalog = :catalog
    FROM unnest(CAST(:user_ids AS uuid[]), CAST(:versions AS bigint[]), CAST(:due AS timestamptz[]))
        AS sent (user_id, version, due_at)
    WHERE (m.user_id, m.version) = (sent.user_id, sent.version)
""")


def catalog_digest(catalog: Catalog) -> bytes:
    """Covers only what decides allowances, because a new digest syncs every member again."""
    terms: dict[str, Any] = {
        "default_tier": True,
        "units": {"__all__": {"period"}},
        "tiers": {"__all__": {"rank", "allowances"}},
        "beta": True,
        "upgrade_allowance": True,
    }
    return hashlib.sha256(catalog.model_dump_json(include=terms).encode()).digest()[:8]


class Allowances:
    def __init__(
        self,
        database: Database,
        ledger: AllowanceServiceStub,
        outbox: Outbox,
        catalog: Catalog,
        clock: Clock,
    ) -> None:
        self._database = database
        self._ledger = ledger
        self._outbox = outbox
        self._catalog = catalog
        self._clock = clock
        self._catalog_digest = catalog_digest(catalog)
        self.work = Wakeup(clock)

    async def require_current(self, user_id: UUID) -> None:
        """Return once the ledger has the user's allowances. A new user gets the default tier."""
        rows = await self._database.fetch(_STATE, user_id, self._clock.now(), self._catalog_digest)
        if not rows:
            async with self._database.transaction() as tx:
                await members.ensure_exists(tx, user_id)
        elif rows[0]["deleted"]:
            raise NoSuchUser(user_id)
        if not rows or rows[0]["due"]:
            await self._sync([user_id])

    async def sync_now(self, user_id: UUID) -> None:
        """Sync a change before the user's next request. If this fails, `sync_due` does it."""
        with logging_failure("sync_allowances"):
            await self._sync([user_id], timeout=_SYNC_NOW_SECONDS)

    async def sync_due(self) -> None:
        if not await self._sync_batch(_DUE, self._clock.now()):
            await self.work.wait(_POLL_SECONDS)

    async def sync_catalog(self) -> None:
        """Sync the members whose allowances came from another catalog.

        It keeps polling, because during a rollout an old replica may still sync with the old one.
        """
        if not await self._sync_batch(_OUTDATED, self._catalog_digest):
            await self._clock.sleep(_CATALOG_POLL_SECONDS)

    async def _sync_batch(self, query: str, argument: object) -> bool:
        """Whether anyone was due. A user with a locked row stays due, and delays nobody else."""
        rows = await self._database.fetch(query, argument, _BATCH)
        if rows and not await self._sync([row["user_id"] for row in rows], skip_locked=True):
            await self.work.wait(_POLL_SECONDS)
        return bool(rows)

    async def _sync(
        self, user_ids: Collection[UUID], *, skip_locked: bool = False, **options: Any
    ) -> bool:
        """Whether anyone was synced."""
        async with self._database.transaction() as tx:
            locked = await members.lock_all(tx, user_ids, skip_locked=skip_locked)
            declarations = await self._declare(tx, locked)
        users = [user for user, _ in declarations.values()]
        request = pb.SetAllowancesRequest(users=users, skip_locked=skip_locked)
        for skipped in (await self._ledger.SetAllowances(request, **options)).skipped_user_ids:
            del declarations[UUID(skipped)]
        async with self._database.transaction() as tx:
            locked = await members.lock_all(tx, declarations, skip_locked=skip_locked)
            sent = {
                "user_ids": list(locked),
                "versions": [declarations[user_id][0].version for user_id in locked],
                "due": [declarations[user_id][1] for user_id in locked],
                "catalog": self._catalog_digest,
            }
            await tx.execute(_CONFIRM, sent)
        return bool(locked)

    async def _declare(
        self, tx: Transaction, locked: Mapping[UUID, members.Member]
    ) -> dict[UUID, tuple[pb.UserAllowances, datetime | None]]:
        """What to tell the ledger of each user, and until when it will be true."""
        grants, now = await store.grants_of(tx, locked), self._clock.now()
        resolved = {user_id: resolve(self._catalog, grants[user_id], now) for user_id in locked}
        users = {
            user_id: pb.UserAllowances(
                user_id=str(user_id),
                # Guests cost nothing to make, so the default tier gives them no allowance.
                allowances=()
                if locked[user_id].guest and not entitlements.grants
                else allowances_of(self._catalog, entitlements, now),
                person_keys=locked[user_id].person_keys,
                had_trial=Benefit.TRIAL in locked[user_id].benefits,
            )
            for user_id, entitlements in resolved.items()
        }
        new = {
            "user_ids": list(locked),
            "declared": [hashlib.sha256(u.SerializeToString()).digest() for u in users.values()],
            "tiers": [entitlements.tier for entitlements in resolved.values()],
        }
        for user_id, version in await tx.execute(_DECLARE, new):
            users[user_id].version = version
        events = (
            event
            for user_id, member in locked.items()
            if member.tier not in (None, resolved[user_id].tier)
            for event in _tier_events(user_id, member.tier, resolved[user_id].tier)
        )
        await self._outbox.publish(tx, *events)
        return {user_id: (user, resolved[user_id].lapses_at) for user_id, user in users.items()}


def _tier_events(user_id: UUID, previous: str, tier: str) -> Iterator[Message]:
    yield TierChanged(user_id=str(user_id), tier=tier, previous_tier=previous)
    data = Struct()
    data.update({"tier": tier, "previous_tier": previous})
    yield NoticeIssued(user_id=str(user_id), type="tier.changed", data=data)

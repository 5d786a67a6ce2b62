"""What an administrator does with the beta."""

import json
from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass
from datetime import datetime, timedelta
from uuid import UUID

import sqlalchemy as sa

from coinslot.api.ledger.v1.allowances_pb2 import AllowanceUsage, GetUsageRequest
from coinslot.api.ledger.v1.allowances_pb2_grpc import AllowanceServiceStub
from coinslot.api.notifier.v1.events_pb2 import MailRequested
from coinslot.catalog import Catalog
from coinslot.chassis.clock import Clock
from coinslot.chassis.db.database import Database, Transaction
from coinslot.chassis.db.paging import Page
from coinslot.chassis.events.outbox import Outbox
from coinslot.chassis.security import emails
from coinslot.chassis.security.sealing import Sealer
from coinslot.entitlement.beta import invitations
from coinslot.entitlement.errors import NoSuchUser, NotOffered
from coinslot.entitlement.members import store as members_store
from coinslot.entitlement.tables import members, tier_grants
from coinslot.entitlement.tiers import store
from coinslot.entitlement.tiers.allowance_rules import BETA
from coinslot.entitlement.tiers.allowances import Allowances
from coinslot.entitlement.tiers.rules import Reason, Source, TierGrant


@dataclass(frozen=True, slots=True)
class Tester:
    user_id: UUID
    email: str | None
    granted_at: datetime
    expires_at: datetime | None


@dataclass(frozen=True)
class BetaProgramme:
    database: Database
    ledger: AllowanceServiceStub
    allowances: Allowances
    outbox: Outbox
    sealer: Sealer
    catalog: Catalog
    clock: Clock

    async def grant(self, user_id: UUID, expires_at: datetime | None) -> bool:
        """Whether the user is new to the beta."""
        known, already = await self._add_testers([user_id], expires_at)
        if not known:
            raise NoSuchUser(user_id)
        await self.allowances.sync_now(user_id)
        return not already

    async def grant_all(
        self, user_ids: Collection[UUID], expires_at: datetime | None
    ) -> tuple[Collection[UUID], int]:
        """The ids that belong to users, and how many of those users already were testers."""
        result = await self._add_testers(user_ids, expires_at)
        self.allowances.work.wake()
        return result

    async def revoke(self, user_id: UUID) -> TierGrant | None:
        async with self.database.transaction() as tx:
            member = await members_store.lock(tx, user_id)
            await invitations.forget(tx, member.canonical_email)
            taken = await store.take(tx, user_id, source=Source.BETA)
        await self.allowances.sync_now(user_id)
        return next(iter(taken), None)

    async def invite(self, email: str) -> UUID | datetime:
        """The id of the address's owner, who joins at once; or else the invitation's expiry."""
        self._require_offered()
        canonical, expires_at = emails.canonical(email), self.clock.now() + invitations.LIFE
        async with self.database.transaction() as tx:
            user_id: UUID | None = await tx.scalar(
                sa.select(members.c.user_id)
                .filter_by(canonical_email=canonical)
                .order_by(members.c.email_proved_at.desc())
            )
            if user_id is None:
                await self._mail(tx, email, await invitations.issue(tx, canonical, expires_at))
                return expires_at
        await self.grant(user_id, None)
        return user_id

    async def testers(self, page: Page) -> tuple[list[Tester], str]:
        grant = tier_grants.c
        granted_at = grant.created_at.label("granted_at")
        query = (
            sa.select(grant.user_id, members.c.email, granted_at, grant.expires_at)
            .join_from(tier_grants, members, members.c.user_id == grant.user_id)
            .where(self._is_tester())
        )
        async with self.database.transaction() as tx:
            return await page.fetch(tx, Tester, query, grant.position)

    async def forget_old_invitations(self) -> None:
        async with self.database.transaction() as tx:
            await invitations.forget_old(tx, self.clock.now())

    async def _add_testers(
        self, user_ids: Collection[UUID], expires_at: datetime | None
    ) -> tuple[Collection[UUID], int]:
        self._require_offered()
        async with self.database.transaction() as tx:
            known = await members_store.lock_all(tx, user_ids)
            theirs = members_store.among(tier_grants.c.user_id, known)
            already = await tx.execute(sa.select(sa.func.count()).where(self._is_tester(), theirs))
            await store.give(tx, self.clock.now(), known, Source.BETA, Reason.BETA, "", expires_at)
        return known, already.scalar_one()

    async def _mail(self, tx: Transaction, email: str, secret: str) -> None:
        sealed = self.sealer.seal(json.dumps({"invite": secret}).encode())
        mail = MailRequested(to=email, template="beta_invite", sealed_values=sealed)
        mail.values.update({"hours": invitations.LIFE // timedelta(hours=1)})
        await self.outbox.publish(tx, mail)

    async def usage(self, user_ids: list[str]) -> dict[str, dict[str, AllowanceUsage]]:
        """How much of their beta allowances testers have used, by user and unit."""
        found = defaultdict[str, dict[str, AllowanceUsage]](dict)
        if user_ids and self.catalog.beta and (units := list(self.catalog.beta.allowances)):
            reply = await self.ledger.GetUsage(GetUsageRequest(user_ids=user_ids, units=units))
            for account in reply.accounts:
                for allowance in account.allowances:
                    if allowance.name == BETA:
                        found[account.user_id][account.balance.unit] = allowance
        return found

    def _is_tester(self) -> sa.ColumnElement[bool]:
        # A literal, because a prepared plan can't match a parameter to the partial index.
        beta, end = tier_grants.c.source == sa.literal_column("'beta'"), tier_grants.c.expires_at
        return beta & (end.is_(None) | (end > self.clock.now()))

    def _require_offered(self) -> None:
        if self.catalog.beta is None:
            raise NotOffered("beta")

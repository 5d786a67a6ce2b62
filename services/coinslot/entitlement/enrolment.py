"""Enrols a new user, and erases a deleted one. Events may be repeated, and come in any order."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime
from decimal import Decimal
from uuid import UUID

from coinslot.api.auth.v1.events_pb2 import ImportClaimed, UserIdentified
from coinslot.api.ledger.v1 import ledger_pb2
from coinslot.api.ledger.v1.ledger_pb2_grpc import LedgerServiceStub
from coinslot.catalog import Catalog, milli
from coinslot.chassis.clock import Clock
from coinslot.chassis.db.database import Database, Transaction
from coinslot.chassis.errors import Error
from coinslot.chassis.events import dead_letters
from coinslot.chassis.rpc.wire import moment
from coinslot.chassis.security import emails
from coinslot.entitlement import tables
from coinslot.entitlement.beta import invitations
from coinslot.entitlement.members import persons, store
from coinslot.entitlement.tiers import store as tiers
from coinslot.entitlement.tiers.allowances import Allowances
from coinslot.entitlement.tiers.rules import Reason, Source


@dataclass(frozen=True)
class Enrolment:
    database: Database
    ledger: LedgerServiceStub
    allowances: Allowances
    catalog: Catalog
    clock: Clock

    async def enrol(self, user: UserIdentified) -> None:
        user_id, now = UUID(user.user_id), self.clock.now()
        occurred_at = moment(user, "occurred_at") or now
        async with self.database.transaction() as tx:
            await store.ensure_exists(tx, user_id)
            member = (await store.lock_all(tx, [user_id])).get(user_id)
            if member is None:
                return
            await store.set_guest(tx, member, guest=user.guest)
            changes: dict[str, object] = {}
            new_keys = set(user.person_keys) - set(member.person_keys)
            if new_keys and await persons.add_keys(tx, member, new_keys) and not user.imports:
                changes["welcome_owed"] = True
            if user.proved_email and occurred_at >= (member.email_proved_at or occurred_at):
                changes["email"] = user.proved_email
                changes["canonical_email"] = emails.canonical(user.proved_email)
                changes["email_proved_at"] = occurred_at
            if await invitations.was_open(tx, user.beta_invite_digest, occurred_at):
                changes["invite_digest"] = user.beta_invite_digest
            if changes:
                await store.update(tx, user_id, **changes)
                member = await store.lock(tx, user_id)
                await invitations.redeem(tx, member, now)
        if member.welcome_owed:
            await self._welcome(user_id)
        if user.guest_credit:
            await self._grant_each(user_id, self.catalog.guest_credit, "guest")
        for claimed in user.imports:
            await self.receive_import(claimed)
        await self.allowances.require_current(user_id)

    async def receive_import(self, claimed: ImportClaimed) -> None:
        """Give an imported user their balance and their tier."""
        user_id, import_id = UUID(claimed.user_id), UUID(claimed.import_id)
        async with self.database.transaction() as tx:
            await store.ensure_exists(tx, user_id)
            member = (await store.lock_all(tx, [user_id])).get(user_id)
        if member is None or import_id in member.imports:
            return
        for unit, amount_milli in claimed.credits_milli.items():
            await self._grant(user_id, unit, amount_milli, "import", f"import:{import_id}:{unit}")
        # The sign-in and the event may both get this far, and only one of them gives the tier.
        async with self.database.transaction() as tx:
            member = (await store.lock_all(tx, [user_id])).get(user_id)
            if member is None or import_id in member.imports:
                return
            await store.update(tx, user_id, imports=[*member.imports, import_id])
            if claimed.tier:
                await self._give_tier(tx, user_id, claimed.tier, moment(claimed, "tier_ends_at"))
        await self.allowances.sync_now(user_id)

    async def _give_tier(
        self, tx: Transaction, user_id: UUID, tier: str, ends_at: datetime | None
    ) -> None:
        """A person who had two accounts keeps the longer of two like grants."""
        for had in await tiers.take(tx, user_id, source=Source.IMPORT, tier=tier):
            ends_at = max(ends_at, had.expires_at) if ends_at and had.expires_at else None
        now = self.clock.now()
        await tiers.give(tx, now, [user_id], Source.IMPORT, Reason.PURCHASE, tier, ends_at)

    async def erase(self, user_id: UUID) -> None:
        async with self.database.transaction() as tx:
            await dead_letters.erase(tx, UserIdentified, lambda e: e.user_id == str(user_id))
            await store.ensure_exists(tx, user_id)
            member = (await store.lock_all(tx, [user_id])).get(user_id)
            if member is None:
                return
            await invitations.forget(tx, member.canonical_email)
            for table in (tables.tier_grants, tables.plan_requests, tables.flag_users):
                await tx.execute(table.delete().where(table.c.user_id == user_id))
            await store.erase(tx, user_id)

    async def _welcome(self, user_id: UUID) -> None:
        await self._grant_each(user_id, self.catalog.welcome_credit, "welcome")
        # This comes last, so that a crash on the way leads to a repeat and not to a loss.
        async with self.database.transaction() as tx:
            await store.update(tx, user_id, welcome_owed=False)

    async def _grant_each(self, user_id: UUID, amounts: Mapping[str, Decimal], reason: str) -> None:
        for unit, amount in amounts.items():
            if amount:
                await self._grant(user_id, unit, milli(amount), reason, f"{reason}:{unit}")

    async def _grant(
        self, user_id: UUID, unit: str, amount_milli: int, reason: str, key: str
    ) -> None:
        grant = ledger_pb2.GrantCreditRequest(
            user_id=str(user_id),
            unit=unit,
            amount_milli=amount_milli,
            kind=ledger_pb2.GRANT_KIND_PERMANENT,
            reason=reason,
            idempotency_key=key,
        )
        try:
            await self.ledger.GrantCredit(grant)
        except Error as error:
            # The credit was already granted, when the catalog had another amount.
            if error.code != "IDEMPOTENCY_KEY_REUSED":
                raise

"""Tiers that come from a store, from the trial, or from an administrator."""

import logging
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from uuid import UUID

from coinslot.api.payments.v1 import events_pb2 as payments
from coinslot.catalog import Catalog, Trial
from coinslot.chassis.clock import Clock
from coinslot.chassis.db.database import Database, Transaction
from coinslot.chassis.errors import NotFound
from coinslot.chassis.rpc.wire import moment
from coinslot.entitlement import errors
from coinslot.entitlement.members import persons
from coinslot.entitlement.members import store as members
from coinslot.entitlement.members.persons import Benefit
from coinslot.entitlement.tiers import store
from coinslot.entitlement.tiers.allowances import Allowances
from coinslot.entitlement.tiers.rules import (
    Reason,
    Source,
    Standing,
    TierGrant,
    resolve,
)

log = logging.getLogger(__name__)

_STANDINGS = {payments.Standing.Value(f"STANDING_{each.name}"): each for each in Standing}


@dataclass(frozen=True)
class Granting:
    database: Database
    allowances: Allowances
    catalog: Catalog
    clock: Clock

    async def apply_paid_tier(self, event: payments.PaidTierChanged) -> None:
        user_id, grant = UUID(event.user_id), _bought(event, self.clock.now())
        if grant.tier not in self.catalog.tiers:
            log.warning("a paid tier is not in the catalog", extra={"tier": grant.tier})
        async with self.database.transaction() as tx:
            await members.ensure_exists(tx, user_id)
            for member in (await members.lock_all(tx, [user_id])).values():
                had = (await store.grants_of(tx, [user_id]))[user_id]
                if _is_second_trial(grant, had):
                    grant = replace(grant, allowance_limits={})
                await store.mirror(tx, user_id, grant, event.version)
                if grant.reason == Reason.TRIAL:
                    await persons.claim(tx, member, Benefit.TRIAL)
        await self.allowances.sync_now(user_id)

    async def start_trial(self, user_id: UUID) -> TierGrant:
        now = self.clock.now()
        async with self.database.transaction() as tx:
            await members.ensure_exists(tx, user_id)
            member = await members.lock(tx, user_id)
            trial = await self.trial_for(tx, member)
            if not await persons.claim(tx, member, Benefit.TRIAL):
                raise errors.TrialUsed
            ends_at = now + timedelta(days=trial.days)
            [grant] = await store.give(
                tx, now, [user_id], Source.TRIAL, Reason.TRIAL, trial.tier, ends_at
            )
        await self.allowances.sync_now(user_id)
        return grant

    async def trial_for(self, tx: Transaction, member: members.Member) -> Trial:
        """The trial that a member could start now, or else the error that says why not."""
        trial = self.catalog.trial
        if trial is None:
            raise errors.NotOffered("trial")
        if not member.person_keys:
            raise errors.IdentityNotProved
        if await persons.has_had(tx, member, Benefit.TRIAL):
            raise errors.TrialUsed
        grants = await store.grants_of(tx, [member.user_id])
        has = resolve(self.catalog, grants[member.user_id], self.clock.now())
        if has.terms.rank >= self.catalog.tiers[trial.tier].rank:
            raise errors.AlreadyOnTier(has.tier)
        return trial

    async def grant(
        self, user_id: UUID, tier: str, reason: Reason, expires_at: datetime | None
    ) -> tuple[TierGrant | None, TierGrant]:
        """Give a tier. Returns the same grant as it was before, if any, and as it is now."""
        async with self.database.transaction() as tx:
            await members.lock(tx, user_id)
            had = (await store.grants_of(tx, [user_id]))[user_id]
            [grant] = await store.give(
                tx, self.clock.now(), [user_id], Source.ADMIN, reason, tier, expires_at
            )
        await self.allowances.sync_now(user_id)
        return next((old for old in had if old.id == grant.id), None), grant

    async def revoke(self, user_id: UUID, grant_id: UUID) -> TierGrant:
        async with self.database.transaction() as tx:
            await members.lock(tx, user_id)
            taken = await store.take(tx, user_id, id=grant_id)
            if not taken:
                raise NotFound("grant_id is not one of this user's grants.", field="grant_id")
            if taken[0].source in (Source.SUBSCRIPTION, Source.PURCHASE):
                raise errors.PaidAtStore
        await self.allowances.sync_now(user_id)
        return taken[0]


def _is_second_trial(grant: TierGrant, had: list[TierGrant]) -> bool:
    """Whether a Stripe trial began during ours, from a checkout that was opened before ours.

    Stripe's page promised free days, so they stand, but they bring no second allowance.
    """
    if not (grant.provider == "stripe" and grant.reason == Reason.TRIAL and grant.renewed_at):
        return False
    return any(own.source == Source.TRIAL and own.in_force(grant.renewed_at) for own in had)


def _bought(event: payments.PaidTierChanged, now: datetime) -> TierGrant:
    source = Source.SUBSCRIPTION if event.subscription else Source.PURCHASE
    standing, limited = _STANDINGS[event.standing], event.HasField("allowance_limits")
    return TierGrant(
        tier=event.tier,
        reason=Reason.TRIAL if standing is Standing.TRIALING else Reason(source),
        standing=standing,
        expires_at=moment(event, "lapses_at"),
        id=UUID(event.id),
        source=source,
        created_at=now,
        provider=event.provider,
        product=event.product,
        renewed_at=moment(event, "renewed_at"),
        period_end=moment(event, "period_end"),
        cancel_at_period_end=event.cancel_at_period_end,
        paid_through=moment(event, "paid_through"),
        restarted_at=moment(event, "restarted_at"),
        earlier_tiers=tuple((one.tier, one.until.ToDatetime(UTC)) for one in event.earlier_tiers),
        allowance_limits=dict(event.allowance_limits.amounts_milli) if limited else None,
    )

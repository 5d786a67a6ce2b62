"""Subscriptions and bought tiers. Each change publishes the tier's whole state."""

from dataclasses import asdict, dataclass, replace
from datetime import datetime
from uuid import UUID, uuid4

from sqlalchemy.dialects.postgresql import insert

from coinslot.api.payments.v1 import events_pb2
from coinslot.billing_ledger import deleted_users
from coinslot.billing_ledger.ledger import allowances, guests
from coinslot.billing_ledger.payments import notices, trials
from coinslot.billing_ledger.payments.records import PaidTier, Provider, Standing
from coinslot.billing_ledger.payments.tables import paid_tiers
from coinslot.chassis.db.database import Transaction
from coinslot.chassis.db.records import fetch_all
from coinslot.chassis.events.outbox import Outbox
from coinslot.chassis.rpc.wire import timestamp

MAX_LISTED = 100


@dataclass(frozen=True)
class PaidTiers:
    outbox: Outbox

    async def record(self, tx: Transaction, report: PaidTier) -> None:
        """The caller holds the lock of the subscription or the purchase."""
        report = replace(report, user_id=await guests.current_id(tx, report.user_id))
        was = await self.find(tx, report.provider, report.key, report.user_id)
        updated = was.updated_by(report) if was else report
        if updated == was or not updated.product:
            return
        await self._save(tx, updated)
        if updated.standing is Standing.TRIALING and (ends_at := updated.period_end):
            await trials.record(tx, updated.user_id, updated.provider, updated.renewed_at, ends_at)

    async def move(
        self,
        tx: Transaction,
        now: datetime,
        tier: PaidTier,
        heir_id: UUID,
        *,
        inherit_use: bool = True,
    ) -> None:
        """Give a deleted account's or a guest's tier to the same person's new account.

        What was used of its allowances still counts, so deleting an account refills nothing.
        """
        await tx.execute(paid_tiers.delete().filter_by(id=tier.id))
        ended = replace(tier, standing=Standing.ENDED, version=tier.version + 1)
        await deleted_users.publish_unless_deleted(tx, self.outbox, tier.user_id, _event(ended))
        moved = await self._for_heir(tx, tier, heir_id)
        if inherit_use:
            await allowances.inherit(tx, now, tier.user_id, heir_id, str(moved.id))
        await self._save(tx, moved)

    async def transfer(self, tx: Transaction, now: datetime, tier: PaidTier, heir_id: UUID) -> None:
        """Like `move`, from an account that may be in use, which keeps the tier as an ended one."""
        moved = await self._for_heir(tx, tier, heir_id)
        handover = (tx, now, tier.user_id, heir_id, str(moved.id))
        if tier.standing_at(now).gives_tier:
            # Or passing a tier through an account that has a higher one would wipe out its use.
            if await allowances.follow_another(tx, now, tier.user_id, tier.id):
                await allowances.inherit_as_spent(*handover, tier.restarted_at or tier.renewed_at)
            else:
                await allowances.inherit(*handover)
        # A single purchase's key must name one tier, so that a refund finds the one that runs.
        key = tier.key if tier.subscription else f"{tier.key}:transferred:{tier.id}"
        await self._save(tx, tier.updated_by(replace(tier, key=key, standing=Standing.ENDED)))
        await self._save(tx, moved)

    async def _for_heir(self, tx: Transaction, tier: PaidTier, heir_id: UUID) -> PaidTier:
        own = await self.find(tx, tier.provider, tier.key, heir_id)
        moved = replace(tier, user_id=heir_id, id=uuid4())
        return own.updated_by(moved) if own else moved

    async def rename(self, tx: Transaction, provider: Provider, key: str, new_key: str) -> None:
        """Correct a guessed key. The tier keeps its id, so no allowance starts again."""
        for tier in await _select(tx, provider=provider, key=key):
            if await self.find(tx, provider, new_key, tier.user_id):
                await self.record(tx, replace(tier, standing=Standing.ENDED))
            else:
                await tx.execute(paid_tiers.update().filter_by(id=tier.id).values(key=new_key))

    async def move_all(self, tx: Transaction, now: datetime, user_id: UUID, heir_id: UUID) -> None:
        """A tier that has ended hands over no allowance, so that it can't refill the heir's."""
        for tier in await _select(tx, user_id=user_id):
            running = tier.standing_at(now) is not Standing.ENDED
            await self.move(tx, now, tier, heir_id, inherit_use=running)

    async def bought_with(self, tx: Transaction, provider: Provider, key: str) -> PaidTier | None:
        """The tier of a single purchase, whichever account holds it now."""
        return next(iter(await _select(tx, provider=provider, key=key)), None)

    async def _save(self, tx: Transaction, updated: PaidTier) -> None:
        row = asdict(updated)
        save = insert(paid_tiers).values(row).on_conflict_do_update(index_elements=["id"], set_=row)
        await tx.execute(save)
        told = [notices.of_subscription(updated)] if updated.subscription else []
        await deleted_users.publish_unless_deleted(
            tx, self.outbox, updated.user_id, _event(updated), *told
        )

    async def find(
        self, tx: Transaction, provider: Provider, key: str, user_id: UUID
    ) -> PaidTier | None:
        user_id = await guests.current_id(tx, user_id)
        return next(iter(await _select(tx, provider=provider, key=key, user_id=user_id)), None)

    async def subscriptions_of(self, tx: Transaction, user_id: UUID) -> list[PaidTier]:
        return await _select(tx, user_id=user_id, subscription=True)

    async def renewing_elsewhere(
        self, tx: Transaction, user_id: UUID, provider: Provider, now: datetime
    ) -> PaidTier | None:
        """A subscription of the user's that a provider other than this one will charge again."""
        for tier in await self.subscriptions_of(tx, user_id):
            running = tier.standing_at(now) is not Standing.ENDED
            if tier.provider is not provider and running and not tier.cancel_at_period_end:
                return tier
        return None


async def _select(tx: Transaction, **equal: object) -> list[PaidTier]:
    query = paid_tiers.select().filter_by(**equal).order_by(paid_tiers.c.period_end.desc())
    return await fetch_all(tx, PaidTier, query.limit(MAX_LISTED))


def _event(tier: PaidTier) -> events_pb2.PaidTierChanged:
    limits = tier.allowance_limits
    return events_pb2.PaidTierChanged(
        id=str(tier.id),
        user_id=str(tier.user_id),
        version=tier.version,
        subscription=tier.subscription,
        provider=tier.provider,
        product=tier.product,
        tier=tier.tier,
        standing=events_pb2.Standing.Value(f"STANDING_{tier.standing.name}"),
        renewed_at=timestamp(tier.renewed_at),
        period_end=timestamp(tier.period_end),
        cancel_at_period_end=tier.cancel_at_period_end,
        lapses_at=timestamp(tier.lapses_at),
        paid_through=timestamp(tier.paid_through),
        restarted_at=timestamp(tier.restarted_at),
        earlier_tiers=(
            events_pb2.EarlierTier(tier=earlier.tier, until=timestamp(earlier.until))
            for earlier in tier.earlier_tiers
        ),
        allowance_limits=None
        if limits is None
        else events_pb2.AllowanceLimits(amounts_milli=limits),
    )

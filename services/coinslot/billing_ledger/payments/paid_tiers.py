"""Subscriptions and bought tiers. Each change publishes the tier's whole state."""

from dataclasses import asdict, dataclass
from datetime import datetime
from uuid import UUID

from sqlalchemy.dialects.postgresql import insert

from coinslot.api.payments.v1 import events_pb2
from coinslot.billing_ledger import deleted_users
from coinslot.billing_ledger.payments import notices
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
        was = await self.find(tx, report.provider, report.key, report.user_id)
        updated = was.updated_by(report) if was else report
        if updated == was or not updated.product:
            return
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
    )

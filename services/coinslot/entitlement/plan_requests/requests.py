"""A plan request's life: pending, and then approved, rejected or cancelled."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from enum import StrEnum
from uuid import UUID

import sqlalchemy as sa

from coinslot.api.notifier.v1.events_pb2 import NoticeIssued
from coinslot.catalog import Catalog
from coinslot.chassis.clock import Clock
from coinslot.chassis.db.database import Database, Transaction
from coinslot.chassis.db.paging import Page
from coinslot.chassis.errors import Conflict, NotFound
from coinslot.chassis.events.outbox import Outbox
from coinslot.entitlement import errors
from coinslot.entitlement.members import store as members
from coinslot.entitlement.tables import plan_requests
from coinslot.entitlement.tiers import store
from coinslot.entitlement.tiers.allowances import Allowances
from coinslot.entitlement.tiers.rules import Reason, Source, resolve

WAIT_AFTER_REJECTION = timedelta(hours=24)


class Status(StrEnum):
    PENDING = "pending"
    APPROVED = "approved"
    REJECTED = "rejected"
    CANCELLED = "cancelled"


@dataclass(frozen=True, slots=True)
class PlanRequest:
    id: UUID
    position: int
    user_id: UUID
    tier: str
    message: str
    status: str
    note: str
    created_at: datetime
    decided_at: datetime | None


# A request as it was, and as it is.
Change = tuple[PlanRequest, PlanRequest]


@dataclass(frozen=True)
class PlanRequests:
    database: Database
    allowances: Allowances
    outbox: Outbox
    catalog: Catalog
    clock: Clock

    async def ask(self, user_id: UUID, tier: str, message: str) -> PlanRequest:
        now = self.clock.now()
        async with self.database.transaction() as tx:
            await members.ensure_exists(tx, user_id)
            await members.lock(tx, user_id)
            for last in await _newest(tx, 1, plan_requests.c.user_id == user_id):
                _require_may_ask_again(last, now)
            has = resolve(self.catalog, (await store.grants_of(tx, [user_id]))[user_id], now)
            # Someone on a trial or in the beta may ask to keep its tier.
            lasting = [g for g in has.grants if g.reason not in (Reason.TRIAL, Reason.BETA)]
            if resolve(self.catalog, lasting, now).tier == tier:
                raise errors.AlreadyOnTier(tier)
            row = {"user_id": user_id, "tier": tier, "message": message, "created_at": now}
            new = await tx.execute(plan_requests.insert().values(row).returning(plan_requests))
        return PlanRequest(**new.mappings().one())

    async def page(self, page: Page, **where: object) -> tuple[Sequence[PlanRequest], str]:
        query = plan_requests.select().filter_by(**where)
        async with self.database.transaction() as tx:
            return await page.fetch(tx, PlanRequest, query, plan_requests.c.position)

    async def cancel(self, user_id: UUID, request_id: UUID) -> PlanRequest:
        async with self.database.transaction() as tx:
            request = await _lock(tx, request_id, plan_requests.c.user_id == user_id)
            return await self._decide(tx, request, Status.CANCELLED, "")

    async def reject(self, request_id: UUID, note: str) -> Change:
        async with self.database.transaction() as tx:
            before = await _lock(tx, request_id)
            return before, await self._decide(tx, before, Status.REJECTED, note)

    async def approve(
        self, request_id: UUID, note: str, reason: Reason, expires_at: datetime | None
    ) -> Change:
        async with self.database.transaction() as tx:
            before = await _lock(tx, request_id)
            after = await self._decide(tx, before, Status.APPROVED, note)
            if after != before:
                await self._give(tx, after, reason, expires_at)
        await self.allowances.sync_now(after.user_id)
        return before, after

    async def _give(
        self, tx: Transaction, request: PlanRequest, reason: Reason, expires_at: datetime | None
    ) -> None:
        user_id, tier, source = request.user_id, request.tier, Source.PLAN_REQUEST
        if tier not in self.catalog.tiers:
            raise Conflict(f"The tier {tier} is no longer in the catalog.")
        await store.take(tx, user_id, source=source)
        if tier != self.catalog.default_tier:
            await store.give(tx, self.clock.now(), [user_id], source, reason, tier, expires_at)

    async def _decide(
        self, tx: Transaction, request: PlanRequest, status: Status, note: str
    ) -> PlanRequest:
        if request.status == status:
            return request
        if request.status != Status.PENDING:
            raise errors.PlanRequestDecided(request.status)
        decided = replace(request, status=status, note=note, decided_at=self.clock.now())
        ours = plan_requests.update().filter_by(id=request.id)
        await tx.execute(ours.values(status=status, note=note, decided_at=decided.decided_at))
        if status is not Status.CANCELLED:
            await self.outbox.publish(tx, _notice(decided))
        return decided


def _require_may_ask_again(last: PlanRequest, now: datetime) -> None:
    if last.decided_at is None:
        raise errors.PlanRequestPending
    if last.status == Status.REJECTED and now < last.decided_at + WAIT_AFTER_REJECTION:
        raise errors.PlanRequestTooSoon(last.decided_at + WAIT_AFTER_REJECTION - now)


async def _newest(tx: Transaction, limit: int, *where: sa.ColumnElement[bool]) -> list[PlanRequest]:
    query = plan_requests.select().where(*where).order_by(plan_requests.c.position.desc())
    return [PlanRequest(*row) for row in await tx.execute(query.limit(limit))]


async def _lock(tx: Transaction, request_id: UUID, *where: sa.ColumnElement[bool]) -> PlanRequest:
    """The request, read again once its owner is locked."""
    for request in await _newest(tx, 1, plan_requests.c.id == request_id, *where):
        await members.lock(tx, request.user_id)
        return (await _newest(tx, 1, plan_requests.c.id == request_id))[0]
    raise NotFound("request_id is not a plan request.", field="request_id")


def _notice(request: PlanRequest) -> NoticeIssued:
    notice = NoticeIssued(
        user_id=str(request.user_id),
        type=f"plan_request.{request.status}",
        title=f"Your request for {request.tier} was {request.status}",
        body=request.note,
    )
    notice.data.update({"request_id": str(request.id), "tier": request.tier})
    return notice

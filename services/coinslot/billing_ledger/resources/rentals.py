"""Every change of a resource. Each writes its activity and its event in the same transaction."""

from dataclasses import asdict, dataclass, replace
from datetime import timedelta
from uuid import UUID, uuid4

import sqlalchemy as sa
from sqlalchemy.dialects.postgresql import insert

from coinslot.api.invoicing.v1.events_pb2 import ResourceChanged, ResourceReported
from coinslot.api.notifier.v1.events_pb2 import NoticeIssued
from coinslot.billing_ledger.resources import errors, store
from coinslot.billing_ledger.resources.rules import CLAIMING, Resource, Status, terms_of
from coinslot.billing_ledger.resources.tables import activities, customers, resources
from coinslot.catalog.reserved_slots import ReservedSlots
from coinslot.chassis.clock import Clock
from coinslot.chassis.db.database import Database, Row, Transaction, advisory_lock
from coinslot.chassis.events.outbox import Outbox

RESEND_AFTER = timedelta(seconds=30)
_RESEND_BATCH = 500


@dataclass(frozen=True)
class Rentals:
    database: Database
    outbox: Outbox
    clock: Clock
    offer: ReservedSlots

    async def create(self, user_id: UUID, plan: str) -> Row:
        async with self.database.transaction() as tx:
            customer = _approved(await store.lock_customer(tx, user_id))
            terms = terms_of(self.offer, plan, customer.currency)
            await self._take_slot(tx, user_id)
            new = Resource(uuid4(), user_id, terms, Status.PENDING)
            return await self._record(tx, "created", new, new)

    async def change_plan(self, user_id: UUID, resource_id: UUID, plan: str) -> Row:
        async with self.database.transaction() as tx:
            customer = await store.lock_customer(tx, user_id)
            row = await store.find(tx, user_id, resource_id)
            currency = _approved(customer).currency
            if plan.strip().lower() == row.plan:
                return row
            was, terms = store.resource_of(row), terms_of(self.offer, plan, currency)
            return await self._record(tx, "plan_changed", was, replace(was, terms=terms))

    async def deactivate(self, user_id: UUID, resource_id: UUID) -> Row:
        async with self.database.transaction() as tx:
            await store.lock_customer(tx, user_id)
            row = await store.find(tx, user_id, resource_id)
            if row.status not in CLAIMING:
                return row
            return await self._move(tx, "deactivated", row, Status.INACTIVE)

    async def reactivate(self, user_id: UUID, resource_id: UUID) -> Row:
        async with self.database.transaction() as tx:
            customer = await store.lock_customer(tx, user_id)
            row = await store.find(tx, user_id, resource_id)
            if row.status in CLAIMING:
                return row
            terms = terms_of(self.offer, row.plan, _approved(customer).currency)
            await self._take_slot(tx, user_id)
            was = store.resource_of(row)
            again = replace(was, terms=terms, status=Status.PENDING)
            return await self._record(tx, "reactivated", was, again)

    async def suspend(self, tx: Transaction, user_id: UUID) -> None:
        if await store.lock_customer(tx, user_id) and (row := await store.claim_of(tx, user_id)):
            await self._move(tx, "suspended", row, Status.SUSPENDED)

    async def hear(self, report: ResourceReported) -> None:
        """Billing runs only while session-proxy says that the slot is really there."""
        user_id = UUID(report.user_id)
        ours = sa.and_(resources.c.id == UUID(report.resource_id), resources.c.user_id == user_id)
        async with self.database.transaction() as tx:
            await store.lock_customer(tx, user_id)
            row = (await tx.execute(resources.select().where(ours))).first()
            if row is None or row.version != report.version:
                return
            if report.error:
                if row.status == Status.ACTIVE:
                    await self._move(tx, "displaced", row, Status.PENDING)
                await tx.execute(resources.update().where(ours).values(sync_error=report.error))
            elif row.status == Status.PENDING:
                await self._move(tx, "provided", row, Status.ACTIVE)
            else:
                await tx.execute(
                    resources.update().where(ours).values(resend_at=None, sync_error="")
                )

    async def resend(self) -> None:
        """Tell session-proxy again of what it has not confirmed."""
        now = self.clock.now()
        due = sa.select(resources.c.id).where(resources.c.resend_at <= now).limit(_RESEND_BATCH)
        silence = "session-proxy has not answered."
        claim = (
            resources.update()
            .where(resources.c.id.in_(due.with_for_update(key_share=True, skip_locked=True)))
            .values(
                resend_at=now + RESEND_AFTER,
                sync_error=sa.func.coalesce(sa.func.nullif(resources.c.sync_error, ""), silence),
            )
        )
        async with self.database.transaction() as tx:
            rows = await tx.execute(claim.returning(resources))
            await self.outbox.publish(tx, *map(_changed, rows))

    async def _take_slot(self, tx: Transaction, user_id: UUID) -> None:
        if await store.claim_of(tx, user_id):
            raise errors.AlreadyReserved
        await advisory_lock(tx, "slots_for_rent")
        if await store.count_claims(tx) >= self.offer.count:
            raise errors.SoldOut

    async def _move(self, tx: Transaction, kind: str, row: Row, status: Status) -> Row:
        was = store.resource_of(row)
        return await self._record(tx, kind, was, replace(was, status=status))

    async def _record(self, tx: Transaction, kind: str, was: Resource, new: Resource) -> Row:
        now = self.clock.now()
        # A replica whose clock is behind must not date a change before a renewal that is done.
        later = sa.func.greatest(customers.c.changed_at, now.replace(microsecond=0))
        dating = customers.update().filter_by(user_id=new.user_id).values(changed_at=later)
        moment = await tx.scalar(dating.returning(customers.c.changed_at))
        state = {"user_id": new.user_id, "status": new.status, "version": was.version + 1}
        values = asdict(new.terms) | state | {"changed_at": moment}
        values |= {"resend_at": now + RESEND_AFTER, "sync_error": ""}
        save = insert(resources).values(id=new.id, created_at=moment, **values)
        save = save.on_conflict_do_update(index_elements=["id"], set_=values)
        row = (await tx.execute(save.returning(resources))).one()
        activity = activities.insert().values(
            resource_id=new.id,
            kind=kind,
            plan=new.terms.plan,
            label=new.terms.label,
            rate_minor=new.rate_minor,
            rate_before_minor=was.rate_minor,
            occurred_at=moment,
            **state,
        )
        await tx.execute(activity)
        notice = NoticeIssued(user_id=str(new.user_id), type="resource.updated")
        notice.data.update({"resource_id": str(new.id), "status": row.status, "plan": row.plan})
        await self.outbox.publish(tx, _changed(row), notice)
        return row


def _approved(customer: Row | None) -> Row:
    if customer is None or customer.status != "approved":
        raise errors.NotApproved
    return customer


def _changed(row: Row) -> ResourceChanged:
    return ResourceChanged(
        resource_id=str(row.id),
        user_id=str(row.user_id),
        version=row.version,
        plan=row.plan,
        status=row.status,
        time_included=row.time_included,
    )

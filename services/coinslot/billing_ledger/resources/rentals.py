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
from coinslot.billing_ledger.resources.store import Customer, resource_of
from coinslot.billing_ledger.resources.tables import activities, customers, resources
from coinslot.catalog.reserved_slots import ReservedSlots
from coinslot.chassis.clock import Clock
from coinslot.chassis.db.database import Database, Transaction, advisory_lock
from coinslot.chassis.db.leases import Lease
from coinslot.chassis.db.records import fetch_first, fetch_one
from coinslot.chassis.events.outbox import Outbox

RESEND_AFTER = timedelta(seconds=30)
_RESEND_LEASE = Lease(resources.c.resend_at, RESEND_AFTER)
_RESEND_BATCH = 500


@dataclass(frozen=True)
class Rentals:
    database: Database
    outbox: Outbox
    clock: Clock
    offer: ReservedSlots

    async def create(self, user_id: UUID, plan: str) -> Resource:
        async with self.database.transaction() as tx:
            customer = _approved(await store.lock_customer(tx, user_id))
            terms = terms_of(self.offer, plan, customer.currency)
            await self._take_slot(tx, user_id)
            new = Resource(uuid4(), user_id, terms, Status.PENDING)
            return await self._record(tx, "created", new, new)

    async def change_plan(self, user_id: UUID, resource_id: UUID, plan: str) -> Resource:
        async with self.database.transaction() as tx:
            customer = await store.lock_customer(tx, user_id)
            resource = await store.find(tx, user_id, resource_id)
            currency = _approved(customer).currency
            if plan.strip().lower() == resource.terms.plan:
                return resource
            terms = terms_of(self.offer, plan, currency)
            return await self._record(tx, "plan_changed", resource, replace(resource, terms=terms))

    async def deactivate(self, user_id: UUID, resource_id: UUID) -> Resource:
        async with self.database.transaction() as tx:
            await store.lock_customer(tx, user_id)
            resource = await store.find(tx, user_id, resource_id)
            if resource.status not in CLAIMING:
                return resource
            return await self._move(tx, "deactivated", resource, Status.INACTIVE)

    async def reactivate(self, user_id: UUID, resource_id: UUID) -> Resource:
        async with self.database.transaction() as tx:
            customer = await store.lock_customer(tx, user_id)
            resource = await store.find(tx, user_id, resource_id)
            if resource.status in CLAIMING:
                return resource
            terms = terms_of(self.offer, resource.terms.plan, _approved(customer).currency)
            await self._take_slot(tx, user_id)
            again = replace(resource, terms=terms, status=Status.PENDING)
            return await self._record(tx, "reactivated", resource, again)

    async def suspend(self, tx: Transaction, user_id: UUID) -> None:
        if await store.lock_customer(tx, user_id) and (
            resource := await store.claim_of(tx, user_id)
        ):
            await self._move(tx, "suspended", resource, Status.SUSPENDED)

    async def apply_report(self, report: ResourceReported) -> None:
        """Apply session-proxy's report. A slot is billed only while it is reported as provided."""
        user_id = UUID(report.user_id)
        ours = sa.and_(resources.c.id == UUID(report.resource_id), resources.c.user_id == user_id)
        async with self.database.transaction() as tx:
            await store.lock_customer(tx, user_id)
            resource = await fetch_first(tx, resource_of, resources.select().where(ours))
            if resource is None or resource.version != report.version:
                return
            if report.error:
                if resource.status == Status.ACTIVE:
                    await self._move(tx, "displaced", resource, Status.PENDING)
                await tx.execute(resources.update().where(ours).values(sync_error=report.error))
            elif resource.status == Status.PENDING:
                await self._move(tx, "provided", resource, Status.ACTIVE)
            else:
                await tx.execute(
                    resources.update().where(ours).values(resend_at=None, sync_error="")
                )

    async def resend(self) -> None:
        """Publish again each resource change that session-proxy has not confirmed."""
        now = self.clock.now()
        silence = "session-proxy has not answered."
        error = sa.func.coalesce(sa.func.nullif(resources.c.sync_error, ""), silence)
        async with self.database.transaction() as tx:
            due = await _RESEND_LEASE.claim(
                tx, resource_of, now, limit=_RESEND_BATCH, values={"sync_error": error}
            )
            await self.outbox.publish(tx, *map(_changed, due))

    async def _take_slot(self, tx: Transaction, user_id: UUID) -> None:
        if await store.claim_of(tx, user_id):
            raise errors.AlreadyReserved
        await advisory_lock(tx, "slots_for_rent")
        if await store.count_claims(tx) >= self.offer.count:
            raise errors.SoldOut

    async def _move(
        self, tx: Transaction, kind: str, resource: Resource, status: Status
    ) -> Resource:
        return await self._record(tx, kind, resource, replace(resource, status=status))

    async def _record(self, tx: Transaction, kind: str, was: Resource, new: Resource) -> Resource:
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
        resource = await fetch_one(tx, resource_of, save.returning(resources))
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
        notice.data.update(
            {"resource_id": str(new.id), "status": resource.status, "plan": resource.terms.plan}
        )
        await self.outbox.publish(tx, _changed(resource), notice)
        return resource


def _approved(customer: Customer | None) -> Customer:
    if customer is None or customer.status != "approved":
        raise errors.NotApproved
    return customer


def _changed(resource: Resource) -> ResourceChanged:
    return ResourceChanged(
        resource_id=str(resource.id),
        user_id=str(resource.user_id),
        version=resource.version,
        plan=resource.terms.plan,
        status=resource.status,
        time_included=resource.terms.time_included,
    )

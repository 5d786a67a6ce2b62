"""Holds a job's credit, and lets it into the queue.

The job's row comes first, and its id is in each hold's idempotency key. So holds whose reply was
never seen can be found again, by asking for them again.
"""

import contextlib
import hashlib
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass
from typing import Any
from uuid import UUID

import sqlalchemy as sa

from coinslot.api.entitlement.v1.usage_pb2 import HoldUsageRequest
from coinslot.api.entitlement.v1.usage_pb2_grpc import UsageServiceStub
from coinslot.chassis.clock import Clock
from coinslot.chassis.db.database import Database, Row, Transaction, advisory_lock
from coinslot.chassis.errors import (
    Conflict,
    Error,
    Invalid,
    KeyReused,
    PaymentRequired,
    Transient,
    Unavailable,
)
from coinslot.chassis.work.background import logging_failure
from coinslot.media_worker.errors import LimitReached
from coinslot.media_worker.jobs.queue import HIDDEN, OPEN, SUMMARY, Queue, Status
from coinslot.media_worker.jobs.settlement import Settlement
from coinslot.media_worker.jobs.specs import Previews, Spec
from coinslot.media_worker.limits import MAX_OPEN_JOBS
from coinslot.media_worker.projects import store
from coinslot.media_worker.tables import jobs

_ONE_JOB = {"jobs": 1000}
_HOLD_SECONDS = 7 * 86_400
_MAX_KEY_LENGTH = 255
_BATCH = 200

# Makes a job's spec and its costs, from the project as it is under its lock, if it has one.
Plan = Callable[[Transaction, Any], Awaitable[tuple[Spec, Mapping[str, int]]]]


@dataclass(frozen=True)
class Submission:
    user_id: UUID
    project_id: UUID | None
    idempotency_key: str

    def __post_init__(self) -> None:
        if len(self.idempotency_key) > _MAX_KEY_LENGTH:
            raise Invalid(f"Idempotency-Key must be at most {_MAX_KEY_LENGTH} characters.")


@dataclass(frozen=True)
class Admission:
    database: Database
    queue: Queue
    settlement: Settlement
    usage: UsageServiceStub
    clock: Clock

    async def submit(self, submission: Submission, asked: object, priority: int, plan: Plan) -> Row:
        """`asked` is what a repeat of the request must share with it."""
        fingerprint = hashlib.sha256(repr((submission.project_id, asked)).encode()).hexdigest()
        async with self.database.transaction() as tx:
            user_id, project_id = submission.user_id, submission.project_id
            project = await store.load(tx, user_id, project_id, lock=True) if project_id else None
            await advisory_lock(tx, f"jobs of {submission.user_id}")
            job = await _submitted_before(tx, submission)
            if job is None:
                await _check_room(tx, user_id)
                spec, costs = await plan(tx, project)
                job = await self.queue.add(
                    tx,
                    user_id,
                    project_id,
                    spec,
                    priority,
                    fingerprint=fingerprint,
                    costs={unit: milli for unit, milli in costs.items() if milli} | _ONE_JOB,
                    idempotency_key=submission.idempotency_key or None,
                )
        if job.fingerprint != fingerprint:
            raise KeyReused
        return await self._fund(job) if job.status == Status.PENDING else job

    async def _fund(self, job: Row) -> Row:
        holds: dict[str, str] = {}
        refusal: Error | None = None
        try:
            for unit in sorted(job.costs):
                holds[unit] = await self._hold(job, unit)
        except Error as error:
            refusal = error
        this = jobs.c.id == job.id
        async with self.database.transaction() as tx:
            await (self.queue.abandon(tx, this) if refusal else self.queue.admit(tx, job.id, holds))
            # A twin of this request, or a cancellation, may have got there first.
            current = (await tx.execute(sa.select(*SUMMARY).where(this))).first()
        if current and current.status not in HIDDEN:
            return current
        with contextlib.suppress(Transient):
            await self.settlement.end_holds(job.user_id, holds)
            # After any other failure there may be a hold that we never heard of.
            if isinstance(refusal, PaymentRequired):
                await self._forget(job)
        raise refusal or Unavailable("The submission was given up on.")

    async def clear_abandoned(self) -> None:
        """Release whatever was held for submissions that never became jobs."""
        overdue = ~jobs.c.settled & (jobs.c.due_at <= self.clock.now())
        async with self.database.transaction() as tx:
            await self.queue.abandon(tx, overdue)
            query = sa.select(*SUMMARY).where(overdue, jobs.c.status == Status.ABANDONED)
            abandoned = (await tx.execute(query.limit(_BATCH))).all()
        for job in abandoned:
            with logging_failure("clear_abandoned"):
                for unit in job.costs:
                    # A hold that exists is replayed, so one that is refused never existed.
                    with contextlib.suppress(PaymentRequired, Conflict, Invalid):
                        hold = {unit: await self._hold(job, unit)}
                        await self.settlement.end_holds(job.user_id, hold)
                await self._forget(job)

    async def _forget(self, job: Row) -> None:
        async with self.database.transaction() as tx:
            await tx.execute(jobs.delete().where(jobs.c.id == job.id))

    async def _hold(self, job: Row, unit: str) -> str:
        request = HoldUsageRequest(
            user_id=str(job.user_id),
            unit=unit,
            amount_milli=job.costs[unit],
            ttl_seconds=_HOLD_SECONDS,
            reason=f"Video {job.kind}".replace("_", " "),
            reference=str(job.id),
            idempotency_key=f"job:{job.id}:{unit}",
        )
        return (await self.usage.HoldUsage(request, timeout=5)).hold_id


async def _submitted_before(tx: Transaction, submission: Submission) -> Row | None:
    if not submission.idempotency_key:
        return None
    query = sa.select(*SUMMARY).where(
        jobs.c.user_id == submission.user_id, jobs.c.idempotency_key == submission.idempotency_key
    )
    return (await tx.execute(query)).first()


async def _check_room(tx: Transaction, user_id: UUID) -> None:
    count = sa.select(sa.func.count()).where(
        jobs.c.user_id == user_id, jobs.c.status.in_(OPEN), jobs.c.kind != Previews.kind
    )
    if (await tx.execute(count)).scalar_one() >= MAX_OPEN_JOBS:
        raise LimitReached(f"You can have {MAX_OPEN_JOBS} jobs under way. Wait for one to end.")

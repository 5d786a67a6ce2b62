"""Holds a job's credit, and lets it into the queue.

The job's row is written first, and its id is in each hold's idempotency key. So a hold whose reply
was lost can be found by requesting it again.
"""

import contextlib
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass, field
from uuid import UUID

import sqlalchemy as sa

from coinslot.api.entitlement.v1.usage_pb2 import HoldUsageRequest
from coinslot.api.entitlement.v1.usage_pb2_grpc import UsageServiceStub
from coinslot.catalog import JOBS
from coinslot.chassis.clock import Clock
from coinslot.chassis.db.database import Database, Transaction, advisory_lock
from coinslot.chassis.db.records import fetch_all
from coinslot.chassis.errors import (
    AccountSuspended,
    Conflict,
    Error,
    Invalid,
    KeyReused,
    NotFound,
    PaymentRequired,
    Transient,
    Unavailable,
)
from coinslot.media_worker.errors import LimitReached, UnitNotInCatalog
from coinslot.media_worker.jobs import store
from coinslot.media_worker.jobs.fingerprint import RequestContent
from coinslot.media_worker.jobs.kind import JobSpec
from coinslot.media_worker.jobs.queue import Queue
from coinslot.media_worker.jobs.settlement import Settlement, for_each_job
from coinslot.media_worker.jobs.store import HIDDEN, OPEN, SUMMARY, Job, Status
from coinslot.media_worker.limits import MAX_OPEN_JOBS
from coinslot.media_worker.tables import jobs

_ONE_JOB = {JOBS: 1000}
_HOLD_SECONDS = 7 * 86_400
_MAX_KEY_LENGTH = 255
_BATCH = 200
_NOTHING_HELD = (AccountSuspended, Conflict, Invalid, NotFound, PaymentRequired)


@dataclass(frozen=True)
class NewJob:
    spec: JobSpec
    # Thousandths by unit. Unless the job is a task's, it costs one of `jobs` as well.
    costs: Mapping[str, int] = field(default_factory=dict)
    mode: str = ""
    task: str = ""


# Called with the job's project locked, and not at all for a repeated request.
Plan = Callable[[Transaction], Awaitable[NewJob]]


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

    async def submit(
        self, submission: Submission, content: RequestContent, priority: int, plan: Plan
    ) -> Job:
        """Make a job, or return the job that was made for the same key and content."""
        user_id, project_id, key = (
            submission.user_id,
            submission.project_id,
            submission.idempotency_key,
        )
        async with self.database.transaction() as tx:
            await store.lock_project(tx, user_id, project_id)
            await advisory_lock(tx, f"jobs of {user_id}")
            same_key = jobs.c.user_id == user_id, jobs.c.idempotency_key == key
            job = await store.first(tx, *same_key) if key else None
            if job is None:
                await self._check_room(tx, user_id)
                new = await plan(tx)
                costs = {unit: milli for unit, milli in new.costs.items() if milli}
                job = await self.queue.add(
                    tx,
                    user_id,
                    project_id,
                    new.spec,
                    priority,
                    fingerprint=content.fingerprint(project_id),
                    mode=new.mode,
                    task=new.task,
                    costs=costs if new.task else costs | _ONE_JOB,
                    idempotency_key=key or None,
                )
            elif job.status == Status.PENDING:
                await self.queue.keep_pending(tx, job.id)
        if not content.matches(project_id, job.fingerprint):
            raise KeyReused
        return await self._fund(job, bool(key)) if job.status == Status.PENDING else job

    async def _check_room(self, tx: Transaction, user_id: UUID) -> None:
        automatic = [name for name, kind in self.queue.kinds.items() if kind.automatic]
        count = sa.select(sa.func.count()).where(
            jobs.c.user_id == user_id, jobs.c.status.in_(OPEN), jobs.c.kind.not_in(automatic)
        )
        if (await tx.execute(count)).scalar_one() >= MAX_OPEN_JOBS:
            raise LimitReached(f"You can have {MAX_OPEN_JOBS} jobs under way. Wait for one to end.")

    async def _fund(self, job: Job, has_key: bool) -> Job:
        holds: dict[str, str] = {}
        refusal: Error | None = None
        try:
            for unit in sorted(job.costs):
                holds[unit] = await self._hold(job, unit)
        except Error as error:
            if has_key and isinstance(error, Transient):
                # The app's retry goes on with this job and its holds. A new job for each retry
                # would hold the user's credit many times over.
                raise
            refusal = error
        this = jobs.c.id == job.id
        async with self.database.transaction() as tx:
            await (self.queue.abandon(tx, this) if refusal else self.queue.admit(tx, job.id, holds))
            # A repeat of this request, or a cancellation, may have got there first.
            current = await store.first(tx, this)
        if current and current.status not in HIDDEN:
            return current
        with contextlib.suppress(Transient):
            await self.settlement.end_holds(job.user_id, holds)
            # After any other failure there may be a hold that we never heard of.
            if isinstance(refusal, PaymentRequired | UnitNotInCatalog):
                await self._forget(job)
        raise refusal or Unavailable("The submission was given up on.")

    async def clear_abandoned(self) -> None:
        """Release whatever was held for submissions that never became jobs."""
        overdue = ~jobs.c.settled & (jobs.c.due_at <= self.clock.now())
        async with self.database.transaction() as tx:
            await self.queue.abandon(tx, overdue)
            query = sa.select(*SUMMARY).where(overdue, jobs.c.status == Status.ABANDONED)
            abandoned = await fetch_all(tx, Job, query.limit(_BATCH))
        await for_each_job("clear_abandoned", abandoned, self._clear)

    async def _clear(self, job: Job) -> None:
        for unit in job.costs:
            # A hold that still holds credit is replayed, so a refusal means that none does.
            # NotFound is a deleted user, whose credit nobody can spend any more.
            with contextlib.suppress(*_NOTHING_HELD):
                await self.settlement.end_holds(job.user_id, {unit: await self._hold(job, unit)})
        await self._forget(job)

    async def _forget(self, job: Job) -> None:
        async with self.database.transaction() as tx:
            await tx.execute(jobs.delete().where(jobs.c.id == job.id))

    async def _hold(self, job: Job, unit: str) -> str:
        request = HoldUsageRequest(
            user_id=str(job.user_id),
            unit=unit,
            amount_milli=job.costs[unit],
            ttl_seconds=_HOLD_SECONDS,
            reason=f"Task {job.task}" if job.task else f"Video {job.kind}".replace("_", " "),
            reference=str(job.id),
            idempotency_key=f"job:{job.id}:{unit}",
        )
        try:
            return (await self.usage.HoldUsage(request, timeout=5)).hold_id
        except Invalid as error:
            if error.facts.get("field") == "unit":
                raise UnitNotInCatalog(unit) from None
            raise

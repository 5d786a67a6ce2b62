"""Every change of a job's status. Each is a conditional update, so only one of two racers wins.

    pending ─► queued ⇄ running ─► completed, failed
       │          └────────┴─────► cancelled
       └─► abandoned

A user never sees a pending or abandoned job: its credit is still being held, or given back.
"""

import functools
from collections.abc import Collection, Mapping, Sequence
from datetime import timedelta
from typing import Any, TypeVar
from uuid import UUID, uuid4

import sqlalchemy as sa
from pydantic import TypeAdapter

from coinslot.chassis.clock import Clock
from coinslot.chassis.db.database import Database, Transaction, after_commit
from coinslot.chassis.db.leases import Lease
from coinslot.chassis.db.records import fetch_all, fetch_one
from coinslot.chassis.errors import Error, Invalid, NotFound
from coinslot.chassis.events.outbox import Outbox
from coinslot.chassis.telemetry import logs, metrics, tracing
from coinslot.chassis.work.wakeup import Wakeup
from coinslot.media_worker.errors import LimitReached, WorkerLost
from coinslot.media_worker.jobs.events import events_of
from coinslot.media_worker.jobs.kind import JobSpec, Kinds, Result
from coinslot.media_worker.jobs.store import (
    ENDED,
    OPEN,
    SUMMARY,
    Job,
    Status,
    Which,
    lock_project,
    with_spec,
)
from coinslot.media_worker.limits import MAX_ATTEMPTS
from coinslot.media_worker.settings import Settings
from coinslot.media_worker.tables import jobs

S = TypeVar("S", bound=JobSpec)

# Longer than a submission can take.
_PENDING_LIFE = timedelta(minutes=1)
_BACKOFF_SECONDS = (5, 30)
_RECLAIM_BATCH = 200

_ended = metrics.counter("coinslot.jobs.ended", "Jobs, by kind and last status.")
_waited = metrics.meter.create_histogram(
    "coinslot.jobs.wait", "s", "From submission to first start."
)


class Queue:
    def __init__(
        self, database: Database, outbox: Outbox, clock: Clock, settings: Settings, kinds: Kinds
    ) -> None:
        self.kinds = kinds
        self._database = database
        self._outbox = outbox
        self._clock = clock
        length = timedelta(seconds=settings.job_lease_seconds)
        self._lease = Lease(jobs.c.due_at, length, order_by=(jobs.c.turn_at, jobs.c.position))
        self._ageing = timedelta(seconds=settings.job_ageing_seconds)
        # Woken when a job of this process has credit to be captured or released.
        self.unsettled = Wakeup(clock)

    async def add(
        self,
        tx: Transaction,
        user_id: UUID,
        project_id: UUID | None,
        spec: JobSpec,
        priority: int,
        *,
        fingerprint: str,
        mode: str = "",
        task: str = "",
        costs: Mapping[str, int] | None = None,
        idempotency_key: str | None = None,
    ) -> Job:
        """A job with costs is pending until they are held."""
        now = self._clock.now()
        insert = jobs.insert().values(
            id=uuid4(),
            user_id=user_id,
            project_id=project_id,
            kind=spec.kind,
            mode=mode,
            task=task,
            status=Status.PENDING if costs else Status.QUEUED,
            priority=priority,
            turn_at=now - priority * self._ageing,
            due_at=now + _PENDING_LIFE if costs else now,
            spec=_adapter(type(spec)).dump_python(spec, mode="json") | {"kind": spec.kind},
            idempotency_key=idempotency_key,
            fingerprint=fingerprint,
            costs=costs or {},
            holds={},
            settled=False,
            attempts=0,
            progress=0,
            error_code="",
            last_error="",
            correlation_id=logs.support_id.get(),
            trace=tracing.headers(),
            created_at=now,
            updated_at=now,
        )
        job = await fetch_one(tx, Job, insert.returning(*SUMMARY))
        await self._outbox.publish(tx, *events_of(job, self.kinds))
        return job

    async def keep_pending(self, tx: Transaction, job_id: UUID) -> None:
        """Give a repeated submission as much time as the first."""
        this = sa.and_(jobs.c.id == job_id, jobs.c.status == Status.PENDING)
        await tx.execute(jobs.update().values(due_at=self._clock.now() + _PENDING_LIFE).where(this))

    async def admit(self, tx: Transaction, job_id: UUID, holds: Mapping[str, str]) -> None:
        this = sa.and_(jobs.c.id == job_id, jobs.c.status == Status.PENDING)
        await self._change(tx, this, status=Status.QUEUED, holds=holds, due_at=self._clock.now())

    async def abandon(self, tx: Transaction, which: Which) -> None:
        pending = sa.and_(which, jobs.c.status == Status.PENDING)
        await self._change(tx, pending, status=Status.ABANDONED, idempotency_key=None)

    async def cancel(self, tx: Transaction, which: Which) -> None:
        await self.abandon(tx, which)
        await self._change(tx, which & jobs.c.status.in_(OPEN), status=Status.CANCELLED)

    async def claim(self, kinds: Collection[str]) -> tuple[Job, object] | None:
        """Start the job whose turn it is, and return it with its stored spec."""
        async with self._database.transaction() as tx:
            claimed = await self._start(tx, (jobs.c.task == "") & jobs.c.kind.in_(kinds), 1)
        return claimed[0] if claimed else None

    async def claim_for_task(self, tx: Transaction, task: str, limit: int) -> list[UUID]:
        """These jobs have no heartbeat, and are never retried: their predictions are leased."""
        return [job.id for job, _ in await self._start(tx, jobs.c.task == task, limit)]

    async def _start(self, tx: Transaction, which: Which, limit: int) -> list[tuple[Job, object]]:
        now = self._clock.now()
        started = {"status": Status.RUNNING, "attempts": jobs.c.attempts + 1, "updated_at": now}
        queued = which & (jobs.c.status == Status.QUEUED)
        claimed = await self._lease.claim(tx, with_spec, now, queued, limit=limit, values=started)
        await self._publish(tx, [job for job, _ in claimed])
        for job, _ in claimed:
            if job.attempts == 1:
                _waited.record((now - job.created_at).total_seconds(), {"priority": job.priority})
        return claimed

    async def report_progress(self, tx: Transaction, job: Job, progress: float) -> None:
        await self._change(tx, _attempt(job), progress=progress)

    async def heartbeat(self, job: Job, progress: float | None) -> bool:
        """Renew the lease, and pass on any new progress. False if the job is no longer ours."""
        due_at = self._clock.now() + self._lease.length
        async with self._database.transaction() as tx:
            if progress is not None:
                return bool(await self._change(tx, _attempt(job), due_at=due_at, progress=progress))
            renewed = await tx.execute(jobs.update().values(due_at=due_at).where(_attempt(job)))
            return renewed.rowcount == 1

    async def lock_attempt(self, tx: Transaction, job: Job) -> bool:
        """Lock the job and its project. False if this attempt no longer owns the job."""
        await lock_project(tx, job.user_id, job.project_id)
        return bool(await tx.scalar(sa.select(jobs.c.id).where(_attempt(job)).with_for_update()))

    async def complete(self, tx: Transaction, job: Job, result: Result | None) -> None:
        done = {"result": result, "progress": 1, "error_code": "", "last_error": ""}
        await self._change(tx, _attempt(job), status=Status.COMPLETED, **done)

    async def fail(self, job: Job, error: Error) -> None:
        async with self._database.transaction() as tx:
            await self._fail(tx, job, error)

    async def give_up(self, tx: Transaction, job_ids: Collection[UUID], error: Error) -> None:
        """Fail jobs for good, whether they have started or not."""
        live = jobs.c.id.in_(job_ids) & jobs.c.status.in_((Status.QUEUED, Status.RUNNING))
        await self._change(tx, live, **_failure(error))

    async def price_cancellation(
        self, tx: Transaction, job_ids: Collection[UUID], costs: Mapping[str, int]
    ) -> None:
        """Let cancelled jobs be settled that were waiting to learn their cost."""
        unpriced = jobs.c.id.in_(job_ids), jobs.c.cancellation_costs.is_(None)
        await tx.execute(jobs.update().values(cancellation_costs=costs).where(*unpriced))
        after_commit(tx, self.unsettled.wake)

    async def hand_back(self, job: Job) -> None:
        """Requeue the job of a worker that is stopping. It does not count as an attempt."""
        again = {"attempts": job.attempts - 1, "progress": 0, "due_at": self._clock.now()}
        async with self._database.transaction() as tx:
            await self._change(tx, _attempt(job), status=Status.QUEUED, **again)

    async def reclaim(self) -> None:
        """Fail the attempts whose heartbeats have stopped."""
        now = self._clock.now()
        running = ~jobs.c.settled & (jobs.c.status == Status.RUNNING) & (jobs.c.task == "")
        async with self._database.transaction() as tx:
            for job in await self._lease.claim(
                tx, Job, now, running, limit=_RECLAIM_BATCH, returning=SUMMARY
            ):
                await self._fail(tx, job, WorkerLost())

    async def _fail(self, tx: Transaction, job: Job, error: Error) -> None:
        values = _failure(error)
        if not _is_about_input(error) and job.attempts < MAX_ATTEMPTS:
            due_at = self._clock.now() + timedelta(seconds=_BACKOFF_SECONDS[job.attempts - 1])
            values |= {"status": Status.QUEUED, "due_at": due_at, "progress": 0}
        await self._change(tx, _attempt(job), **values)

    async def _change(self, tx: Transaction, which: Which, **values: Any) -> Sequence[Job]:
        update = jobs.update().values(updated_at=self._clock.now(), **values).where(which)
        changed = await fetch_all(tx, Job, update.returning(*SUMMARY))
        await self._publish(tx, changed)
        if changed and values.get("status") in ENDED:
            after_commit(tx, self.unsettled.wake)
            after_commit(tx, lambda: _count(changed))
        return changed

    async def _publish(self, tx: Transaction, changed: Sequence[Job]) -> None:
        await self._outbox.publish(tx, *(e for job in changed for e in events_of(job, self.kinds)))


def parse_spec(kind: type[S], stored: object) -> S:
    spec: S = _adapter(kind).validate_python(stored)
    return spec


@functools.cache
def _adapter(kind: Any) -> TypeAdapter[Any]:
    return TypeAdapter(kind)


def _is_about_input(error: Error) -> bool:
    """Then the user gets the error's detail, and no retry would help."""
    return isinstance(error, Invalid | NotFound | LimitReached)


def _failure(error: Error) -> dict[str, Any]:
    detail = error.detail if _is_about_input(error) else error.default_detail
    return {"status": Status.FAILED, "error_code": error.code, "last_error": detail}


def _attempt(job: Job) -> Which:
    """Matches the job only while this attempt owns it, so a stale worker changes nothing."""
    running = jobs.c.status == Status.RUNNING
    return sa.and_(jobs.c.id == job.id, running, jobs.c.attempts == job.attempts)


def _count(ended: Sequence[Job]) -> None:
    for job in ended:
        _ended.add(1, {"kind": job.kind, "status": job.status})

"""Every change of a job's status. Each is a conditional update, so only one of two racers wins.

    pending ─► queued ⇄ running ─► completed, failed
       │          └────────┴─────► cancelled
       └─► abandoned

A user never sees a pending or abandoned job: its credit is still being held, or given back.
"""

import functools
from collections.abc import Iterator, Mapping, Sequence
from datetime import timedelta
from typing import Any
from uuid import UUID, uuid4

import sqlalchemy as sa
from google.protobuf.message import Message
from pydantic import TypeAdapter

from coinslot.api.media.v1.events_pb2 import JobEnded, JobQueued
from coinslot.api.notifier.v1.events_pb2 import NoticeIssued
from coinslot.chassis.clock import Clock
from coinslot.chassis.db.database import Database, Transaction, after_commit
from coinslot.chassis.db.leases import Lease
from coinslot.chassis.db.records import Columns, fetch_all, fetch_one, from_row
from coinslot.chassis.errors import Error, Invalid, NotFound
from coinslot.chassis.events.outbox import Outbox
from coinslot.chassis.telemetry import logs, metrics, tracing
from coinslot.chassis.work.wakeup import Wakeup
from coinslot.media_worker.errors import LimitReached, WorkerLost
from coinslot.media_worker.jobs.kind import JobKind, Kinds, Result
from coinslot.media_worker.jobs.store import (
    ENDED,
    HIDDEN,
    OPEN,
    SUMMARY,
    Job,
    Status,
    Which,
    lock_project,
)
from coinslot.media_worker.limits import MAX_ATTEMPTS
from coinslot.media_worker.settings import Settings
from coinslot.media_worker.tables import jobs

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
        spec: JobKind,
        priority: int,
        *,
        fingerprint: str,
        mode: str = "",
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
        await self._outbox.publish(tx, *self._events(job))
        return job

    async def admit(self, tx: Transaction, job_id: UUID, holds: Mapping[str, str]) -> None:
        this = sa.and_(jobs.c.id == job_id, jobs.c.status == Status.PENDING)
        await self._change(tx, this, status=Status.QUEUED, holds=holds, due_at=self._clock.now())

    async def abandon(self, tx: Transaction, which: Which) -> None:
        pending = sa.and_(which, jobs.c.status == Status.PENDING)
        await self._change(tx, pending, status=Status.ABANDONED, idempotency_key=None)

    async def cancel(self, tx: Transaction, which: Which) -> None:
        await self.abandon(tx, which)
        await self._change(tx, which & jobs.c.status.in_(OPEN), status=Status.CANCELLED)

    async def claim(self) -> tuple[Job, object] | None:
        """Start the job whose turn it is, and return it with its stored spec."""
        now = self._clock.now()
        started = {"status": Status.RUNNING, "attempts": jobs.c.attempts + 1, "updated_at": now}
        queued = jobs.c.status == Status.QUEUED
        async with self._database.transaction() as tx:
            claimed = await self._lease.claim(tx, _with_spec, now, queued, limit=1, values=started)
            if not claimed:
                return None
            [(job, spec)] = claimed
            await self._outbox.publish(tx, *self._events(job))
        if job.attempts == 1:
            _waited.record((now - job.created_at).total_seconds(), {"priority": job.priority})
        return job, spec

    def spec_of(self, job: Job, stored: object) -> JobKind:
        spec: JobKind = _adapter(self.kinds[job.kind]).validate_python(stored)
        return spec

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

    async def hand_back(self, job: Job) -> None:
        """Requeue the job of a worker that is stopping. It does not count as an attempt."""
        again = {"attempts": job.attempts - 1, "progress": 0, "due_at": self._clock.now()}
        async with self._database.transaction() as tx:
            await self._change(tx, _attempt(job), status=Status.QUEUED, **again)

    async def reclaim(self) -> None:
        """Fail the attempts whose heartbeats have stopped."""
        now, running = self._clock.now(), ~jobs.c.settled & (jobs.c.status == Status.RUNNING)
        async with self._database.transaction() as tx:
            for job in await self._lease.claim(
                tx, Job, now, running, limit=_RECLAIM_BATCH, returning=SUMMARY
            ):
                await self._fail(tx, job, WorkerLost())

    async def _fail(self, tx: Transaction, job: Job, error: Error) -> None:
        # These errors are about the job's input: the user gets the detail, and no retry would help.
        hopeless = isinstance(error, Invalid | NotFound | LimitReached)
        values: dict[str, Any] = {
            "status": Status.FAILED,
            "error_code": error.code,
            "last_error": error.detail if hopeless else error.default_detail,
        }
        if not hopeless and job.attempts < MAX_ATTEMPTS:
            due_at = self._clock.now() + timedelta(seconds=_BACKOFF_SECONDS[job.attempts - 1])
            values |= {"status": Status.QUEUED, "due_at": due_at, "progress": 0}
        await self._change(tx, _attempt(job), **values)

    async def _change(self, tx: Transaction, which: Which, **values: Any) -> Sequence[Job]:
        update = jobs.update().values(updated_at=self._clock.now(), **values).where(which)
        changed = await fetch_all(tx, Job, update.returning(*SUMMARY))
        await self._outbox.publish(tx, *(event for job in changed for event in self._events(job)))
        if changed and values.get("status") in ENDED:
            after_commit(tx, self.unsettled.wake)
            after_commit(tx, lambda: _count(changed))
        return changed

    def _events(self, job: Job) -> Iterator[Message]:
        if job.status in HIDDEN:
            return
        if job.status == Status.QUEUED:
            yield JobQueued(job_id=str(job.id))
        elif job.status in ENDED:
            yield JobEnded(
                job_id=str(job.id),
                user_id=str(job.user_id),
                kind=job.kind,
                status=job.status,
                error_code=job.error_code if job.status == Status.FAILED else "",
            )
        notice = NoticeIssued(user_id=str(job.user_id), type="job.updated")
        shown = (
            "kind",
            "status",
            "progress",
            "attempts",
            "last_error",
            "error_code",
            "correlation_id",
        )
        notice.data.update({name: getattr(job, name) for name in shown})
        notice.data.update({"id": str(job.id), "project_id": str(job.project_id or "")})
        notice.data["updated_at"] = job.updated_at.isoformat().replace("+00:00", "Z")
        name, kind = job.kind.replace("_", " "), self.kinds[job.kind]
        if not kind.automatic and job.status == Status.COMPLETED:
            notice.title = f"Your {name} is ready"
            notice.body = kind.notification_body(job.result or {})
        elif not kind.automatic and job.status == Status.FAILED:
            notice.title, notice.body = f"Your {name} failed", f"{job.last_error} It cost nothing."
        yield notice


@functools.cache
def _adapter(kind: Any) -> TypeAdapter[Any]:
    return TypeAdapter(kind)


def _with_spec(row: Columns) -> tuple[Job, object]:
    return from_row(Job, row), row["spec"]


def _attempt(job: Job) -> Which:
    """Matches the job only while this attempt owns it, so a stale worker changes nothing."""
    running = jobs.c.status == Status.RUNNING
    return sa.and_(jobs.c.id == job.id, running, jobs.c.attempts == job.attempts)


def _count(ended: Sequence[Job]) -> None:
    for job in ended:
        _ended.add(1, {"kind": job.kind, "status": job.status})

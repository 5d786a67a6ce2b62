"""Every change of a job's status. Each is one conditional update, so of two rivals one wins.

    pending ─► queued ⇄ running ─► completed, failed
       │          └────────┴─────► cancelled
       └─► abandoned

A user never sees the two on the left: they last while credit is being held, or given back.
"""

from collections.abc import Iterator, Mapping, Sequence
from datetime import timedelta
from enum import StrEnum
from typing import Any
from uuid import UUID, uuid4

import sqlalchemy as sa
from google.protobuf.message import Message

from coinslot.api.media.v1.events_pb2 import JobQueued
from coinslot.api.notifier.v1.events_pb2 import NoticeIssued
from coinslot.chassis.clock import Clock
from coinslot.chassis.db.database import Database, Row, Transaction, after_commit
from coinslot.chassis.errors import Error, Invalid, NotFound
from coinslot.chassis.events.outbox import Outbox
from coinslot.chassis.telemetry import logs, metrics, tracing
from coinslot.chassis.work.wakeup import Wakeup
from coinslot.media_worker.errors import LimitReached, WorkerLost
from coinslot.media_worker.jobs.specs import SPEC, Analysis, Previews, Spec
from coinslot.media_worker.limits import MAX_ATTEMPTS
from coinslot.media_worker.settings import Settings
from coinslot.media_worker.tables import jobs


class Status(StrEnum):
    PENDING = "pending"
    ABANDONED = "abandoned"
    QUEUED = "queued"
    RUNNING = "running"
    COMPLETED = "completed"
    FAILED = "failed"
    CANCELLED = "cancelled"


OPEN = (Status.PENDING, Status.QUEUED, Status.RUNNING)
ENDED = (Status.COMPLETED, Status.FAILED, Status.CANCELLED)
HIDDEN = (Status.PENDING, Status.ABANDONED)
# All but the spec, which can be large.
SUMMARY = [column for column in jobs.c if column.name != "spec"]

# Longer than a submission can take.
_PENDING_LIFE = timedelta(minutes=1)
_BACKOFF_SECONDS = (5, 30)

_ended = metrics.counter("coinslot.jobs.ended", "Jobs, by kind and last status.")
_waited = metrics.meter.create_histogram(
    "coinslot.jobs.wait", "s", "From submission to first start."
)

Which = sa.ColumnElement[bool]


class Queue:
    def __init__(
        self, database: Database, outbox: Outbox, clock: Clock, settings: Settings
    ) -> None:
        self._database = database
        self._outbox = outbox
        self._clock = clock
        self._lease = timedelta(seconds=settings.job_lease_seconds)
        self._ageing = timedelta(seconds=settings.job_ageing_seconds)
        # Rung when a job of this process has credit to be captured or released.
        self.unsettled = Wakeup(clock)

    async def add(
        self,
        tx: Transaction,
        user_id: UUID,
        project_id: UUID | None,
        spec: Spec,
        priority: int,
        *,
        fingerprint: str,
        costs: Mapping[str, int] | None = None,
        idempotency_key: str | None = None,
    ) -> Row:
        """A job with costs is pending until they are held."""
        now = self._clock.now()
        insert = jobs.insert().values(
            id=uuid4(),
            user_id=user_id,
            project_id=project_id,
            kind=spec.kind,
            mode=spec.mode if isinstance(spec, Analysis) else "",
            status=Status.PENDING if costs else Status.QUEUED,
            priority=priority,
            turn_at=now - priority * self._ageing,
            due_at=now + _PENDING_LIFE if costs else now,
            spec=SPEC.dump_python(spec, mode="json"),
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
        job = (await tx.execute(insert.returning(*SUMMARY))).one()
        await self._outbox.publish(tx, *_events(job))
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

    async def claim(self) -> tuple[Row, Any] | None:
        """Start the job whose turn it is, and return it with its spec."""
        now = self._clock.now()
        waiting = (
            sa.select(jobs.c.id, jobs.c.spec)
            .where(jobs.c.status == Status.QUEUED, jobs.c.due_at <= now)
            .order_by(jobs.c.turn_at, jobs.c.position)
            .limit(1)
            .with_for_update(skip_locked=True)
        )
        async with self._database.transaction() as tx:
            if not (first := (await tx.execute(waiting)).first()):
                return None
            [job] = await self._change(
                tx,
                jobs.c.id == first.id,
                status=Status.RUNNING,
                attempts=jobs.c.attempts + 1,
                due_at=now + self._lease,
            )
        if job.attempts == 1:
            _waited.record((now - job.created_at).total_seconds(), {"priority": job.priority})
        return job, first.spec

    async def heartbeat(self, job: Row, progress: float | None) -> bool:
        """Renew the lease, and pass on any new progress. False if the job is no longer ours."""
        due_at = self._clock.now() + self._lease
        async with self._database.transaction() as tx:
            if progress is not None:
                return bool(await self._change(tx, _attempt(job), due_at=due_at, progress=progress))
            renewed = await tx.execute(jobs.update().values(due_at=due_at).where(_attempt(job)))
            return renewed.rowcount == 1

    async def lock_attempt(self, tx: Transaction, job: Row) -> bool:
        """Keep the job ours until the transaction ends. False if it no longer is."""
        return bool(await tx.scalar(sa.select(jobs.c.id).where(_attempt(job)).with_for_update()))

    async def complete(self, tx: Transaction, job: Row, result: Mapping[str, Any] | None) -> None:
        done = {"result": result, "progress": 1, "error_code": "", "last_error": ""}
        await self._change(tx, _attempt(job), status=Status.COMPLETED, **done)

    async def fail(self, job: Row, error: Error) -> None:
        async with self._database.transaction() as tx:
            await self._fail(tx, job, error)

    async def hand_back(self, job: Row) -> None:
        """The worker is stopping, which is not held against the job."""
        again = {"attempts": job.attempts - 1, "progress": 0, "due_at": self._clock.now()}
        async with self._database.transaction() as tx:
            await self._change(tx, _attempt(job), status=Status.QUEUED, **again)

    async def reclaim(self) -> None:
        """Fail the attempts whose heartbeats have stopped."""
        lapsed = sa.select(*SUMMARY).where(
            ~jobs.c.settled, jobs.c.status == Status.RUNNING, jobs.c.due_at <= self._clock.now()
        )
        async with self._database.transaction() as tx:
            for job in await tx.execute(lapsed.with_for_update(skip_locked=True)):
                await self._fail(tx, job, WorkerLost())

    async def _fail(self, tx: Transaction, job: Row, error: Error) -> None:
        # The media's own fault is told as it is, and no other attempt would go better.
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

    async def _change(self, tx: Transaction, which: Which, **values: Any) -> Sequence[Row]:
        update = jobs.update().values(updated_at=self._clock.now(), **values).where(which)
        changed = (await tx.execute(update.returning(*SUMMARY))).all()
        await self._outbox.publish(tx, *(event for job in changed for event in _events(job)))
        if changed and values.get("status") in ENDED:
            after_commit(tx, self.unsettled.wake)
            after_commit(tx, lambda: _count(changed))
        return changed


def _attempt(job: Row) -> Which:
    """A worker that was given up for dead, and wakes, matches nothing."""
    running = jobs.c.status == Status.RUNNING
    return sa.and_(jobs.c.id == job.id, running, jobs.c.attempts == job.attempts)


def _count(ended: Sequence[Row]) -> None:
    for job in ended:
        _ended.add(1, {"kind": job.kind, "status": job.status})


def _events(job: Row) -> Iterator[Message]:
    if job.status in HIDDEN:
        return
    if job.status == Status.QUEUED:
        yield JobQueued(job_id=str(job.id))
    notice = NoticeIssued(user_id=str(job.user_id), type="job.updated")
    shown = ("kind", "status", "progress", "attempts", "last_error", "error_code", "correlation_id")
    notice.data.update({name: getattr(job, name) for name in shown})
    notice.data.update({"id": str(job.id), "project_id": str(job.project_id or "")})
    notice.data["updated_at"] = job.updated_at.isoformat().replace("+00:00", "Z")
    name = job.kind.replace("_", " ")
    if job.kind != Previews.kind and job.status == Status.COMPLETED:
        notice.title = f"Your {name} is ready"
        notice.body = (job.result or {}).get("director", {}).get("detail", "")
    elif job.kind != Previews.kind and job.status == Status.FAILED:
        notice.title, notice.body = f"Your {name} failed", f"{job.last_error} It cost nothing."
    yield notice

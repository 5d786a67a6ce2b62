"""Fills the tasks' free slots from the queue, and keeps the leases of this worker's predictions.

A prediction is a coroutine that mostly sleeps, and takes no slot of the FFmpeg runner. One
statement renews all the leases, and one more looks for cancellations and webhooks.
"""

import asyncio
import contextvars
import logging
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass
from datetime import timedelta
from uuid import UUID, uuid4

import sqlalchemy as sa
from opentelemetry.trace import SpanKind

from coinslot.catalog.tasks import Task
from coinslot.chassis.clock import Clock
from coinslot.chassis.db.database import Database, Transaction
from coinslot.chassis.db.leases import Lease
from coinslot.chassis.errors import Error
from coinslot.chassis.telemetry import logs, tracing
from coinslot.chassis.work.background import logging_failure
from coinslot.media_worker.jobs import store as jobs
from coinslot.media_worker.jobs.queue import Queue, parse_spec
from coinslot.media_worker.jobs.store import Job
from coinslot.media_worker.remote import predictions
from coinslot.media_worker.remote.errors import TaskFailed
from coinslot.media_worker.remote.follower import Follower
from coinslot.media_worker.remote.lease import PredictionLease, Superseded
from coinslot.media_worker.remote.outcomes import Outcome, Outcomes
from coinslot.media_worker.remote.predictions import JOB_IS_RUNNING, Prediction, c
from coinslot.media_worker.remote.task_job import TaskJob
from coinslot.media_worker.settings import Settings

log = logging.getLogger(__name__)

# The longest that a cancellation or a webhook waits to be noticed.
_WATCH_SECONDS = 0.25
_BATCH = 100


@dataclass(frozen=True)
class _Run:
    follower: Follower
    coroutine: asyncio.Task[None]


class Dispatcher:
    def __init__(
        self,
        tasks: Mapping[str, Task],
        database: Database,
        outcomes: Outcomes,
        new_follower: Callable[[PredictionLease], Follower],
        slot_freed: Callable[[], None],
        settings: Settings,
    ) -> None:
        self._tasks = tasks
        self._database = database
        self._outcomes = outcomes
        self._queue: Queue = outcomes.queue
        self._clock: Clock = outcomes.clock
        self._new_follower = new_follower
        self._slot_freed = slot_freed
        self._settings = settings
        self._lease = Lease(c.due_at, timedelta(seconds=settings.job_lease_seconds))
        self._worker = uuid4()
        self._runs: dict[UUID, _Run] = {}
        self._renew_at = self._resume_at = self._clock.now()

    async def dispatch(self, wait: Callable[[], Awaitable[None]]) -> None:
        """Start what there is room for, or else wait for a reason to look again."""
        room = min(self._settings.task_slots - len(self._runs), _BATCH)
        async with self._database.transaction() as tx:
            claimed = await self._claim(tx, room) if room > 0 else []
            stored = await jobs.with_specs(tx, [prediction.job_id for prediction in claimed])
        for prediction in claimed:
            self._start(prediction, *stored.get(prediction.job_id, (None, None)))
        if len(claimed) < _BATCH:
            await wait()

    async def _claim(self, tx: Transaction, room: int) -> list[Prediction]:
        now, claimed = self._clock.now(), list[Prediction]()
        if now >= self._resume_at:
            # Take over the predictions of a worker that has died or stopped.
            theirs = c.task.in_(self._tasks), c.job_id.not_in(self._runs)
            values = {"worker": self._worker}
            claimed = await self._lease.claim(
                tx, Prediction, now, *theirs, limit=room, values=values
            )
            self._resume_at = now + timedelta(seconds=0 if claimed else 1)
        # In a fixed order, since each task's lock is held to the end.
        for name in sorted(await jobs.tasks_with_queued_jobs(tx, self._tasks)):
            free = await predictions.free_slots(tx, name, self._tasks[name].slots)
            limit = min(free, room - len(claimed))
            if limit > 0 and (job_ids := await self._queue.claim_for_task(tx, name, limit)):
                due_at = now + self._lease.length
                claimed += await predictions.add(tx, job_ids, name, self._worker, now, due_at)
        return claimed

    def _start(self, prediction: Prediction, job: Job | None, spec: object) -> None:
        lease = PredictionLease(prediction, self._database, self._queue, self._clock)
        follower = self._new_follower(lease)
        coroutine = asyncio.create_task(
            self._follow(follower, job, spec), name="prediction", context=contextvars.Context()
        )
        self._runs[prediction.job_id] = _Run(follower, coroutine)
        coroutine.add_done_callback(lambda _: self._forget(prediction.job_id))

    def _forget(self, job_id: UUID) -> None:
        del self._runs[job_id]
        self._slot_freed()

    async def _follow(self, follower: Follower, job: Job | None, stored: object) -> None:
        lease = follower.lease
        about = {"job_id": str(lease.prediction.job_id), "task": lease.prediction.task}
        logs.support_id.set(job.correlation_id if job else "")
        parent = job.trace if job else None
        with (
            logging_failure("prediction"),
            tracing.span("job.task", SpanKind.CONSUMER, parent=parent, attributes=about),
        ):
            spec = parse_spec(TaskJob, stored) if job else None
            try:
                outcome = await follower.outcome(job, spec)
            except Superseded:
                return
            except Error as error:
                log.warning("job failed", extra=about | {"code": error.code, "cause": error.detail})
                outcome = Outcome(error=error)
            except Exception:
                log.exception("job failed", extra=about)
                outcome = Outcome(error=TaskFailed())
            finally:
                await follower.spool.clear()
            prediction = lease.prediction
            await lease.outlasting_outages(lambda: self._outcomes.record(prediction, spec, outcome))

    async def watch(self) -> None:
        await self._clock.sleep(_WATCH_SECONDS)
        if not (runs := dict(self._runs)):
            return
        ours, now = predictions.leased_to(self._worker), self._clock.now()
        async with self._database.transaction() as tx:
            cued = await predictions.change(tx, ours & c.cued, cued=False)
            unwanted = set(await tx.scalars(sa.select(c.job_id).where(ours, ~JOB_IS_RUNNING)))
        for job_id in runs.keys() & {prediction.job_id for prediction in cued}:
            runs[job_id].follower.lease.news.wake()
        for job_id in runs.keys() & unwanted:
            if not (lease := runs[job_id].follower.lease).unwanted.is_set():
                lease.unwanted.set()
                lease.news.wake()
        if now >= self._renew_at:
            async with self._database.transaction() as tx:
                renewal = ours & c.job_id.in_(runs)
                await predictions.change(tx, renewal, due_at=now + self._lease.length)
                taken = c.job_id.in_(runs), c.worker != self._worker
                for job_id in await tx.scalars(sa.select(c.job_id).where(*taken)):
                    runs[job_id].coroutine.cancel()
            self._renew_at = now + self._lease.length / 4

    async def stop(self) -> None:
        """Let the calls finish that no other worker could resume, and hand over the rest."""
        deadline = asyncio.get_running_loop().time() + self._settings.drain_seconds
        while self._runs:
            late = asyncio.get_running_loop().time() >= deadline
            leaving = {i: r for i, r in self._runs.items() if late or not r.follower.irreplaceable}
            for run in leaving.values():
                run.coroutine.cancel()
            await asyncio.gather(*(r.coroutine for r in leaving.values()), return_exceptions=True)
            with logging_failure("hand_back"):
                async with self._database.transaction() as tx:
                    handed = predictions.leased_to(self._worker) & c.job_id.in_(leaving)
                    await predictions.change(tx, handed, due_at=self._clock.now())
                if self._runs:
                    await self.watch()

"""Runs attempts, a few at a time, and keeps their leases."""

import asyncio
import logging
from collections.abc import Callable, Mapping

from opentelemetry.trace import SpanKind

from coinslot.chassis.db.database import Database
from coinslot.chassis.errors import Error
from coinslot.chassis.telemetry import logs, tracing
from coinslot.chassis.work.background import Background, logging_failure
from coinslot.media_worker.errors import ChildFailed
from coinslot.media_worker.jobs.kind import Attempt, JobKind
from coinslot.media_worker.jobs.queue import Queue, parse_spec
from coinslot.media_worker.jobs.store import Job
from coinslot.media_worker.processing.sandbox import Progress
from coinslot.media_worker.worker.job_signals import JobSignals

log = logging.getLogger(__name__)

# The heartbeat also bounds how often progress is reported, and how long a cancelled job runs on.
_HEARTBEAT_SECONDS = 1


class Superseded(Exception):
    """The job was cancelled, or given to another worker."""


class Runner:
    def __init__(
        self,
        database: Database,
        queue: Queue,
        kinds: Mapping[str, type[JobKind]],
        new_attempt: Callable[[Job, Progress], Attempt],
        signals: JobSignals,
        background: Background,
        slots: int,
    ) -> None:
        self._database = database
        self._queue = queue
        self._kinds = kinds
        self._new_attempt = new_attempt
        self._signals = signals
        self._background = background
        self._slots = asyncio.Semaphore(slots)

    async def start_next(self) -> None:
        await self._slots.acquire()
        try:
            while not (claimed := await self._queue.claim(self._kinds)):
                await self._signals.wait()
        except BaseException:
            self._slots.release()
            raise
        attempt = self._background.spawn("job", self._attempt(*claimed))
        attempt.add_done_callback(lambda _: self._slots.release())

    async def _attempt(self, job: Job, spec: object) -> None:
        logs.support_id.set(job.correlation_id)
        about: dict[str, str | int] = {
            "job_id": str(job.id),
            "kind": job.kind,
            "attempt": job.attempts,
        }
        attributes = about | {"support_id": job.correlation_id}
        try:
            with tracing.span(
                f"job.{job.kind}", SpanKind.CONSUMER, parent=job.trace, attributes=attributes
            ):
                await self._work_with_heartbeats(job, spec)
            log.info("job completed", extra=about)
        except Superseded:
            log.info("job superseded", extra=about)
        except asyncio.CancelledError:
            with logging_failure("hand_back"):
                await self._queue.hand_back(job)
            raise
        except Error as error:
            log.warning("job failed", extra=about | {"code": error.code, "cause": error.detail})
            await self._queue.fail(job, error)
        except Exception:
            log.exception("job failed", extra=about)
            await self._queue.fail(job, ChildFailed())

    async def _work_with_heartbeats(self, job: Job, spec: object) -> None:
        done = told = 0.0

        def progress(share: float) -> None:
            nonlocal done
            done = max(done, min(round(share, 2), 0.99))

        work = asyncio.create_task(self._work(job, spec, progress))
        try:
            while not (await asyncio.wait([work], timeout=_HEARTBEAT_SECONDS))[0]:
                ours, news = True, done
                # The work goes on through an outage. Its result counts if the job is still ours.
                with logging_failure("heartbeat"):
                    ours = await self._queue.heartbeat(job, news if news > told else None)
                    told = news
                if not ours:
                    raise Superseded
            await work
        finally:
            work.cancel()
            await asyncio.gather(work, return_exceptions=True)

    async def _work(self, job: Job, spec: object, progress: Progress) -> None:
        with tracing.span(f"{job.kind}.pipeline", attributes={"job_id": str(job.id)}):
            attempt = self._new_attempt(job, progress)
            save = await parse_spec(self._kinds[job.kind], spec).run(attempt)
        async with self._database.transaction() as tx:
            if not await self._queue.lock_attempt(tx, job):
                raise Superseded
            await self._queue.complete(tx, job, await save(tx))

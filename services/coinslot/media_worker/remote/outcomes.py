"""Ends a prediction, and writes what came of it to its job, in one transaction."""

import logging
from dataclasses import dataclass, field
from datetime import timedelta
from typing import Any

from coinslot.chassis.clock import Clock
from coinslot.chassis.db.database import Database, Transaction
from coinslot.chassis.errors import Error
from coinslot.chassis.telemetry import metrics
from coinslot.media_worker.errors import NoRoom, TierLimitReached
from coinslot.media_worker.jobs import store as jobs
from coinslot.media_worker.jobs.queue import Queue
from coinslot.media_worker.jobs.store import Job, Status
from coinslot.media_worker.remote import predictions
from coinslot.media_worker.remote.predictions import Prediction, c
from coinslot.media_worker.remote.task_job import Output, OutputFile, TaskJob
from coinslot.media_worker.storage.files import Files

log = logging.getLogger(__name__)

_ended = metrics.counter("coinslot.tasks.ended", "Predictions, by task and outcome.")


@dataclass(frozen=True)
class Outcome:
    # The time that a timed task pays for.
    seconds: float = 0
    value: Any = None
    files: list[OutputFile] = field(default_factory=list)
    error: Error | None = None


@dataclass(frozen=True)
class Outcomes:
    database: Database
    queue: Queue
    files: Files
    clock: Clock

    async def record(self, prediction: Prediction, spec: TaskJob | None, outcome: Outcome) -> None:
        """Do nothing if the prediction has gone to another worker. `spec` is None if erased."""
        try:
            ending = await self._end(prediction, spec, outcome)
        except TierLimitReached:
            size_bytes = sum(file.size_bytes for file in outcome.files)
            no_room = NoRoom(f"Your storage has no room for the output's {size_bytes:,} bytes.")
            ending = await self._end(prediction, spec, Outcome(error=no_room))
        if ending:
            _ended.add(1, {"task": prediction.task, "outcome": ending})
            log.info("job ended", extra={"job_id": str(prediction.job_id), "outcome": ending})
        if ending and prediction.webhook_body_key:
            await self.files.objects.remove(prediction.webhook_body_key)
        # With no ending, an earlier try at this very commit may have kept the files.
        if ending and ending != Status.COMPLETED:
            for file in outcome.files:
                await self.files.objects.remove(file.key)

    async def _end(self, prediction: Prediction, spec: TaskJob | None, outcome: Outcome) -> str:
        async with self.database.transaction() as tx:
            ours = predictions.leased_to(prediction.worker) & (c.job_id == prediction.job_id)
            if not await predictions.end(tx, ours, self.clock.now()):
                return ""
            job = await jobs.lock(tx, prediction.job_id)
            if not (job and spec):
                return Status.CANCELLED
            cost = spec.cost_milli(outcome.seconds, job.costs.get(spec.unit, 0))
            if job.status != Status.RUNNING:
                await self.queue.price_cancellation(tx, [job.id], {spec.unit: cost})
                return Status.CANCELLED
            if outcome.error:
                await self.queue.give_up(tx, [job.id], outcome.error)
                return outcome.error.code.lower()
            if job.costs:
                await jobs.lower_cost(tx, job, spec.unit, cost)
            await self._complete(tx, job, spec, outcome)
            return Status.COMPLETED

    async def _complete(self, tx: Transaction, job: Job, spec: TaskJob, outcome: Outcome) -> None:
        expires_at = self.clock.now() + timedelta(days=spec.retention_days)
        for file in outcome.files:
            await self.files.reserve(tx, job.user_id, file.key, file.size_bytes, spec.storage_bytes)
            await self.files.keep(tx, file.key, until=expires_at, counted_bytes=file.size_bytes)
        output = Output(value=outcome.value, files=outcome.files, expires_at=expires_at)
        await self.queue.complete(tx, job, output.model_dump(mode="json"))

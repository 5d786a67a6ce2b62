"""A worker's hold on one prediction. Each write checks that the hold still stands."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from typing import Any, TypeVar

import sqlalchemy as sa

from coinslot.chassis.clock import Clock
from coinslot.chassis.db.database import Database, Transaction
from coinslot.chassis.errors import Transient
from coinslot.chassis.work.background import logging_failure
from coinslot.chassis.work.wakeup import Wakeup
from coinslot.media_worker.jobs import store as jobs
from coinslot.media_worker.jobs.queue import Queue
from coinslot.media_worker.jobs.store import Job, Status
from coinslot.media_worker.remote import predictions
from coinslot.media_worker.remote.predictions import Prediction, c

T = TypeVar("T")

_RETRY_SECONDS = 1


class Superseded(Exception):
    """The prediction has gone to another worker."""


class PredictionLease:
    def __init__(
        self, prediction: Prediction, database: Database, queue: Queue, clock: Clock
    ) -> None:
        self.prediction = prediction
        # Set once the job was cancelled or erased.
        self.unwanted = asyncio.Event()
        # Woken by that, and by a webhook.
        self.news = Wakeup(clock)
        self._database = database
        self._queue = queue
        self._clock = clock
        self._ours = predictions.leased_to(prediction.worker) & (c.job_id == prediction.job_id)

    async def outlasting_outages(self, step: Callable[[], Awaitable[T]]) -> T:
        """Retry a step while the database is down: the operator has paid for the prediction."""
        while True:
            try:
                return await step()
            except Transient:
                with logging_failure("prediction"):
                    raise
            await self._clock.sleep(_RETRY_SECONDS)

    async def record_attempt(self, input_digest: str, *, timed: bool) -> bool:
        """Call it before submitting. False if the job is no longer wanted."""

        async def step(tx: Transaction) -> bool:
            await self._refresh(tx, lock=True)
            job = await jobs.lock(tx, self.prediction.job_id)
            if not (job and job.status == Status.RUNNING):
                return False
            await self._change(tx, submitted_at=self._clock.now(), input_digest=input_digest)
            if timed:
                await jobs.leave_cancellation_unpriced(tx, job)
            return True

        return await self._transaction(step)

    async def record(self, **values: Any) -> None:
        await self._transaction(lambda tx: self._change(tx, **values))

    async def record_running(self, job: Job, progress: float | None) -> None:
        async def step(tx: Transaction) -> None:
            await self._change(tx, began_at=sa.func.coalesce(c.began_at, self._clock.now()))
            if progress is not None:
                await self._queue.report_progress(tx, job, progress)

        await self._transaction(step)

    async def adopt(self, candidates: Sequence[str]) -> None:
        """Take a handle that no job has, unless a webhook has brought this prediction's own."""

        async def step(tx: Transaction) -> None:
            await self._refresh(tx, lock=True)
            if not self.prediction.handle and (free := await predictions.unclaimed(tx, candidates)):
                await self._change(tx, handle=free[0])

        await self._transaction(step)

    async def refresh(self) -> Prediction:
        await self._transaction(self._refresh)
        return self.prediction

    async def job(self) -> Job | None:
        return await self._transaction(lambda tx: jobs.lock(tx, self.prediction.job_id))

    async def _transaction(self, step: Callable[[Transaction], Awaitable[T]]) -> T:
        async def once() -> T:
            async with self._database.transaction() as tx:
                return await step(tx)

        return await self.outlasting_outages(once)

    async def _refresh(self, tx: Transaction, *, lock: bool = False) -> None:
        if not (found := await predictions.first(tx, self._ours, lock=lock)):
            raise Superseded
        self.prediction = found

    async def _change(self, tx: Transaction, **values: Any) -> None:
        if not (changed := await predictions.change(tx, self._ours, **values)):
            raise Superseded
        [self.prediction] = changed

"""Gives up on the jobs that no worker will finish, so that their credit goes back."""

from collections.abc import Collection
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

import sqlalchemy as sa

from coinslot.chassis.clock import Clock
from coinslot.chassis.db.database import Database
from coinslot.media_worker.jobs.queue import Queue
from coinslot.media_worker.jobs.store import Status, Which
from coinslot.media_worker.remote import predictions
from coinslot.media_worker.remote.errors import TaskUnavailable
from coinslot.media_worker.remote.predictions import JOB_IS_RUNNING, c
from coinslot.media_worker.tables import jobs

# For a task that has left the catalog. During an upgrade, another replica may still have it.
_SHORT_WAIT = timedelta(minutes=10)
_LONG_WAIT = timedelta(days=1)


@dataclass(frozen=True)
class Expiry:
    tasks: Collection[str]
    database: Database
    queue: Queue
    clock: Clock

    async def sweep(self) -> None:
        now, known = self.clock.now(), list(self.tasks)

        def overdue(due_at: sa.Column[Any], hopeless: Which) -> Which:
            return (due_at <= now - _LONG_WAIT) | (hopeless & (due_at <= now - _SHORT_WAIT))

        unattended = overdue(c.due_at, c.task.not_in(known) | ~JOB_IS_RUNNING)
        waiting = sa.select(jobs.c.id).where(
            jobs.c.status == Status.QUEUED,
            jobs.c.task != "",
            overdue(jobs.c.due_at, jobs.c.task.not_in(known)),
        )
        async with self.database.transaction() as tx:
            job_ids = [ended.job_id for ended in await predictions.end(tx, unattended, now)]
            job_ids += await tx.scalars(waiting.with_for_update(skip_locked=True).limit(1000))
            await self.queue.give_up(tx, job_ids, TaskUnavailable())
            await self.queue.price_cancellation(tx, job_ids, {})
            await predictions.forget(tx, ended_before=now - _LONG_WAIT)

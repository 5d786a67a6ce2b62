"""Use cases on submitted jobs of any kind."""

from dataclasses import dataclass
from uuid import UUID

import sqlalchemy as sa

from coinslot.chassis.db.database import Database
from coinslot.chassis.db.paging import Page
from coinslot.chassis.work.background import logging_failure
from coinslot.media_worker.errors import JobEnded
from coinslot.media_worker.jobs import store
from coinslot.media_worker.jobs.queue import Queue
from coinslot.media_worker.jobs.settlement import Settlement
from coinslot.media_worker.jobs.store import SUMMARY, Job, Status
from coinslot.media_worker.tables import jobs


@dataclass(frozen=True)
class Jobs:
    database: Database
    queue: Queue
    settlement: Settlement

    async def get(self, user_id: UUID, job_id: UUID) -> Job:
        async with self.database.transaction() as tx:
            return await store.find(tx, user_id, job_id)

    async def page(
        self, user_id: UUID, page: Page, project_id: UUID | None, kind: str | None
    ) -> tuple[list[Job], str]:
        query = sa.select(*SUMMARY).where(store.shown_to(user_id))
        if project_id:
            query = query.where(jobs.c.project_id == project_id)
        if kind:
            query = query.where(jobs.c.kind == kind)
        async with self.database.transaction() as tx:
            return await page.fetch(tx, Job, query, jobs.c.position)

    async def cancel(self, user_id: UUID, job_id: UUID) -> Job:
        async with self.database.transaction() as tx:
            await self.queue.cancel(tx, store.shown_to(user_id) & (jobs.c.id == job_id))
            job = await store.find(tx, user_id, job_id)
        if job.status != Status.CANCELLED:
            raise JobEnded(f"The job has already {job.status}.")
        # So that the credit can be spent by the next request. If this fails, it follows later.
        with logging_failure("settle"):
            await self.settlement.settle(job)
        return job

    async def cancel_all(self, user_id: UUID) -> None:
        async with self.database.transaction() as tx:
            await self.queue.cancel(tx, jobs.c.user_id == user_id)

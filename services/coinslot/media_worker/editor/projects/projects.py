"""Use cases on whole projects."""

from dataclasses import dataclass
from uuid import UUID, uuid4

import sqlalchemy as sa

from coinslot.chassis.clock import Clock
from coinslot.chassis.db.database import Database, advisory_lock
from coinslot.chassis.db.paging import Page
from coinslot.chassis.db.records import fetch_one
from coinslot.media_worker.editor.projects import store
from coinslot.media_worker.editor.projects.store import Project
from coinslot.media_worker.errors import TierLimitReached
from coinslot.media_worker.jobs.queue import Queue
from coinslot.media_worker.storage.files import Files
from coinslot.media_worker.tables import files, jobs, projects
from coinslot.media_worker.tiers import Tiers

_UNTITLED = "Untitled"


@dataclass(frozen=True)
class Projects:
    database: Database
    files: Files
    queue: Queue
    tiers: Tiers
    clock: Clock

    async def create(self, user_id: UUID, name: str) -> Project:
        limit = (await self.tiers.of(user_id)).limits.max_projects
        async with self.database.transaction() as tx:
            await advisory_lock(tx, f"projects of {user_id}")
            count = sa.select(sa.func.count()).where(store.owned_by(user_id))
            if (await tx.execute(count)).scalar_one() >= limit:
                raise TierLimitReached(
                    f"Your tier allows {limit} projects. Delete one, or upgrade."
                )
            insert = projects.insert().values(
                id=uuid4(), user_id=user_id, name=name or _UNTITLED, created_at=self.clock.now()
            )
            return await fetch_one(tx, store.project_of, insert.returning(projects))

    async def get(self, user_id: UUID, project_id: UUID) -> Project:
        async with self.database.transaction() as tx:
            return await store.load(tx, user_id, project_id)

    async def page(self, user_id: UUID, page: Page) -> tuple[list[Project], str]:
        query = sa.select(projects).where(store.owned_by(user_id))
        async with self.database.transaction() as tx:
            found, cursor = await page.fetch(tx, store.project_of, query, projects.c.position)
            return await store.with_clips(tx, found), cursor

    async def rename(self, user_id: UUID, project_id: UUID, name: str) -> Project:
        async with self.database.transaction() as tx:
            update = projects.update().values(name=name or _UNTITLED)
            await tx.execute(update.where(projects.c.id == project_id, store.owned_by(user_id)))
            return await store.load(tx, user_id, project_id)

    async def delete(self, user_id: UUID, project_id: UUID) -> None:
        async with self.database.transaction() as tx:
            await store.load(tx, user_id, project_id, lock=True)
            deleted = projects.update().values(deleted_at=self.clock.now())
            await tx.execute(deleted.where(projects.c.id == project_id))
            await self.queue.cancel(tx, jobs.c.project_id == project_id)
            await self.files.discard(tx, files.c.project_id == project_id)

"""Use cases on whole projects, from their start to their erasure."""

from dataclasses import dataclass
from uuid import UUID, uuid4

import sqlalchemy as sa

from coinslot.chassis.clock import Clock
from coinslot.chassis.db.database import Database, Transaction, advisory_lock
from coinslot.chassis.db.paging import Page
from coinslot.chassis.errors import Unavailable
from coinslot.media_worker.errors import TierLimitReached
from coinslot.media_worker.jobs.queue import Queue
from coinslot.media_worker.projects import store
from coinslot.media_worker.projects.store import Project
from coinslot.media_worker.storage.files import DELETED_LIFE, UNUSED_LIFE, Files
from coinslot.media_worker.tables import assets, clips, files, jobs, presets, projects
from coinslot.media_worker.tiers import Tiers

_UNTITLED = "Untitled"


@dataclass(frozen=True)
class Library:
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
            return Project((await tx.execute(insert.returning(projects))).one(), [])

    async def get(self, user_id: UUID, project_id: UUID) -> Project:
        async with self.database.transaction() as tx:
            return await store.load(tx, user_id, project_id)

    async def page(self, user_id: UUID, page: Page) -> tuple[list[Project], str]:
        query = (
            sa.select(projects)
            .where(store.owned_by(user_id), projects.c.position < page.before)
            .order_by(projects.c.position.desc())
            .limit(page.rows_to_read)
        )
        async with self.database.transaction() as tx:
            rows, cursor = page.cut((await tx.execute(query)).all(), lambda row: row.position)
            return await store.with_clips(tx, rows), cursor

    async def rename(self, user_id: UUID, project_id: UUID, name: str) -> Project:
        async with self.database.transaction() as tx:
            update = projects.update().values(name=name or _UNTITLED)
            await tx.execute(update.where(projects.c.id == project_id, store.owned_by(user_id)))
            return await store.load(tx, user_id, project_id)

    async def delete(self, user_id: UUID, project_id: UUID) -> None:
        async with self.database.transaction() as tx:
            await store.load(tx, user_id, project_id, lock=True)
            await self._mark_deleted(tx, projects.c.id == project_id)
            await self.queue.cancel(tx, jobs.c.project_id == project_id)
            await self.files.discard(tx, files.c.project_id == project_id)

    async def erase(self, user_id: UUID) -> None:
        async with self.database.transaction() as tx:
            await self._mark_deleted(tx, store.owned_by(user_id))
            await self.queue.cancel(tx, jobs.c.user_id == user_id)
            for table in (assets, presets):
                await tx.execute(table.delete().where(table.c.user_id == user_id))
        await self.files.erase(user_id)
        theirs = projects.c.user_id == user_id
        async with self.database.transaction() as tx:
            await _purge(tx, theirs)
            their_jobs = jobs.c.user_id == user_id
            await tx.execute(jobs.delete().where(their_jobs, jobs.c.settled))
            left = sa.exists().where(theirs) | sa.exists().where(their_jobs)
            remaining = await tx.scalar(sa.select(left))
        if remaining:
            raise Unavailable("A deleted user's jobs are not settled yet.")

    async def sweep(self) -> None:
        await self.files.sweep()
        now = self.clock.now()
        async with self.database.transaction() as tx:
            await _purge(tx, projects.c.deleted_at <= now - DELETED_LIFE)
            for table in (clips, assets):
                c = table.c
                never_confirmed = c.file_key.is_(None), c.created_at <= now - UNUSED_LIFE
                await tx.execute(table.delete().where(c.deleted_at <= now - DELETED_LIFE))
                await tx.execute(table.delete().where(*never_confirmed))

    async def _mark_deleted(self, tx: Transaction, which: sa.ColumnElement[bool]) -> None:
        await tx.execute(projects.update().values(deleted_at=self.clock.now()).where(which))


async def _purge(tx: Transaction, which: sa.ColumnElement[bool]) -> None:
    """A job's row is the only record of its holds, so it outlives them."""
    unsettled = sa.exists().where(jobs.c.project_id == projects.c.id, ~jobs.c.settled)
    await tx.execute(projects.delete().where(which, ~unsettled))

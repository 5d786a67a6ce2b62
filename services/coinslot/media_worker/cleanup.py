"""Erases deleted users, and sweeps away what was deleted or never confirmed.

It works on the tables alone, so the editor's rows go too without any of the editor's code.
"""

from dataclasses import dataclass
from uuid import UUID

import sqlalchemy as sa

from coinslot.chassis.clock import Clock
from coinslot.chassis.db.database import Database, Transaction
from coinslot.chassis.errors import Unavailable
from coinslot.media_worker.jobs.queue import Queue
from coinslot.media_worker.storage.files import DELETED_LIFE, UNUSED_LIFE, Files
from coinslot.media_worker.tables import assets, clips, jobs, presets, projects


@dataclass(frozen=True)
class Cleanup:
    database: Database
    files: Files
    queue: Queue
    clock: Clock

    async def erase_user(self, user_id: UUID) -> None:
        theirs = projects.c.user_id == user_id
        async with self.database.transaction() as tx:
            deleted = projects.update().values(deleted_at=self.clock.now())
            await tx.execute(deleted.where(theirs, projects.c.deleted_at.is_(None)))
            await self.queue.cancel(tx, jobs.c.user_id == user_id)
            for table in (assets, presets):
                await tx.execute(table.delete().where(table.c.user_id == user_id))
        await self.files.erase(user_id)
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


async def _purge(tx: Transaction, which: sa.ColumnElement[bool]) -> None:
    """Delete projects, except those with an unsettled job: only its row records its holds."""
    unsettled = sa.exists().where(jobs.c.project_id == projects.c.id, ~jobs.c.settled)
    await tx.execute(projects.delete().where(which, ~unsettled))

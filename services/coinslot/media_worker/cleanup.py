"""Erases deleted users, hands over a merged guest's work, and sweeps away what is no longer kept.

It works on the tables alone, so the editor's rows go too without any of the editor's code.
"""

from dataclasses import dataclass
from uuid import UUID

import sqlalchemy as sa

from coinslot.api.auth.v1.events_pb2 import UserDeleted
from coinslot.chassis.clock import Clock
from coinslot.chassis.db.database import Database, Transaction
from coinslot.chassis.errors import Unavailable
from coinslot.media_worker.jobs.queue import Queue
from coinslot.media_worker.storage.files import DELETED_LIFE, Files, lock_storage
from coinslot.media_worker.tables import assets, clips, files, jobs, metadata, presets, projects
from coinslot.media_worker.tiers import Tiers


@dataclass(frozen=True)
class Cleanup:
    database: Database
    files: Files
    queue: Queue
    clock: Clock

    async def forget_user(self, event: UserDeleted, tiers: Tiers) -> None:
        user_id, account = UUID(event.user_id), event.merged_into
        if not (account and await self._hand_over(user_id, UUID(account), tiers)):
            await self.erase_user(user_id)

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
                upload_swept = ~sa.exists().where(files.c.key == c.upload_key)
                await tx.execute(table.delete().where(c.deleted_at <= now - DELETED_LIFE))
                await tx.execute(table.delete().where(c.file_key.is_(None), upload_swept))

    async def _hand_over(self, guest_id: UUID, account_id: UUID, tiers: Tiers) -> bool:
        """An account that is over a limit takes nothing, or guests would lift its limits."""
        account = await tiers.of(account_id)
        async with self.database.transaction() as tx:
            await lock_storage(tx, account_id)
            if (
                account.deleted
                or await self.files.used_bytes(tx, account_id) > account.limits.storage_bytes
                or await _project_count(tx, account_id) > account.limits.max_projects
            ):
                return False
            # A job's holds are under the guest's id, so it must end under that id.
            if await tx.scalar(jobs.select().filter_by(user_id=guest_id, settled=False)):
                raise Unavailable("A merged guest's jobs are not settled yet.")
            # The account may have used the same keys.
            await tx.execute(jobs.update().filter_by(user_id=guest_id).values(idempotency_key=None))
            for table in metadata.tables.values():
                if "user_id" in table.c:
                    theirs = table.update().filter_by(user_id=guest_id)
                    await tx.execute(theirs.values(user_id=account_id))
        return True


async def _project_count(tx: Transaction, user_id: UUID) -> int:
    theirs = sa.select(sa.func.count()).select_from(projects)
    return await tx.scalar(theirs.filter_by(user_id=user_id, deleted_at=None)) or 0


async def _purge(tx: Transaction, which: sa.ColumnElement[bool]) -> None:
    """Delete projects, except those with an unsettled job: only its row records its holds."""
    unsettled = sa.exists().where(jobs.c.project_id == projects.c.id, ~jobs.c.settled)
    await tx.execute(projects.delete().where(which, ~unsettled))

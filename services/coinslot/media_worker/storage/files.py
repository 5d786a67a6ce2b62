"""The register of stored files: whose each is, what it counts for, and when it goes.

A new file has a deletion date. The transaction that puts the file to use clears that date.
"""

import contextlib
from datetime import datetime, timedelta
from pathlib import Path
from uuid import UUID, uuid4

import sqlalchemy as sa

from coinslot.chassis.clock import Clock
from coinslot.chassis.db.database import Database, Transaction, advisory_lock
from coinslot.media_worker.errors import FileGone, TierLimitReached
from coinslot.media_worker.settings import Settings
from coinslot.media_worker.storage.folder import Folder
from coinslot.media_worker.storage.objects import Objects
from coinslot.media_worker.tables import files

LINK_LIFE = timedelta(hours=1)
# For an upload to be confirmed, or a result to be recorded.
UNUSED_LIFE = timedelta(days=1)
# A job or a player may still be reading what was deleted.
DELETED_LIFE = LINK_LIFE
_SWEEP_BATCH = 200


def objects_for(settings: Settings, clock: Clock) -> Objects:
    if settings.storage_dir and not settings.s3_bucket:
        secret = settings.secret_key.get_secret_value().partition(",")[0].strip()
        return Folder(settings.storage_dir, settings.public_url, secret, clock)
    # Imported here, because the SDK is slow to load and large.
    from coinslot.media_worker.storage.bucket import Bucket

    return Bucket(settings, clock)


async def lock_storage(tx: Transaction, user_id: UUID) -> None:
    await advisory_lock(tx, f"storage of {user_id}")


class Files:
    def __init__(self, objects: Objects, database: Database, clock: Clock) -> None:
        self.objects = objects
        self._database = database
        self._clock = clock

    def url(self, key: str | None, expires_at: datetime | None = None) -> str:
        """A link to a file. It is empty if there is none, or if the file has expired."""
        now = self._clock.now()
        until = min(now + LINK_LIFE, expires_at or now + LINK_LIFE)
        return self.objects.download_url(key, until) if key and until > now else ""

    async def register(
        self, tx: Transaction, user_id: UUID, project_id: UUID | None, suffix: str = ""
    ) -> str:
        """The key for a new file."""
        key = f"{uuid4().hex}{suffix}"
        row = {"key": key, "user_id": user_id, "project_id": project_id, "counted_bytes": 0}
        await tx.execute(files.insert(), row | {"delete_at": self._clock.now() + UNUSED_LIFE})
        return key

    async def used_bytes(self, tx: Transaction, user_id: UUID) -> int:
        total = sa.select(sa.func.sum(files.c.counted_bytes)).where(files.c.user_id == user_id)
        return int(await tx.scalar(total) or 0)

    async def reserve(
        self, tx: Transaction, user_id: UUID, key: str, size_bytes: int, limit_bytes: int
    ) -> None:
        await lock_storage(tx, user_id)
        used_bytes = await self.used_bytes(tx, user_id)
        if used_bytes + size_bytes > limit_bytes:
            raise TierLimitReached(
                f"size_bytes is {size_bytes:,}, and {max(limit_bytes - used_bytes, 0):,} of your "
                f"{limit_bytes:,} bytes of storage are free. Delete something, or upgrade."
            )
        await tx.execute(files.update().values(counted_bytes=size_bytes).where(files.c.key == key))

    async def store(self, user_id: UUID, project_id: UUID | None, path: Path) -> str:
        async with self._database.transaction() as tx:
            key = await self.register(tx, user_id, project_id, path.suffix)
        await self.objects.put(key, path)
        return key

    async def keep(
        self, tx: Transaction, key: str, *, until: datetime | None = None, counted_bytes: int = 0
    ) -> None:
        kept = await tx.execute(
            files.update()
            .values(delete_at=until, counted_bytes=counted_bytes)
            .where(files.c.key == key, files.c.delete_at > self._clock.now())
        )
        if not kept.rowcount:
            raise FileGone

    async def discard(self, tx: Transaction, which: sa.ColumnElement[bool]) -> None:
        """Free the files' quota now. An upload keeps its deletion date: its link may still work."""
        soon = self._clock.now() + DELETED_LIFE
        delete_at = sa.case(
            (files.c.delete_at <= self._clock.now() + UNUSED_LIFE, files.c.delete_at), else_=soon
        )
        discarded = files.update().values(counted_bytes=0, linked_at=None, delete_at=delete_at)
        await tx.execute(discarded.where(which))

    async def erase(self, user_id: UUID) -> None:
        """Remove a user's files now. The rows stay to be swept: a link or a job may yet write."""
        theirs = files.c.user_id == user_id
        async with self._database.transaction() as tx:
            await self.discard(tx, theirs)
        while batch := await self._remove(theirs):
            async with self._database.transaction() as tx:
                nobodys = files.update().values(user_id=UUID(int=0), project_id=None)
                await tx.execute(nobodys.where(files.c.key.in_(batch)))

    async def sweep(self) -> None:
        while batch := await self._remove(files.c.delete_at <= self._clock.now()):
            async with self._database.transaction() as tx:
                await tx.execute(files.delete().where(files.c.key.in_(batch)))

    async def _remove(self, which: sa.ColumnElement[bool]) -> list[str]:
        batch = sa.select(files.c.key, files.c.parts_id).where(which).limit(_SWEEP_BATCH)
        async with self._database.transaction() as tx:
            parts_ids = dict((await tx.execute(batch)).all())
        for key, parts_id in parts_ids.items():
            if parts_id:
                await self.objects.drop_parts(key, parts_id)
            with contextlib.suppress(FileGone):
                await self.objects.remove(key)
        return list(parts_ids)

"""Files that apps upload, whole or in parts: their links, their space, and their checked copy."""

import contextlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from uuid import UUID

import sqlalchemy as sa

from coinslot.chassis.clock import Clock
from coinslot.chassis.db.database import Database, Transaction
from coinslot.media_worker.errors import FileGone, NotUploaded, TierLimitReached, WrongSize
from coinslot.media_worker.storage.files import LINK_LIFE, UNUSED_LIFE, Files, lock_storage
from coinslot.media_worker.tables import files

# Every part but the last has this size. S3 wants at least 5 MiB, and R2 wants them all alike.
PART_BYTES = 8 * 1024**2
MAX_PART_LINKS = 64
# Files of one size that are announced closer together than this are a batch, not a second try.
_LEAST_TIME_BETWEEN_TRIES = timedelta(seconds=2)


@dataclass(frozen=True)
class Upload:
    user_id: UUID
    key: str
    size_bytes: int

    @property
    def part_sizes(self) -> dict[int, int]:
        """By part number, from 1."""
        offsets = range(0, self.size_bytes, PART_BYTES)
        return {n: min(PART_BYTES, self.size_bytes - at) for n, at in enumerate(offsets, 1)}

    def missing(self, arrived: Mapping[int, int]) -> dict[int, int]:
        return {n: size for n, size in self.part_sizes.items() if arrived.get(n) != size}


@dataclass(frozen=True)
class PartLink:
    offset_bytes: int
    size_bytes: int
    url: str


@dataclass(frozen=True)
class UploadLinks:
    url: str
    expires_at: datetime
    received_bytes: int = 0
    parts: Sequence[PartLink] = ()


@dataclass(frozen=True)
class FileUploads:
    files: Files
    database: Database
    clock: Clock

    async def begin(
        self, tx: Transaction, user_id: UUID, project_id: UUID | None, size: int, limit_bytes: int
    ) -> tuple[Upload, UploadLinks]:
        upload = Upload(user_id, await self.files.register(tx, user_id, project_id), size)
        links = await self._link(tx, upload)
        await self._hold_space(tx, upload, limit_bytes)
        return upload, links

    async def resume(self, upload: Upload, limit_bytes: int) -> UploadLinks:
        """New links: one for the whole file, and one for each of the next parts that it lacks."""
        async with self.database.transaction() as tx:
            await self._hold_space(tx, upload, limit_bytes)
            whole = await self._link(tx, upload)
        objects, until = self.files.objects, whole.expires_at
        with contextlib.suppress(FileGone):
            if await objects.size(upload.key) == upload.size_bytes:
                return UploadLinks(whole.url, until, upload.size_bytes)
        parts_id, arrived = await self._parts(upload)
        if arrived is None:
            parts_id, arrived = await self._begin_parts(upload, instead_of=parts_id), {}
        missing = upload.missing(arrived)
        links = [
            PartLink(
                (n - 1) * PART_BYTES, size, objects.part_url(upload.key, parts_id, n, size, until)
            )
            for n, size in list(missing.items())[:MAX_PART_LINKS]
        ]
        return UploadLinks(whole.url, until, upload.size_bytes - sum(missing.values()), links)

    async def checked_copy(self, upload: Upload, project_id: UUID | None) -> str:
        """The key of a copy that has the declared size, and that no upload link can overwrite."""
        objects = self.files.objects
        parts_id, arrived = await self._parts(upload)
        missing = upload.missing(arrived or {})
        if not missing:
            # Another request may be joining the parts too.
            with contextlib.suppress(FileGone):
                await objects.join_parts(upload.key, parts_id, upload.size_bytes)
        try:
            await self._check_size(upload, upload.key)
            async with self.database.transaction() as tx:
                copy = await self.files.register(tx, upload.user_id, project_id)
            await objects.copy(upload.key, copy)
        except FileGone:
            received_bytes = upload.size_bytes - sum(missing.values())
            raise NotUploaded(
                f"{received_bytes:,} of {upload.size_bytes:,} bytes have arrived. "
                "PUT the file to its upload_url, or PUT the parts that are missing."
            ) from None
        try:
            await self._check_size(upload, copy)
        except WrongSize:
            await objects.remove(copy)
            raise
        return copy

    async def accept(self, tx: Transaction, upload: Upload, key: str, limit_bytes: int) -> None:
        """Keep the file `key` for good, in the upload's space."""
        await self._hold_space(tx, upload, limit_bytes)
        await self.files.keep(tx, key, counted_bytes=upload.size_bytes)
        await self.files.discard(tx, files.c.key == upload.key)

    async def _link(self, tx: Transaction, upload: Upload) -> UploadLinks:
        """A link for the whole file. The upload is kept for a day from its last link."""
        now = self.clock.now()
        linked = files.update().values(linked_at=now, delete_at=now + UNUSED_LIFE)
        await tx.execute(linked.filter_by(key=upload.key))
        url = self.files.objects.upload_url(upload.key, upload.size_bytes, now + LINK_LIFE)
        return UploadLinks(url, now + LINK_LIFE)

    async def _hold_space(self, tx: Transaction, upload: Upload, limit_bytes: int) -> None:
        """Count the upload against the user's storage, unless it is counted already.

        If there is no room, uploads that look dropped stop counting. They lose nothing but their
        space: each comes through here again when it is resumed or confirmed.
        """
        await lock_storage(tx, upload.user_id)
        this = sa.select(files.c.counted_bytes, files.c.linked_at).filter_by(key=upload.key)
        alive = this.where(files.c.delete_at > self.clock.now()).with_for_update()
        counted_bytes, linked_at = (await tx.execute(alive)).first() or (0, None)
        if counted_bytes:
            return
        if not linked_at:
            raise FileGone
        space = tx, upload.user_id, upload.key, upload.size_bytes, limit_bytes
        try:
            await self.files.reserve(*space)
        except TierLimitReached:
            await tx.execute(files.update().values(counted_bytes=0).where(self._dropped(upload)))
            await self.files.reserve(*space)

    def _dropped(self, upload: Upload) -> sa.ColumnElement[bool]:
        """The user's uploads whose links have expired, and an earlier try at this same file."""
        now, c = self.clock.now(), files.c
        earlier_try = sa.and_(
            c.counted_bytes == upload.size_bytes, c.linked_at <= now - _LEAST_TIME_BETWEEN_TRIES
        )
        return (c.user_id == upload.user_id) & (earlier_try | (c.linked_at <= now - LINK_LIFE))

    async def _parts(self, upload: Upload) -> tuple[str, Mapping[int, int] | None]:
        """The id of its set of parts, and the sizes that have arrived, if the set still exists."""
        async with self.database.transaction() as tx:
            parts_id = await tx.scalar(sa.select(files.c.parts_id).filter_by(key=upload.key)) or ""
        try:
            objects = self.files.objects
            return parts_id, await objects.part_sizes(upload.key, parts_id) if parts_id else None
        except FileGone:
            return parts_id, None

    async def _begin_parts(self, upload: Upload, instead_of: str) -> str:
        """Of requests that begin at once, all use the set of the first."""
        ours, stored = await self.files.objects.begin_parts(upload.key), files.c.parts_id
        first = sa.case((stored == instead_of, ours), else_=stored)
        async with self.database.transaction() as tx:
            choose = files.update().values(parts_id=first).filter_by(key=upload.key)
            chosen: str = (await tx.execute(choose.returning(stored))).scalar_one()
        if chosen != ours:
            await self.files.objects.drop_parts(upload.key, ours)
        return chosen

    async def _check_size(self, upload: Upload, key: str) -> None:
        if (size_bytes := await self.files.objects.size(key)) != upload.size_bytes:
            raise WrongSize(upload.size_bytes, size_bytes)

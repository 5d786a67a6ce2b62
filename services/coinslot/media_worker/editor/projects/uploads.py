"""Use cases on clips: announce, resume, confirm, delete."""

import asyncio
import contextlib
from dataclasses import dataclass, field
from uuid import UUID

import sqlalchemy as sa

from coinslot.chassis.clock import Clock
from coinslot.chassis.db.database import Database, Transaction
from coinslot.media_worker import limits
from coinslot.media_worker.editor.projects import store
from coinslot.media_worker.editor.projects.previews_job import previews_of, queue_previews
from coinslot.media_worker.editor.projects.store import Clip, Project
from coinslot.media_worker.editor.projects.tracks import TRACKS
from coinslot.media_worker.errors import (
    AlreadyConfirmed,
    FileGone,
    NotUploaded,
    TooDemanding,
    UnusableMedia,
)
from coinslot.media_worker.jobs.queue import Queue
from coinslot.media_worker.jobs.store import OPEN
from coinslot.media_worker.processing.footage import Footage
from coinslot.media_worker.processing.probe import FOOTAGE, probe
from coinslot.media_worker.processing.scratch import Scratch
from coinslot.media_worker.storage.files import Files
from coinslot.media_worker.storage.uploads import FileUploads, Upload, UploadLinks
from coinslot.media_worker.tables import clips, files, jobs
from coinslot.media_worker.tiers import Tiers

_PROBE_SECONDS = 300
_PROBES_AT_ONCE = 4


@dataclass(frozen=True)
class ClipUploads:
    database: Database
    files: Files
    uploads: FileUploads
    queue: Queue
    tiers: Tiers
    scratch: Scratch
    clock: Clock
    _probes: asyncio.Semaphore = field(default_factory=lambda: asyncio.Semaphore(_PROBES_AT_ONCE))

    async def announce(
        self, user_id: UUID, project_id: UUID, filename: str, size_bytes: int
    ) -> tuple[int, Clip, UploadLinks]:
        """Where the clip will start, the clip, and where to upload it."""
        limit_bytes = await self.tiers.storage_bytes(user_id)
        async with self.database.transaction() as tx:
            project = await store.load(tx, user_id, project_id, lock=True)
            store.check_room_for_clip(project)
            upload, links = await self.uploads.begin(
                tx, user_id, project_id, size_bytes, limit_bytes
            )
            clip = await store.add_clip(
                tx,
                project,
                filename=filename,
                size_bytes=size_bytes,
                upload_key=upload.key,
                duration_ms=0,
                created_at=self.clock.now(),
            )
        return project.duration_ms, clip, links

    async def resume(self, user_id: UUID, project_id: UUID, clip_id: UUID) -> UploadLinks:
        _, clip = await self._find(user_id, project_id, clip_id)
        if clip.file_key:
            raise AlreadyConfirmed
        upload = Upload(user_id, clip.upload_key, clip.size_bytes)
        return await self.uploads.resume(upload, await self.tiers.storage_bytes(user_id))

    async def confirm(self, user_id: UUID, project_id: UUID, clip_id: UUID) -> tuple[int, Clip]:
        tier = await self.tiers.of(user_id)
        _, clip = await self._find(user_id, project_id, clip_id)
        if not clip.file_key:
            try:
                await self._admit(user_id, clip, int(tier.limits.storage_bytes))
            except NotUploaded:
                # Another request may have just confirmed it, and removed the upload.
                if not (await self._find(user_id, project_id, clip_id))[1].file_key:
                    raise
            except (UnusableMedia, TooDemanding) as refusal:
                await self.delete(user_id, project_id, clip_id, refusal.detail)
                await self.files.objects.remove(clip.upload_key)
                raise UnusableMedia(refusal.detail) from None
        async with self.database.transaction() as tx:
            project = await store.load(tx, user_id, project_id, lock=True)
            await self._ensure_previews(tx, project, clip_id, tier.priority)
            return project.find(clip_id)

    async def delete(
        self, user_id: UUID, project_id: UUID, clip_id: UUID, refusal: str | None = None
    ) -> None:
        async with self.database.transaction() as tx:
            project = await store.load(tx, user_id, project_id, lock=True)
            start_ms, clip = project.find(clip_id)
            deleted = clips.update().values(deleted_at=self.clock.now(), refusal=refusal)
            await tx.execute(deleted.where(clips.c.id == clip_id))
            for track in TRACKS:
                await track.close_gap(tx, project_id, start_ms, clip.duration_ms)
            await self.queue.cancel(tx, previews_of(clip))
            keys = [value for name, value in vars(clip).items() if name.endswith("_key")]
            await self.files.discard(tx, files.c.key.in_(keys))

    async def _find(self, user_id: UUID, project_id: UUID, clip_id: UUID) -> tuple[int, Clip]:
        async with self.database.transaction() as tx:
            project = await store.load(tx, user_id, project_id)
            this = sa.and_(clips.c.id == clip_id, clips.c.project_id == project_id)
            if refusal := await tx.scalar(sa.select(clips.c.refusal).where(this)):
                raise UnusableMedia(refusal)
        return project.find(clip_id)

    async def _admit(self, user_id: UUID, clip: Clip, limit_bytes: int) -> None:
        objects, upload = self.files.objects, Upload(user_id, clip.upload_key, clip.size_bytes)
        key = await self.uploads.checked_copy(upload, clip.project_id)
        kept = False
        try:
            async with self._probes, self.scratch.sandbox(_PROBE_SECONDS) as sandbox:
                footage = await probe(sandbox, await objects.fetch(key, sandbox.folder))
            # From here on a failure may have committed, so the copy is left to the sweeper.
            kept = True
            kept = await self._place(upload, clip, key, footage, limit_bytes)
        finally:
            if not kept:
                await objects.remove(key)
        with contextlib.suppress(FileGone):
            await objects.remove(clip.upload_key)

    async def _place(
        self, upload: Upload, clip: Clip, key: str, footage: Footage, limit_bytes: int
    ) -> bool:
        """Put a clip on the timeline, unless another request has."""
        async with self.database.transaction() as tx:
            project = await store.load(tx, upload.user_id, clip.project_id, lock=True)
            start_ms, current = project.find(clip.id)
            if current.file_key:
                return False
            if project.duration_ms + footage.duration_ms > limits.MAX_PROJECT_MS:
                raise UnusableMedia(
                    f"With this clip the project would be over {limits.MAX_PROJECT_HOURS} hours."
                )
            await self.uploads.accept(tx, upload, key, limit_bytes)
            placed = clips.update().values(
                file_key=key, duration_ms=footage.duration_ms, footage=FOOTAGE.dump_python(footage)
            )
            await tx.execute(placed.where(clips.c.id == clip.id))
            for track in TRACKS:
                await track.open_gap(tx, project.id, start_ms, footage.duration_ms)
        return True

    async def _ensure_previews(
        self, tx: Transaction, project: Project, clip_id: UUID, priority: int
    ) -> None:
        _, clip = project.find(clip_id)
        under_way = sa.exists().where(previews_of(clip), jobs.c.status.in_(OPEN))
        if not clip.proxy_key and not await tx.scalar(sa.select(under_way)):
            await queue_previews(tx, self.queue, project.user_id, clip, priority)

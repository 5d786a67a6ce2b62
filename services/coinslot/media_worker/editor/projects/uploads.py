"""Use cases on clips: announce, confirm, delete."""

import asyncio
import contextlib
from dataclasses import dataclass, field
from datetime import datetime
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
    FileGone,
    NotUploaded,
    TooDemanding,
    UnusableMedia,
    WrongSize,
)
from coinslot.media_worker.jobs.queue import Queue
from coinslot.media_worker.jobs.store import OPEN
from coinslot.media_worker.processing.footage import Footage
from coinslot.media_worker.processing.probe import FOOTAGE, probe
from coinslot.media_worker.processing.scratch import Scratch
from coinslot.media_worker.storage.files import LINK_LIFE, Files
from coinslot.media_worker.tables import clips, files, jobs
from coinslot.media_worker.tiers import Tiers

_PROBE_SECONDS = 300
_PROBES_AT_ONCE = 4


@dataclass(frozen=True)
class Uploads:
    database: Database
    files: Files
    queue: Queue
    tiers: Tiers
    scratch: Scratch
    clock: Clock
    _probes: asyncio.Semaphore = field(default_factory=lambda: asyncio.Semaphore(_PROBES_AT_ONCE))

    async def announce(
        self, user_id: UUID, project_id: UUID, filename: str, size_bytes: int
    ) -> tuple[int, Clip, str, datetime]:
        """Where the clip will start, the clip, the URL to upload to, and when that URL expires."""
        limit_bytes = int((await self.tiers.of(user_id)).limits.storage_bytes)
        now = self.clock.now()
        async with self.database.transaction() as tx:
            project = await store.load(tx, user_id, project_id, lock=True)
            store.check_room_for_clip(project)
            key = await self.files.register(tx, user_id, project_id)
            await self.files.reserve(tx, user_id, key, size_bytes, limit_bytes)
            clip = await store.add_clip(
                tx,
                project,
                filename=filename,
                size_bytes=size_bytes,
                upload_key=key,
                duration_ms=0,
                created_at=now,
            )
        url = self.files.objects.upload_url(key, size_bytes, now + LINK_LIFE)
        return project.duration_ms, clip, url, now + LINK_LIFE

    async def confirm(self, user_id: UUID, project_id: UUID, clip_id: UUID) -> tuple[int, Clip]:
        priority = (await self.tiers.of(user_id)).priority
        _, clip = await self._find(user_id, project_id, clip_id)
        if not clip.file_key:
            try:
                await self._admit(user_id, clip)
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
            await self._ensure_previews(tx, project, clip_id, priority)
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

    async def _admit(self, user_id: UUID, clip: Clip) -> None:
        """Check and keep a copy of the upload, because the upload's link can still overwrite it."""
        objects = self.files.objects
        try:
            await self._check_size(clip, clip.upload_key)
            async with self.database.transaction() as tx:
                key = await self.files.register(tx, user_id, clip.project_id)
            await objects.copy(clip.upload_key, key)
        except FileGone:
            raise NotUploaded from None
        kept = False
        try:
            await self._check_size(clip, key)
            async with self._probes, self.scratch.sandbox(_PROBE_SECONDS) as sandbox:
                footage = await probe(sandbox, await objects.fetch(key, sandbox.folder))
            # From here on a failure may have committed, so the copy is left to the sweeper.
            kept = True
            kept = await self._place(user_id, clip, key, footage)
        finally:
            if not kept:
                await objects.remove(key)
        with contextlib.suppress(FileGone):
            await objects.remove(clip.upload_key)

    async def _check_size(self, clip: Clip, key: str) -> None:
        if (size_bytes := await self.files.objects.size(key)) != clip.size_bytes:
            raise WrongSize(clip.size_bytes, size_bytes)

    async def _place(self, user_id: UUID, clip: Clip, key: str, footage: Footage) -> bool:
        """Put a clip on the timeline, unless another request has."""
        async with self.database.transaction() as tx:
            project = await store.load(tx, user_id, clip.project_id, lock=True)
            start_ms, current = project.find(clip.id)
            if current.file_key:
                return False
            if project.duration_ms + footage.duration_ms > limits.MAX_PROJECT_MS:
                raise UnusableMedia(
                    f"With this clip the project would be over {limits.MAX_PROJECT_HOURS} hours."
                )
            await self.files.keep(tx, key, counted_bytes=clip.size_bytes)
            await self.files.discard(tx, files.c.key == clip.upload_key)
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

"""Use cases on whole projects, and on how their clips play."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from uuid import UUID, uuid4

import sqlalchemy as sa

from coinslot.chassis.clock import Clock
from coinslot.chassis.db.database import Database, advisory_lock
from coinslot.chassis.db.paging import Page
from coinslot.chassis.db.records import fetch_one
from coinslot.chassis.errors import Invalid
from coinslot.media_worker.editor.projects import clip_order, store
from coinslot.media_worker.editor.projects.previews_job import previews_of, queue_previews
from coinslot.media_worker.editor.projects.store import Clip, Project
from coinslot.media_worker.errors import NotUploaded, TierLimitReached
from coinslot.media_worker.jobs.queue import Queue
from coinslot.media_worker.processing.probe import FOOTAGE
from coinslot.media_worker.storage.files import Files
from coinslot.media_worker.tables import clips, files, jobs, projects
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

    async def reorder(self, user_id: UUID, project_id: UUID, clip_ids: Sequence[UUID]) -> Project:
        async with self.database.transaction() as tx:
            project = await store.load(tx, user_id, project_id, lock=True)
            return await clip_order.reorder(tx, project, clip_ids)

    async def choose_sound_tracks(
        self, user_id: UUID, project_id: UUID, clip_id: UUID, numbers: Collection[int]
    ) -> tuple[int, Clip]:
        """Tracks are numbered from 1. With no numbers, the default ones are heard."""
        priority = (await self.tiers.of(user_id)).priority
        async with self.database.transaction() as tx:
            project = await store.load(tx, user_id, project_id, lock=True)
            _, clip = project.find(clip_id)
            if not clip.footage:
                raise NotUploaded
            tracks = dict(enumerate(clip.footage.tracks, 1))
            if unknown := set(numbers) - tracks.keys():
                raise Invalid(
                    f"sound_tracks names track {min(unknown)}, and the clip has {len(tracks)}.",
                    field="sound_tracks",
                )
            streams = tuple(sorted({tracks[number].stream for number in numbers}))
            footage = replace(clip.footage, chosen_streams=streams)
            this = clips.update().where(clips.c.id == clip_id)
            await tx.execute(this.values(footage=FOOTAGE.dump_python(footage)))
            if footage.heard != clip.footage.heard:
                await tx.execute(this.values(proxy_key=None, waveform_key=None, thumbnail_key=None))
                stale = clip.proxy_key, clip.waveform_key, clip.thumbnail_key
                await self.files.discard(tx, files.c.key.in_(stale))
                await self.queue.cancel(tx, previews_of(clip))
                await queue_previews(
                    tx, self.queue, user_id, replace(clip, footage=footage), priority
                )
            return (await store.load(tx, user_id, project_id)).find(clip_id)

    async def delete(self, user_id: UUID, project_id: UUID) -> None:
        async with self.database.transaction() as tx:
            await store.load(tx, user_id, project_id, lock=True)
            deleted = projects.update().values(deleted_at=self.clock.now())
            await tx.execute(deleted.where(projects.c.id == project_id))
            await self.queue.cancel(tx, jobs.c.project_id == project_id)
            await self.files.discard(tx, files.c.project_id == project_id)

"""Use cases on a project's edits, captions and transcript."""

from collections.abc import Sequence
from dataclasses import dataclass
from uuid import UUID

from coinslot.chassis.db.database import Database
from coinslot.chassis.db.paging import Page
from coinslot.chassis.db.records import R
from coinslot.media_worker.editor.editing.captions import Caption, retimed
from coinslot.media_worker.editor.editing.timeline import Word
from coinslot.media_worker.editor.engine.export import timeline_of
from coinslot.media_worker.editor.projects import analyses, store, tracks
from coinslot.media_worker.editor.projects.analyses import CompletedAnalysis
from coinslot.media_worker.editor.projects.tracks import Track, Values
from coinslot.media_worker.errors import NotTranscribed


@dataclass(frozen=True)
class ProjectTimeline:
    """A project's timeline. Each method checks that the user owns the project."""

    database: Database
    user_id: UUID
    project_id: UUID

    async def page(self, track: Track[R], page: Page) -> tuple[Sequence[R], str]:
        async with self.database.transaction() as tx:
            return await track.page(tx, await store.load(tx, self.user_id, self.project_id), page)

    async def add(self, track: Track[R], values: Values) -> R:
        async with self.database.transaction() as tx:
            project = await store.load(tx, self.user_id, self.project_id, lock=True)
            return await track.add(tx, project, values)

    async def change(self, track: Track[R], row_id: UUID, changes: Values) -> R:
        async with self.database.transaction() as tx:
            project = await store.load(tx, self.user_id, self.project_id, lock=True)
            return await track.change(tx, project, row_id, changes)

    async def remove(self, track: Track[R], row_id: UUID) -> None:
        async with self.database.transaction() as tx:
            project = await store.load(tx, self.user_id, self.project_id, lock=True)
            await track.remove(tx, project, row_id)

    async def subtitles(self, *, after_cuts: bool) -> list[Caption]:
        async with self.database.transaction() as tx:
            project = await store.load(tx, self.user_id, self.project_id)
            lines = await tracks.caption_lines(tx, project)
            edits = await tracks.enabled_edits(tx, project) if after_cuts else []
        if not lines and project.analysis_id is None:
            raise NotTranscribed
        return list(retimed(lines, timeline_of(project.footages, edits))) if edits else lines

    async def transcript(self) -> tuple[str, list[Word]]:
        async with self.database.transaction() as tx:
            return await analyses.transcript(
                tx, await store.load(tx, self.user_id, self.project_id)
            )

    async def runs(self, page: Page) -> tuple[Sequence[CompletedAnalysis], str]:
        async with self.database.transaction() as tx:
            project = await store.load(tx, self.user_id, self.project_id)
            return await analyses.runs(tx, project, page)

    async def activate(self, analysis_id: UUID) -> CompletedAnalysis:
        async with self.database.transaction() as tx:
            project = await store.load(tx, self.user_id, self.project_id, lock=True)
            return await analyses.activate(tx, project, analysis_id)

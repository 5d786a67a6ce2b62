"""Use cases on a project's edits, captions and transcript."""

from collections.abc import Sequence
from dataclasses import dataclass
from uuid import UUID

from coinslot.chassis.db.database import Database, Row
from coinslot.chassis.db.paging import Page
from coinslot.media_worker.editing.captions import Caption, retimed
from coinslot.media_worker.editing.timeline import Word
from coinslot.media_worker.engine.export import timeline_of
from coinslot.media_worker.errors import NotTranscribed
from coinslot.media_worker.projects import analyses, store, tracks
from coinslot.media_worker.projects.tracks import Track, Values


@dataclass(frozen=True)
class ProjectTimeline:
    """One user's way into one project."""

    database: Database
    user_id: UUID
    project_id: UUID

    async def page(self, track: Track, page: Page) -> tuple[Sequence[Row], str]:
        async with self.database.transaction() as tx:
            return await track.page(tx, await store.load(tx, self.user_id, self.project_id), page)

    async def add(self, track: Track, values: Values) -> Row:
        async with self.database.transaction() as tx:
            project = await store.load(tx, self.user_id, self.project_id, lock=True)
            return await track.add(tx, project, values)

    async def change(self, track: Track, row_id: UUID, changes: Values) -> Row:
        async with self.database.transaction() as tx:
            project = await store.load(tx, self.user_id, self.project_id, lock=True)
            return await track.change(tx, project, row_id, changes)

    async def remove(self, track: Track, row_id: UUID) -> None:
        async with self.database.transaction() as tx:
            project = await store.load(tx, self.user_id, self.project_id, lock=True)
            await track.remove(tx, project, row_id)

    async def subtitles(self, *, after_cuts: bool) -> list[Caption]:
        async with self.database.transaction() as tx:
            project = await store.load(tx, self.user_id, self.project_id)
            lines = await tracks.caption_lines(tx, project)
            edits = await tracks.enabled_edits(tx, project) if after_cuts else []
        if not lines and project.row.analysis_id is None:
            raise NotTranscribed
        return list(retimed(lines, timeline_of(project.footages, edits))) if edits else lines

    async def transcript(self) -> tuple[str, list[Word]]:
        async with self.database.transaction() as tx:
            return await analyses.transcript(
                tx, await store.load(tx, self.user_id, self.project_id)
            )

    async def runs(self, page: Page) -> tuple[Sequence[Row], str]:
        async with self.database.transaction() as tx:
            project = await store.load(tx, self.user_id, self.project_id)
            return await analyses.runs(tx, project, page)

    async def activate(self, analysis_id: UUID) -> Row:
        async with self.database.transaction() as tx:
            project = await store.load(tx, self.user_id, self.project_id, lock=True)
            return await analyses.activate(tx, project, analysis_id)

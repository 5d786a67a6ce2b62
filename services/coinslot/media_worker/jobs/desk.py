"""Use cases on jobs. Here is where a tier is read, and frozen into a spec."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from uuid import UUID

import sqlalchemy as sa

from coinslot.chassis.background import logging_failure
from coinslot.chassis.database import Database, Transaction
from coinslot.chassis.paging import Page
from coinslot.media_worker.editing import modes
from coinslot.media_worker.editing.framing import Framing
from coinslot.media_worker.editing.modes import AnalysisSettings, Mode
from coinslot.media_worker.engine.export import Composition, timeline_of
from coinslot.media_worker.errors import JobEnded, NoDirector, NoSuch, NothingLeft
from coinslot.media_worker.jobs.admission import Admission, Submission
from coinslot.media_worker.jobs.queue import HIDDEN, SUMMARY, Queue, Status, Which
from coinslot.media_worker.jobs.settlement import Settlement
from coinslot.media_worker.jobs.specs import Analysis, Export, Input, Spec
from coinslot.media_worker.projects import store, tracks
from coinslot.media_worker.projects.store import Project
from coinslot.media_worker.tables import Row, jobs, projects
from coinslot.media_worker.tiers import Tiers

AI_MINUTES = "ai_minutes"


@dataclass(frozen=True)
class Desk:
    database: Database
    queue: Queue
    admission: Admission
    settlement: Settlement
    tiers: Tiers
    watermark: str

    async def duration_ms(self, user_id: UUID, project_id: UUID) -> int:
        async with self.database.transaction() as tx:
            return (await store.load(tx, user_id, project_id)).duration_ms

    async def analyse(self, submission: Submission, settings: AnalysisSettings, mode: Mode) -> Row:
        tier = await self.tiers.of(submission.user_id)

        async def plan(_: Transaction, project: Project) -> tuple[Spec, Mapping[str, int]]:
            if settings.director_notes:
                raise NoDirector
            spec = Analysis([Input.of(clip) for clip in project.confirmed], mode, settings)
            return spec, {AI_MINUTES: modes.cost_milli(mode, project.duration_ms)}

        return await self.admission.submit(submission, (mode, settings), tier.priority, plan)

    async def export(self, submission: Submission, framing: Framing, *, captioned: bool) -> Row:
        tier = await self.tiers.of(submission.user_id)

        async def plan(tx: Transaction, project: Project) -> tuple[Spec, Mapping[str, int]]:
            composition = Composition(
                edits=await tracks.enabled_edits(tx, project),
                captions=await tracks.caption_lines(tx, project) if captioned else [],
                framing=framing,
                watermark="" if tier.watermark_free else self.watermark,
            )
            if not timeline_of(project.footages, composition.edits).frames:
                raise NothingLeft
            inputs = [Input.of(clip) for clip in project.confirmed]
            return Export(inputs, composition, tier.limits.export_retention_days), {}

        return await self.admission.submit(submission, (framing, captioned), tier.priority, plan)

    async def get(self, user_id: UUID, job_id: UUID) -> Row:
        async with self.database.transaction() as tx:
            return await _find(tx, user_id, job_id)

    async def page(
        self, user_id: UUID, page: Page, project_id: UUID | None, kind: str | None
    ) -> tuple[Sequence[Row], str]:
        query = sa.select(*SUMMARY).where(_shown_to(user_id), jobs.c.position < page.before)
        if project_id:
            query = query.where(jobs.c.project_id == project_id)
        if kind:
            query = query.where(jobs.c.kind == kind)
        async with self.database.transaction() as tx:
            rows = await tx.execute(query.order_by(jobs.c.position.desc()).limit(page.rows_to_read))
        return page.cut(rows.all(), lambda row: row.position)

    async def cancel(self, user_id: UUID, job_id: UUID) -> Row:
        async with self.database.transaction() as tx:
            await self.queue.cancel(tx, _shown_to(user_id) & (jobs.c.id == job_id))
            job = await _find(tx, user_id, job_id)
        if job.status != Status.CANCELLED:
            raise JobEnded(f"The job has already {job.status}.")
        # So that the credit can be spent by the next request. If this fails, it follows later.
        with logging_failure("settle"):
            await self.settlement.settle(job)
        return job

    async def cancel_all(self, user_id: UUID) -> None:
        async with self.database.transaction() as tx:
            await self.queue.cancel(tx, jobs.c.user_id == user_id)


def _shown_to(user_id: UUID) -> Which:
    in_live_project = jobs.c.project_id.in_(sa.select(projects.c.id).where(store.owned_by(user_id)))
    return sa.and_(jobs.c.user_id == user_id, jobs.c.status.not_in(HIDDEN), in_live_project)


async def _find(tx: Transaction, user_id: UUID, job_id: UUID) -> Row:
    query = sa.select(*SUMMARY).where(_shown_to(user_id), jobs.c.id == job_id)
    if job := (await tx.execute(query)).first():
        return job
    raise NoSuch("job")

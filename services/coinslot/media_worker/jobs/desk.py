"""Use cases on jobs. Here is where a tier is read, and frozen into a spec."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from uuid import UUID

import sqlalchemy as sa

from coinslot.chassis.db.database import Database, Row, Transaction
from coinslot.chassis.db.paging import Page
from coinslot.chassis.work.background import logging_failure
from coinslot.media_worker.assets import store as asset_store
from coinslot.media_worker.director import models, script
from coinslot.media_worker.director.script import Direction, Prop
from coinslot.media_worker.drafts import choices, drafts, overrides
from coinslot.media_worker.drafts.choices import Saved
from coinslot.media_worker.editing import modes, placements
from coinslot.media_worker.editing.modes import AnalysisSettings, Mode
from coinslot.media_worker.engine.export import Composition, timeline_of
from coinslot.media_worker.errors import (
    DirectorNotInTier,
    EmptyProject,
    JobEnded,
    NoSuch,
    NothingLeft,
)
from coinslot.media_worker.jobs.admission import Admission, Submission
from coinslot.media_worker.jobs.queue import HIDDEN, SUMMARY, Queue, Status, Which
from coinslot.media_worker.jobs.settlement import Settlement
from coinslot.media_worker.jobs.specs import AI_MINUTES, TOKENS, Analysis, Export, Input, Spec
from coinslot.media_worker.projects import store, tracks
from coinslot.media_worker.projects.store import Project
from coinslot.media_worker.settings import Settings
from coinslot.media_worker.tables import jobs, projects
from coinslot.media_worker.tiers import Tiers


@dataclass(frozen=True)
class ExportOrder:
    """A request's own settings come before its draft's, and those before its preset's."""

    preset: Saved
    draft_id: UUID | None
    settings: Saved
    edit_overrides: Sequence[Saved]


@dataclass(frozen=True)
class Desk:
    database: Database
    queue: Queue
    admission: Admission
    settlement: Settlement
    tiers: Tiers
    settings: Settings

    async def estimate(
        self, user_id: UUID, project_id: UUID, settings: AnalysisSettings
    ) -> tuple[int, int]:
        """The project's length, and the tokens that would be held."""
        async with self.database.transaction() as tx:
            project = await store.load(tx, user_id, project_id)
            direction = await self._direction(tx, project, settings)
        length_ms = project.duration_ms
        return length_ms, script.most_tokens(direction, length_ms) if direction else 0

    async def analyse(self, submission: Submission, settings: AnalysisSettings, mode: Mode) -> Row:
        tier = await self.tiers.of(submission.user_id)

        async def plan(tx: Transaction, project: Project) -> tuple[Spec, Mapping[str, int]]:
            inputs = _inputs(project)
            costs = {AI_MINUTES: modes.cost_milli(mode, project.duration_ms)}
            if direction := await self._direction(tx, project, settings):
                if not tier.limits.ai_director:
                    raise DirectorNotInTier
                costs[TOKENS] = 1000 * script.most_tokens(direction, project.duration_ms)
            return Analysis(inputs, mode, settings, direction), costs

        return await self.admission.submit(submission, (mode, settings), tier.priority, plan)

    async def _direction(
        self, tx: Transaction, project: Project, settings: AnalysisSettings
    ) -> Direction | None:
        if not (settings.director_notes or settings.model_id):
            return None
        model = await models.chosen(tx, project.id, settings.model_id)
        assets = await asset_store.newest(tx, project.row.user_id, script.MAX_ASSETS)
        library = asset_store.materials(assets)
        props = [Prop(a.id, a.filename, a.description, library[a.id]) for a in assets]
        size = self.settings.director_part_characters
        return Direction(model.id, settings.director_notes, props, size)

    async def export(self, submission: Submission, order: ExportOrder) -> Row:
        tier = await self.tiers.of(submission.user_id)

        async def plan(tx: Transaction, project: Project) -> tuple[Spec, Mapping[str, int]]:
            inputs = _inputs(project)
            draft = await drafts.find(tx, project, order.draft_id) if order.draft_id else None
            framing, captioned = choices.look(
                {**order.preset, **(draft.export_settings if draft else {}), **order.settings}
            )
            cut = await overrides.applied(
                tx, project, order.edit_overrides, draft.edit_overrides if draft else ()
            )
            timeline = timeline_of(project.footages, cut.edits)
            if not timeline.frames:
                raise NothingLeft
            lengths_ms = {asset.id: asset.duration_ms for asset in cut.assets}
            placements.check_load(placements.showings(cut.edits, timeline, lengths_ms))
            composition = Composition(
                edits=cut.edits,
                captions=await tracks.caption_lines(tx, project) if captioned else [],
                framing=framing,
                watermark="" if tier.watermark_free else self.settings.watermark,
            )
            assets = [Input.of(asset) for asset in cut.assets]
            return Export(inputs, composition, tier.limits.export_retention_days, assets), {}

        asked = order.settings, order.edit_overrides
        return await self.admission.submit(submission, asked, tier.priority, plan)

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


def _inputs(project: Project) -> list[Input]:
    if not project.confirmed:
        raise EmptyProject
    return [Input.of(clip) for clip in project.confirmed]


def _shown_to(user_id: UUID) -> Which:
    in_live_project = jobs.c.project_id.in_(sa.select(projects.c.id).where(store.owned_by(user_id)))
    live = sa.or_(jobs.c.project_id.is_(None), in_live_project)
    return sa.and_(jobs.c.user_id == user_id, jobs.c.status.not_in(HIDDEN), live)


async def _find(tx: Transaction, user_id: UUID, job_id: UUID) -> Row:
    query = sa.select(*SUMMARY).where(_shown_to(user_id), jobs.c.id == job_id)
    if job := (await tx.execute(query)).first():
        return job
    raise NoSuch("job")

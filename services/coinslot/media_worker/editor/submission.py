"""Submits analyses and exports. The user's tier is read here, and frozen into the job's spec."""

from collections.abc import Sequence
from dataclasses import dataclass
from uuid import UUID

from coinslot.catalog import AI_MINUTES, TOKENS
from coinslot.chassis.db.database import Database, Transaction
from coinslot.media_worker.assets import store as asset_store
from coinslot.media_worker.assets.inputs import Input
from coinslot.media_worker.editor import choices
from coinslot.media_worker.editor.analysis_job import Analysis
from coinslot.media_worker.editor.choices import Saved
from coinslot.media_worker.editor.director import models, script
from coinslot.media_worker.editor.director.script import Direction, Prop
from coinslot.media_worker.editor.drafts import drafts, overrides
from coinslot.media_worker.editor.editing import modes, placements
from coinslot.media_worker.editor.editing.modes import AnalysisSettings, Mode
from coinslot.media_worker.editor.engine.export import Composition, timeline_of
from coinslot.media_worker.editor.export_job import Export
from coinslot.media_worker.editor.projects import store, tracks
from coinslot.media_worker.editor.projects.store import Project
from coinslot.media_worker.errors import DirectorNotInTier, EmptyProject, NothingLeft
from coinslot.media_worker.jobs.admission import Admission, NewJob, Submission
from coinslot.media_worker.jobs.fingerprint import RequestContent
from coinslot.media_worker.jobs.store import Job
from coinslot.media_worker.settings import Settings
from coinslot.media_worker.tiers import Tiers

# How the first release printed an analysis's settings. Its fingerprints depend on this very text.
_RELEASED_SETTINGS = (
    "AnalysisSettings(language={language!r}, pacing_level={pacing_level!r}, "
    "false_start_sensitivity={false_start_sensitivity!r}, censor_words={censor_words!r}, "
    "censor_with={censor_with!r}, director_notes={director_notes!r}, model_id={model_id!r})"
)


@dataclass(frozen=True)
class ExportChoices:
    """A request's own settings override its draft's, which override its preset's."""

    preset: Saved
    draft_id: UUID | None
    # Every field that the request sets, including the ids of its draft and its preset.
    settings: Saved
    edit_overrides: Sequence[Saved]


@dataclass(frozen=True)
class EditorJobs:
    database: Database
    admission: Admission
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

    async def analyse(self, submission: Submission, settings: AnalysisSettings, mode: Mode) -> Job:
        tier = await self.tiers.of(submission.user_id)

        async def plan(tx: Transaction) -> NewJob:
            project = await store.load(tx, submission.user_id, submission.project_id)
            inputs = _inputs(project)
            costs = {AI_MINUTES: modes.cost_milli(mode, project.duration_ms)}
            if direction := await self._direction(tx, project, settings):
                if not tier.limits.ai_director:
                    raise DirectorNotInTier
                costs[TOKENS] = 1000 * script.most_tokens(direction, project.duration_ms)
            return NewJob(Analysis(inputs, mode, settings, direction), costs, mode)

        defaults = vars(AnalysisSettings())
        fields = {name: value for name, value in vars(settings).items() if value != defaults[name]}
        released = f"({mode!r}, {_RELEASED_SETTINGS.format_map(vars(settings))})"
        if settings.cut_filler_words:
            # That release had no such setting, so none of its jobs can be the same request.
            released = ""
        content = RequestContent(Analysis.kind, fields | {"mode": mode}, released)
        return await self.admission.submit(submission, content, tier.priority, plan)

    async def _direction(
        self, tx: Transaction, project: Project, settings: AnalysisSettings
    ) -> Direction | None:
        if not (settings.director_notes or settings.model_id):
            return None
        model = await models.chosen(tx, project.id, settings.model_id)
        assets = await asset_store.newest(tx, project.user_id, script.MAX_ASSETS)
        materials = tracks.materials(assets)
        props = [Prop(a.id, a.filename, a.description, materials[a.id]) for a in assets]
        size = self.settings.director_part_characters
        return Direction(model.id, settings.director_notes, props, size)

    async def export(self, submission: Submission, chosen: ExportChoices) -> Job:
        tier = await self.tiers.of(submission.user_id)

        async def plan(tx: Transaction) -> NewJob:
            project = await store.load(tx, submission.user_id, submission.project_id)
            inputs = _inputs(project)
            draft = await drafts.find(tx, project, chosen.draft_id) if chosen.draft_id else None
            options = choices.export_options(
                {**chosen.preset, **(draft.export_settings if draft else {}), **chosen.settings}
            )
            cut = await overrides.applied(
                tx, project, chosen.edit_overrides, draft.edit_overrides if draft else ()
            )
            if options.audio_only:
                cut = _sound_of(project, cut)
            timeline = timeline_of(project.footages, cut.edits)
            if not timeline.frames:
                raise NothingLeft
            lengths_ms = {asset.id: asset.duration_ms for asset in cut.assets}
            placements.check_load(placements.showings(cut.edits, timeline, lengths_ms))
            captioned = options.burn_captions and not options.audio_only
            unmarked = tier.watermark_free or options.audio_only
            composition = Composition(
                edits=cut.edits,
                captions=await tracks.caption_lines(tx, project) if captioned else [],
                framing=options.framing,
                watermark="" if unmarked else self.settings.watermark,
                audio_only=options.audio_only,
                loudness_lufs=options.loudness_lufs,
            )
            assets = [Input.of(asset) for asset in cut.assets]
            return NewJob(Export(inputs, composition, tier.limits.export_retention_days, assets))

        released = repr((chosen.settings, chosen.edit_overrides))
        content = RequestContent(Export.kind, chosen.settings, released)
        return await self.admission.submit(submission, content, tier.priority, plan)


def _sound_of(project: Project, cut: overrides.Cut) -> overrides.Cut:
    """Without the pictures that are placed, so that the job does not fetch them."""
    edits = [edit for edit in cut.edits if edit.kind not in placements.PICTURES]
    music = [asset for asset in cut.assets if asset.id in {edit.asset_id for edit in edits}]
    if not music and not any(footage.heard for footage in project.footages):
        raise NothingLeft("audio_only is set, and the project has no sound.")
    return overrides.Cut(edits, music)


def _inputs(project: Project) -> list[Input]:
    if not project.confirmed:
        raise EmptyProject
    return [Input.of(clip) for clip in project.confirmed]

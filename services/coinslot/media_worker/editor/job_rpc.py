"""The routes that start the editor's jobs. They share a gRPC service with those of `JobRpc`."""

from dataclasses import dataclass
from uuid import UUID

from coinslot.api.media.v1 import jobs_pb2 as pb
from coinslot.chassis.rpc.call import Call
from coinslot.chassis.rpc.wire import choice
from coinslot.media_worker.editor import choices
from coinslot.media_worker.editor.drafts.presets import Presets
from coinslot.media_worker.editor.editing import modes
from coinslot.media_worker.editor.editing.modes import AnalysisSettings, Mode
from coinslot.media_worker.editor.submission import EditorJobs, ExportChoices
from coinslot.media_worker.jobs.messages import submission_of
from coinslot.media_worker.jobs.rpc import JobRpc


@dataclass(frozen=True)
class EditorJobRpc(JobRpc):
    editor: EditorJobs
    analysis_presets: Presets
    preview_presets: Presets

    async def estimate_analysis(
        self, request: pb.AnalysisRequest, call: Call
    ) -> pb.EstimateAnalysisResponse:
        settings, mode = await self._analysis(request, call)
        duration_ms, tokens = await self.editor.estimate(
            call.user_id, UUID(request.project_id), settings
        )
        return pb.EstimateAnalysisResponse(
            mode=mode,
            minutes=modes.minutes_of(duration_ms),
            rate=modes.RATES_MILLI[mode] / 1000,
            ai_minutes=modes.cost_milli(mode, duration_ms) / 1000,
            tokens=tokens,
        )

    async def start_analysis(self, request: pb.AnalysisRequest, call: Call) -> pb.Job:
        submission = submission_of(call, request.project_id)
        job = await self.editor.analyse(submission, *await self._analysis(request, call))
        return self.messages.accepted(call, job)

    async def start_export(self, request: pb.StartExportRequest, call: Call) -> pb.Job:
        chosen = ExportChoices(
            await self.preview_presets.settings(call.user_id, request.preset_id),
            UUID(request.draft_id) if request.draft_id else None,
            choices.saved(request),
            choices.overrides(request.edit_overrides),
        )
        job = await self.editor.export(submission_of(call, request.project_id), chosen)
        return self.messages.accepted(call, job)

    async def _analysis(
        self, request: pb.AnalysisRequest, call: Call
    ) -> tuple[AnalysisSettings, Mode]:
        preset = await self.analysis_presets.settings(call.user_id, request.preset_id)
        settings = choices.analysis_settings(preset | choices.saved(request))
        return settings, modes.mode_of(settings, choice(request, "mode", list(Mode)))

"""The routes of jobs."""

from dataclasses import dataclass
from uuid import UUID

from coinslot.api.media.v1 import jobs_pb2 as pb
from coinslot.chassis.db.database import Row
from coinslot.chassis.db.paging import Page
from coinslot.chassis.rpc.call import Call
from coinslot.media_worker.drafts import choices
from coinslot.media_worker.drafts.presets import Presets
from coinslot.media_worker.editing import modes
from coinslot.media_worker.editing.modes import AnalysisSettings, Mode
from coinslot.media_worker.jobs.desk import Desk, ExportOrder
from coinslot.media_worker.jobs.messages import accepted, message_of, submission_of
from coinslot.media_worker.jobs.specs import KINDS
from coinslot.media_worker.storage.files import Files
from coinslot.media_worker.wire import choice


@dataclass(frozen=True)
class JobRpc:
    desk: Desk
    files: Files
    analysis_presets: Presets
    preview_presets: Presets

    async def estimate_analysis(
        self, request: pb.AnalysisRequest, call: Call
    ) -> pb.EstimateAnalysisResponse:
        settings, mode = await self._analysis(request, call)
        duration_ms, tokens = await self.desk.estimate(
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
        job = await self.desk.analyse(submission, *await self._analysis(request, call))
        return accepted(call, job)

    async def start_export(self, request: pb.StartExportRequest, call: Call) -> pb.Job:
        order = ExportOrder(
            await self.preview_presets.settings(call.user_id, request.preset_id),
            UUID(request.draft_id) if request.draft_id else None,
            choices.saved(request),
            choices.overrides(request.edit_overrides),
        )
        job = await self.desk.export(submission_of(call, request.project_id), order)
        return accepted(call, job, self.files)

    async def list_jobs(self, request: pb.ListJobsRequest, call: Call) -> pb.ListJobsResponse:
        rows, cursor = await self.desk.page(
            call.user_id,
            Page.of(request.cursor, request.limit),
            UUID(request.project_id) if request.project_id else None,
            choice(request, "kind", KINDS),
        )
        return pb.ListJobsResponse(jobs=map(self._job, rows), next_cursor=cursor)

    async def get_job(self, request: pb.GetJobRequest, call: Call) -> pb.Job:
        return self._job(await self.desk.get(call.user_id, UUID(request.job_id)))

    async def cancel_job(self, request: pb.CancelJobRequest, call: Call) -> pb.Job:
        return self._job(await self.desk.cancel(call.user_id, UUID(request.job_id)))

    def _job(self, job: Row) -> pb.Job:
        return message_of(job, self.files)

    async def _analysis(
        self, request: pb.AnalysisRequest, call: Call
    ) -> tuple[AnalysisSettings, Mode]:
        preset = await self.analysis_presets.settings(call.user_id, request.preset_id)
        settings = choices.analysis_settings(preset | choices.saved(request))
        return settings, modes.mode_of(settings, choice(request, "mode", list(Mode)))

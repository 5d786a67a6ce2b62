"""The routes of jobs."""

from dataclasses import dataclass
from datetime import datetime
from uuid import UUID

from coinslot.api.media.v1 import jobs_pb2 as pb
from coinslot.chassis.call import Call
from coinslot.chassis.paging import Page
from coinslot.chassis.wire import timestamp
from coinslot.media_worker.editing import modes
from coinslot.media_worker.editing.framing import ASPECT_RATIOS, ORIGINAL, Crop, Framing
from coinslot.media_worker.editing.modes import AnalysisSettings, Mode
from coinslot.media_worker.editing.timeline import EditKind
from coinslot.media_worker.jobs.admission import Submission
from coinslot.media_worker.jobs.desk import AI_MINUTES, Desk
from coinslot.media_worker.jobs.specs import KINDS
from coinslot.media_worker.storage.files import Files
from coinslot.media_worker.tables import Row
from coinslot.media_worker.wire import choice


@dataclass(frozen=True)
class JobServicer:
    desk: Desk
    files: Files

    async def estimate_analysis(
        self, request: pb.AnalysisRequest, call: Call
    ) -> pb.EstimateAnalysisResponse:
        _, mode = _analysis(request)
        duration_ms = await self.desk.duration_ms(call.user_id, UUID(request.project_id))
        return pb.EstimateAnalysisResponse(
            mode=mode,
            minutes=modes.minutes_of(duration_ms),
            rate=modes.RATES_MILLI[mode] / 1000,
            ai_minutes=modes.cost_milli(mode, duration_ms) / 1000,
        )

    async def start_analysis(self, request: pb.AnalysisRequest, call: Call) -> pb.Job:
        job = await self.desk.analyse(_submission(request.project_id, call), *_analysis(request))
        call.answer_with(202)
        return self._job(job)

    async def start_export(self, request: pb.StartExportRequest, call: Call) -> pb.Job:
        crop = request.crop
        framing = Framing(
            choice(request, "aspect_ratio", ASPECT_RATIOS) or ORIGINAL,
            Crop(crop.x, crop.y, crop.width, crop.height) if request.HasField("crop") else Crop(),
            request.resolution,
        )
        submission = _submission(request.project_id, call)
        job = await self.desk.export(submission, framing, captioned=request.burn_captions)
        call.answer_with(202)
        return self._job(job)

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
        return pb.Job(
            id=str(job.id),
            project_id=str(job.project_id),
            kind=job.kind,
            status=job.status,
            progress=job.progress,
            attempts=job.attempts,
            last_error=job.last_error,
            error_code=job.error_code,
            correlation_id=job.correlation_id,
            priority=job.priority,
            mode=job.mode,
            ai_minutes=job.costs.get(AI_MINUTES, 0) / 1000,
            export=self._export(job) if job.result else None,
            created_at=timestamp(job.created_at),
            updated_at=timestamp(job.updated_at),
        )

    def _export(self, job: Row) -> pb.Export:
        facts = dict(job.result)
        key, expires_at = facts.pop("key"), datetime.fromisoformat(facts.pop("expires_at"))
        url = self.files.url(key, expires_at)
        return pb.Export(url=url, expires_at=timestamp(expires_at), **facts)


def _submission(project_id: str, call: Call) -> Submission:
    key = call.metadata.get("idempotency-key", "").strip()
    return Submission(call.user_id, UUID(project_id), key)


def _analysis(request: pb.AnalysisRequest) -> tuple[AnalysisSettings, Mode]:
    settings = AnalysisSettings(
        language=modes.language_named(request.language),
        pacing_level=request.pacing_level,
        false_start_sensitivity=request.false_start_sensitivity,
        censor_words=tuple(filter(None, map(str.strip, request.censor_words))),
        censor_with=choice(request, "censor_with", (EditKind.BLEEP, EditKind.MUTE))
        or EditKind.BLEEP,
        director_notes=request.director_notes.strip(),
    )
    return settings, modes.mode_of(settings, choice(request, "mode", list(Mode)))

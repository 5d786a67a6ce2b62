"""A job, and a request for one, as they cross the wire."""

from dataclasses import dataclass
from uuid import UUID

from coinslot.api.media.v1 import jobs_pb2 as pb
from coinslot.catalog import AI_MINUTES, TOKENS
from coinslot.chassis.rpc.call import Call
from coinslot.chassis.rpc.wire import timestamp
from coinslot.media_worker.jobs.admission import Submission
from coinslot.media_worker.jobs.kind import Kinds
from coinslot.media_worker.jobs.store import Job
from coinslot.media_worker.storage.files import Files


def submission_of(call: Call, project_id: str = "") -> Submission:
    key = call.metadata.get("idempotency-key", "").strip()
    return Submission(call.user_id, UUID(project_id) if project_id else None, key)


@dataclass(frozen=True)
class JobMessages:
    kinds: Kinds
    files: Files

    def accepted(self, call: Call, job: Job) -> pb.Job:
        call.answer_with(202)
        return self.of(job)

    def of(self, job: Job) -> pb.Job:
        result = self.kinds[job.kind].reply_fields(job.result, self.files) if job.result else {}
        return pb.Job(
            id=str(job.id),
            project_id=str(job.project_id or ""),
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
            tokens=job.costs.get(TOKENS, 0) / 1000,
            created_at=timestamp(job.created_at),
            updated_at=timestamp(job.updated_at),
            **result,
        )

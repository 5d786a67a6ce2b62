"""A job, and a request for one, as they cross the wire."""

from dataclasses import dataclass
from typing import Any
from uuid import UUID

from coinslot.api.media.v1 import jobs_pb2 as pb
from coinslot.catalog import AI_MINUTES, TOKENS
from coinslot.chassis.rpc.call import Call
from coinslot.chassis.rpc.wire import timestamp
from coinslot.media_worker.jobs.admission import Submission
from coinslot.media_worker.jobs.kind import JobSpec, Kinds
from coinslot.media_worker.jobs.store import Job
from coinslot.media_worker.storage.files import Files

# So that a full page stays below the size limit of a gRPC message.
_MAX_LISTED_OUTPUT_BYTES = 8 * 1024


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

    def listed(self, job: Job) -> pb.Job:
        message = self.of(job)
        if message.output.ByteSize() > _MAX_LISTED_OUTPUT_BYTES:
            message.ClearField("output")
        return message

    def of(self, job: Job) -> pb.Job:
        kind = self.kinds.get(job.kind, JobSpec)
        result = kind.reply_fields(job.result, self.files) if job.result else {}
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
            **(_task_fields(job) if job.task else {}),
            **result,
        )


def _task_fields(job: Job) -> dict[str, Any]:
    amounts = job.costs if job.charges is None else job.charges
    unit = next(iter(job.costs), "")
    return {"task": job.task, "unit": unit, "cost": amounts.get(unit, 0) / 1000}

"""A job, and a request for one, as they cross the wire."""

from datetime import datetime
from uuid import UUID

from coinslot.api.media.v1 import jobs_pb2 as pb
from coinslot.chassis.db.database import Row
from coinslot.chassis.rpc.call import Call
from coinslot.chassis.rpc.wire import timestamp
from coinslot.media_worker.jobs.admission import Submission
from coinslot.media_worker.jobs.specs import AI_MINUTES, TOKENS, Export
from coinslot.media_worker.storage.files import Files


def submission_of(call: Call, project_id: str = "") -> Submission:
    key = call.metadata.get("idempotency-key", "").strip()
    return Submission(call.user_id, UUID(project_id) if project_id else None, key)


def accepted(call: Call, job: Row, files: Files | None = None) -> pb.Job:
    call.answer_with(202)
    return message_of(job, files)


def message_of(job: Row, files: Files | None) -> pb.Job:
    """`files` is needed for an export's link."""
    result = dict(job.result or {})
    if files and result and job.kind == Export.kind:
        key, expires_at = result.pop("key"), datetime.fromisoformat(result.pop("expires_at"))
        url = files.url(key, expires_at)
        result = {"export": pb.Export(url=url, expires_at=timestamp(expires_at), **result)}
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

"""What the rest of the system hears when a job changes."""

from collections.abc import Iterator

from google.protobuf.message import Message

from coinslot.api.media.v1.events_pb2 import JobEnded, JobQueued, TaskJobQueued
from coinslot.api.notifier.v1.events_pb2 import NoticeIssued
from coinslot.media_worker.jobs.kind import JobSpec, Kinds
from coinslot.media_worker.jobs.store import ENDED, HIDDEN, Job, Status

_SHOWN = ("kind", "status", "progress", "attempts", "last_error", "error_code", "correlation_id")


def events_of(job: Job, kinds: Kinds) -> Iterator[Message]:
    if job.status in HIDDEN:
        return
    if job.status == Status.QUEUED:
        yield (TaskJobQueued if job.task else JobQueued)(job_id=str(job.id))
    elif job.status in ENDED:
        yield JobEnded(
            job_id=str(job.id),
            user_id=str(job.user_id),
            kind=job.kind,
            task=job.task,
            status=job.status,
            error_code=job.error_code if job.status == Status.FAILED else "",
        )
    yield _notice(job, kinds.get(job.kind, JobSpec))


def _notice(job: Job, kind: type[JobSpec]) -> NoticeIssued:
    notice = NoticeIssued(user_id=str(job.user_id), type="job.updated")
    notice.data.update({name: getattr(job, name) for name in _SHOWN})
    notice.data.update({"id": str(job.id), "project_id": str(job.project_id or "")})
    notice.data["updated_at"] = job.updated_at.isoformat().replace("+00:00", "Z")
    if job.task:
        notice.data["task"] = job.task
    name = (job.task or job.kind).replace("_", " ")
    if not kind.automatic and job.status == Status.COMPLETED:
        notice.title = f"Your {name} is ready"
        notice.body = kind.notification_body(job.result or {})
    elif not kind.automatic and job.status == Status.FAILED:
        notice.title, notice.body = f"Your {name} failed", f"{job.last_error} It cost nothing."
    return notice

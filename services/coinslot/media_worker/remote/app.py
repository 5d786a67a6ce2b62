"""Wires tasks into the API role."""

from collections.abc import Mapping
from datetime import timedelta

from coinslot.catalog.tasks import Task
from coinslot.chassis.host import Host
from coinslot.media_worker.jobs.admission import Admission
from coinslot.media_worker.jobs.messages import JobMessages
from coinslot.media_worker.processing.scratch import Scratch
from coinslot.media_worker.remote.expiry import Expiry
from coinslot.media_worker.remote.rpc import TaskRpc
from coinslot.media_worker.remote.spool import MAX_JSON_BYTES, Spool
from coinslot.media_worker.remote.task_jobs import TaskJobs
from coinslot.media_worker.remote.webhooks import Webhooks, WebhookUrls
from coinslot.media_worker.settings import Settings
from coinslot.media_worker.tiers import Tiers


def serve_tasks(
    host: Host,
    settings: Settings,
    tasks: Mapping[str, Task],
    tiers: Tiers,
    scratch: Scratch,
    admission: Admission,
    messages: JobMessages,
) -> None:
    database, clock, files = host.database, host.clock, messages.files
    # A webhook's body has files as base64, and is spooled beside what that decodes to.
    webhook_bytes = settings.task_output_max_bytes * 7 // 3 + MAX_JSON_BYTES
    webhooks = Webhooks(
        tasks, WebhookUrls(settings), database, files, lambda: Spool(scratch, webhook_bytes), clock
    )
    task_jobs = TaskJobs(tasks, database, admission, tiers, files, clock)
    host.serve("TaskService", TaskRpc(task_jobs, webhooks, messages))
    expiry = Expiry(tasks, database, admission.queue, clock)
    host.background.every(timedelta(minutes=1), "expire_tasks", expiry.sweep)
    host.gauge(
        "coinslot.tasks.running",
        "Jobs that take a slot of their task.",
        "SELECT count(*) FROM predictions WHERE due_at IS NOT NULL",
    )

"""The API role's wiring. The worker role's is in `worker/app.py`."""

import asyncio
from datetime import timedelta
from uuid import UUID

from coinslot.api.auth.v1.events_pb2 import UserDeleted, UserSuspended
from coinslot.api.entitlement.v1.entitlement_pb2_grpc import EntitlementServiceStub
from coinslot.api.entitlement.v1.usage_pb2_grpc import UsageServiceStub
from coinslot.api.ledger.v1.ledger_pb2_grpc import LedgerServiceStub
from coinslot.catalog import Module, load
from coinslot.chassis.host import Host, Service
from coinslot.chassis.rpc.user_data import UserDataRpc
from coinslot.media_worker import user_data
from coinslot.media_worker.assets.assets import Assets
from coinslot.media_worker.assets.rpc import AssetRpc
from coinslot.media_worker.cleanup import Cleanup
from coinslot.media_worker.editor.app import serve_editor
from coinslot.media_worker.jobs.admin_rpc import JobAdminRpc
from coinslot.media_worker.jobs.admission import Admission
from coinslot.media_worker.jobs.jobs import Jobs
from coinslot.media_worker.jobs.messages import JobMessages
from coinslot.media_worker.jobs.queue import Queue
from coinslot.media_worker.jobs.rpc import JobRpc
from coinslot.media_worker.jobs.settlement import POLL_SECONDS, Settlement
from coinslot.media_worker.kinds import KINDS
from coinslot.media_worker.processing.scratch import Scratch
from coinslot.media_worker.remote.app import serve_tasks
from coinslot.media_worker.settings import Settings
from coinslot.media_worker.storage.files import Files, objects_for
from coinslot.media_worker.storage.rpc import FileRpc
from coinslot.media_worker.storage.uploads import FileUploads
from coinslot.media_worker.tiers import Tiers


async def wire(host: Host, settings: Settings) -> None:
    database, clock = host.database, host.clock
    catalog = load(settings.catalog)
    host.modules_off = catalog.modules_off
    tiers = Tiers(host.peers.stub(EntitlementServiceStub))
    files = Files(objects_for(settings, clock), database, clock)
    scratch = Scratch(settings.scratch_dir, settings.media_memory_bytes)

    queue = Queue(database, host.outbox, clock, settings, KINDS)
    settlement = Settlement(database, host.peers.stub(LedgerServiceStub))
    admission = Admission(database, queue, settlement, host.peers.stub(UsageServiceStub), clock)
    jobs, job_messages = Jobs(database, queue, settlement), JobMessages(KINDS, files)
    uploads = FileUploads(files, database, clock)
    assets = Assets(database, files, uploads, admission, tiers, scratch, clock)
    cleanup = Cleanup(database, files, queue, clock)

    job_rpc = JobRpc(jobs, job_messages)
    if Module.EDITOR in catalog.modules:
        serve_editor(host, settings, tiers, files, scratch, admission, job_rpc)
    else:
        host.serve("JobService", job_rpc)
    serve_tasks(host, settings, catalog.tasks, tiers, scratch, admission, job_messages)
    host.serve("JobAdminService", JobAdminRpc(database, jobs, clock))
    host.serve("AssetService", AssetRpc(assets, files, job_messages))
    host.serve("FileService", FileRpc(files.objects))

    host.consume(UserSuspended, lambda event, _: jobs.cancel_all(UUID(event.user_id)))
    host.consume(UserDeleted, lambda event, _: cleanup.forget_user(event, tiers))

    async def settle() -> None:
        await queue.unsettled.wait(POLL_SECONDS)
        await settlement.catch_up()
        await admission.clear_abandoned()

    host.gauge(
        "coinslot.jobs.queued",
        "Jobs that are waiting.",
        "SELECT count(*) FROM jobs WHERE status = 'queued'",
    )
    host.gauge(
        "coinslot.jobs.oldest_seconds",
        "How long the job that has waited longest has waited.",
        "SELECT extract(epoch FROM now() - min(due_at)) FROM jobs WHERE status = 'queued'",
    )
    host.background.repeat("settle", settle)
    host.background.every(timedelta(minutes=10), "sweep", cleanup.sweep)
    host.background.spawn("tidy", asyncio.to_thread(scratch.tidy))
    host.serve("UserDataService", UserDataRpc(host.database, user_data.SECTIONS))


SERVICE = Service("media-worker", Settings, wire)

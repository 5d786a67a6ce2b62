"""The API role's wiring. The worker role's is in `worker/app.py`."""

import asyncio
from datetime import timedelta
from uuid import UUID

from coinslot.api.auth.v1.events_pb2 import UserDeleted, UserSuspended
from coinslot.api.entitlement.v1.entitlement_pb2_grpc import EntitlementServiceStub
from coinslot.api.entitlement.v1.usage_pb2_grpc import UsageServiceStub
from coinslot.api.ledger.v1.ledger_pb2_grpc import LedgerServiceStub
from coinslot.chassis.host import Host, Service
from coinslot.chassis.security.sealing import Sealer
from coinslot.media_worker import limits
from coinslot.media_worker.assets.rpc import AssetRpc
from coinslot.media_worker.assets.shelf import Shelf
from coinslot.media_worker.director.models import Models
from coinslot.media_worker.director.rpc import ModelRpc
from coinslot.media_worker.drafts import choices
from coinslot.media_worker.drafts.drafts import Drafts
from coinslot.media_worker.drafts.presets import Presets
from coinslot.media_worker.drafts.rpc import DraftRpc, PresetRpc
from coinslot.media_worker.engine.scratch import Scratch
from coinslot.media_worker.imports.requests import Imports
from coinslot.media_worker.imports.rpc import ImportRpc
from coinslot.media_worker.jobs.admission import Admission
from coinslot.media_worker.jobs.desk import Desk
from coinslot.media_worker.jobs.queue import Queue
from coinslot.media_worker.jobs.rpc import JobRpc
from coinslot.media_worker.jobs.settlement import POLL_SECONDS, Settlement
from coinslot.media_worker.projects.analyses_rpc import AnalysisRpc
from coinslot.media_worker.projects.library import Library
from coinslot.media_worker.projects.rpc import ProjectRpc
from coinslot.media_worker.projects.timeline_rpc import TimelineRpc
from coinslot.media_worker.projects.uploads import Uploads
from coinslot.media_worker.settings import Settings
from coinslot.media_worker.storage.files import Files, objects_for
from coinslot.media_worker.storage.rpc import FileRpc
from coinslot.media_worker.tiers import Tiers


async def wire(host: Host, settings: Settings) -> None:
    database, clock = host.database, host.clock
    tiers = Tiers(host.peers.stub(EntitlementServiceStub))
    files = Files(objects_for(settings, clock), database, clock)
    scratch = Scratch(settings.scratch_dir, settings.media_memory_bytes)

    queue = Queue(database, host.outbox, clock, settings)
    settlement = Settlement(database, host.peers.stub(LedgerServiceStub))
    admission = Admission(database, queue, settlement, host.peers.stub(UsageServiceStub), clock)
    desk = Desk(database, queue, admission, settlement, tiers, settings)
    library = Library(database, files, queue, tiers, clock)
    uploads = Uploads(database, files, queue, tiers, scratch, clock)
    shelf = Shelf(database, files, admission, tiers, scratch, clock)
    models = Models(database, Sealer(settings.secret_key), settings.allowed_networks)
    presets = (
        Presets(database, "analysis", limits.MAX_ANALYSIS_PRESETS, choices.analysis_settings),
        Presets(database, "preview", limits.MAX_PREVIEW_PRESETS, choices.look),
    )

    host.serve("ProjectService", ProjectRpc(library, uploads, files))
    host.serve("TimelineService", TimelineRpc(database))
    host.serve("AnalysisService", AnalysisRpc(database))
    host.serve("JobService", JobRpc(desk, files, *presets))
    host.serve("AssetService", AssetRpc(shelf, files))
    host.serve("DraftService", DraftRpc(Drafts(database, clock)))
    host.serve("PresetService", PresetRpc(*presets))
    host.serve("ImportService", ImportRpc(Imports(admission, files, tiers, settings)))
    host.serve("ModelService", ModelRpc(models))
    host.serve("FileService", FileRpc(files.objects))

    host.consume(UserSuspended, lambda event, _: desk.cancel_all(UUID(event.user_id)))
    host.consume(UserDeleted, lambda event, _: library.erase(UUID(event.user_id)))

    async def settle() -> None:
        await queue.unsettled.wait(POLL_SECONDS)
        await admission.clear_abandoned()
        await settlement.catch_up()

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
    host.background.every(timedelta(minutes=10), "sweep", library.sweep)
    host.background.spawn("tidy", asyncio.to_thread(scratch.tidy))


SERVICE = Service("media-worker", Settings, wire)

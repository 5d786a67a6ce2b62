"""The worker role's wiring. It serves nothing but its health."""

import asyncio
import logging

from coinslot.api.ledger.v1.ledger_pb2_grpc import LedgerServiceStub
from coinslot.api.media.v1.events_pb2 import JobQueued
from coinslot.catalog import Module, load
from coinslot.chassis.host import Host, Service
from coinslot.media_worker.editor.speech import endpoint
from coinslot.media_worker.jobs.kind import Attempt
from coinslot.media_worker.jobs.queue import Queue
from coinslot.media_worker.jobs.settlement import POLL_SECONDS, Settlement
from coinslot.media_worker.jobs.store import Job
from coinslot.media_worker.kinds import KINDS, LOCAL_KINDS
from coinslot.media_worker.processing.sandbox import Progress
from coinslot.media_worker.processing.scratch import Scratch
from coinslot.media_worker.settings import Settings
from coinslot.media_worker.storage.files import Files, objects_for
from coinslot.media_worker.worker.job_signals import JobSignals
from coinslot.media_worker.worker.runner import Runner
from coinslot.media_worker.worker.tasks import run_tasks

log = logging.getLogger(__name__)


async def wire(host: Host, settings: Settings) -> None:
    database, clock = host.database, host.clock
    catalog = load(settings.catalog)
    files = Files(objects_for(settings, clock), database, clock)
    scratch = Scratch(settings.scratch_dir, settings.media_memory_bytes)
    queue = Queue(database, host.outbox, clock, settings, KINDS)
    settlement = Settlement(database, host.peers.stub(LedgerServiceStub))

    def new_attempt(job: Job, progress: Progress) -> Attempt:
        return Attempt(job, progress, database, queue, files, scratch, settings, clock)

    async def recover() -> None:
        await queue.reclaim()
        await settlement.catch_up()
        await queue.unsettled.wait(POLL_SECONDS)

    if Module.EDITOR in catalog.modules:
        url, model = settings.transcription_url, settings.transcription_model
        if url and (advice := endpoint.model_fault(model) or endpoint.model_ending(url, model)):
            log.warning(advice)
        signals = JobSignals(host.bus, clock, JobQueued)
        runner = Runner(
            database, queue, LOCAL_KINDS, new_attempt, signals, host.background, settings.job_slots
        )
        host.background.repeat("signals", signals.listen)
        host.background.repeat("jobs", runner.start_next)
    if catalog.tasks:
        await run_tasks(host, settings, catalog.tasks, queue, files, scratch)
    host.background.repeat("recover", recover)
    host.background.spawn("tidy", asyncio.to_thread(scratch.tidy))


SERVICE = Service("media-worker", Settings, wire)

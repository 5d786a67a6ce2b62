"""The worker role's wiring. It serves nothing but its health."""

import asyncio
import os
from pathlib import Path

from coinslot.api.ledger.v1.ledger_pb2_grpc import LedgerServiceStub
from coinslot.chassis.host import Host, Service
from coinslot.media_worker.director.directing import Director
from coinslot.media_worker.engine.scratch import Scratch
from coinslot.media_worker.jobs.queue import Queue
from coinslot.media_worker.jobs.settlement import POLL_SECONDS, Settlement
from coinslot.media_worker.settings import Settings
from coinslot.media_worker.speech.order import Endpoint, Model
from coinslot.media_worker.storage.files import Files, objects_for
from coinslot.media_worker.worker.arrivals import Arrivals
from coinslot.media_worker.worker.runner import Runner
from coinslot.media_worker.worker.tasks import Tasks
from coinslot.media_worker.worker.tickets import Tickets

_MAX_DEFAULT_THREADS = 4


def _recogniser(settings: Settings) -> Model | Endpoint:
    if settings.transcription_url:
        key = settings.transcription_api_key.get_secret_value().strip()
        return Endpoint(settings.transcription_url, settings.transcription_model, key)
    # The child has a working directory of its own.
    folder = Path(settings.whisper_model).expanduser()
    return Model(
        str(folder.resolve()) if folder.is_dir() else settings.whisper_model,
        settings.whisper_cache_dir.expanduser().resolve(),
        settings.whisper_threads or min(os.cpu_count() or 1, _MAX_DEFAULT_THREADS),
    )


async def wire(host: Host, settings: Settings) -> None:
    database, clock = host.database, host.clock
    files = Files(objects_for(settings, clock), database, clock)
    scratch = Scratch(settings.scratch_dir, settings.media_memory_bytes)
    queue = Queue(database, host.outbox, clock, settings)
    settlement = Settlement(database, host.peers.stub(LedgerServiceStub))
    tickets = Tickets(host.bus, clock)
    director, arrivals = Director(database, settings), Arrivals(files, queue, settings, clock)
    tasks = Tasks(
        files, scratch, _recogniser(settings), director, arrivals, settings.media_time_factor, clock
    )
    runner = Runner(database, queue, tasks, tickets, host.background, settings.job_slots)

    async def recover() -> None:
        await queue.reclaim()
        await settlement.catch_up()
        await queue.unsettled.wait(POLL_SECONDS)

    host.background.repeat("tickets", tickets.listen)
    host.background.repeat("jobs", runner.start_next)
    host.background.repeat("recover", recover)
    host.background.spawn("tidy", asyncio.to_thread(scratch.tidy))


SERVICE = Service("media-worker", Settings, wire)

"""Wires tasks into the worker role."""

from collections.abc import Mapping

from coinslot.api.media.v1.events_pb2 import TaskJobQueued
from coinslot.catalog.tasks import Task
from coinslot.chassis.host import Host
from coinslot.chassis.http import HttpClient
from coinslot.media_worker.jobs.queue import Queue
from coinslot.media_worker.processing.scratch import Scratch
from coinslot.media_worker.remote.dispatcher import Dispatcher
from coinslot.media_worker.remote.follower import Follower
from coinslot.media_worker.remote.lease import PredictionLease
from coinslot.media_worker.remote.outcomes import Outcomes
from coinslot.media_worker.remote.outputs import OutputCopier
from coinslot.media_worker.remote.servers import registry
from coinslot.media_worker.remote.spool import Spool
from coinslot.media_worker.remote.webhooks import WebhookUrls
from coinslot.media_worker.settings import Settings
from coinslot.media_worker.storage.files import Files, objects_for
from coinslot.media_worker.worker.job_signals import JobSignals


async def run_tasks(
    host: Host,
    settings: Settings,
    tasks: Mapping[str, Task],
    queue: Queue,
    files: Files,
    scratch: Scratch,
) -> None:
    database, clock = host.database, host.clock
    http = await host.resources.enter_async_context(registry.new_client())
    guarded_http = await host.resources.enter_async_context(
        HttpClient("an output's link", 60, allowed_networks=settings.allowed_networks)
    )
    connections = {name: registry.connect(name, task, http) for name, task in tasks.items()}
    copier = OutputCopier(files, http, guarded_http, clock)
    objects = objects_for(settings.model_copy(update={"public_url": settings.url_for_tasks}), clock)
    webhook_urls = WebhookUrls(settings)

    def new_follower(lease: PredictionLease) -> Follower:
        connection = connections[lease.prediction.task]
        server = registry.SERVERS[connection.task.kind](connection)
        spool = Spool(scratch, settings.task_output_max_bytes)
        return Follower(lease, connection, server, spool, copier, objects, webhook_urls, clock)

    signals = JobSignals(host.bus, clock, TaskJobQueued)
    outcomes = Outcomes(database, queue, files, clock)
    dispatcher = Dispatcher(tasks, database, outcomes, new_follower, signals.wake, settings)
    host.resources.push_async_callback(dispatcher.stop)
    host.background.repeat("task_signals", signals.listen)
    host.background.repeat("tasks", lambda: dispatcher.dispatch(signals.wait))
    host.background.repeat("watch_predictions", dispatcher.watch)

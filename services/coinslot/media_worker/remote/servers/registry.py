"""The kinds of server, by their `kind` in the catalog. Both roles and `doctor` use this."""

import os
from collections.abc import Mapping

from coinslot.catalog.tasks import Task
from coinslot.chassis.errors import SetupError
from coinslot.chassis.http import HttpClient
from coinslot.media_worker.remote.errors import ServerUnreachable
from coinslot.media_worker.remote.servers.cog import Cog
from coinslot.media_worker.remote.servers.connection import Connection
from coinslot.media_worker.remote.servers.fal import Fal
from coinslot.media_worker.remote.servers.http import Http
from coinslot.media_worker.remote.servers.interface import TaskServer
from coinslot.media_worker.remote.servers.replicate import Replicate

SERVERS: Mapping[str, type[TaskServer]] = {
    "http": Http,
    "cog": Cog,
    "replicate": Replicate,
    "fal": Fal,
}

_CALL_SECONDS = 60


def new_client() -> HttpClient:
    return HttpClient("the task's server", _CALL_SECONDS, unreachable=ServerUnreachable)


def connect(name: str, task: Task, http: HttpClient) -> Connection:
    key = os.environ.get(task.key_env, "").strip() if task.key_env else ""
    if task.key_env and not key:
        raise SetupError(f"{task.key_env} is not set. It is the key_env of tasks.{name}.")
    return Connection(task, http, key)

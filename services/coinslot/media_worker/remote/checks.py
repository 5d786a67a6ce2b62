"""What `coinslot doctor` checks of each task."""

from collections.abc import Iterator, Mapping
from functools import partial

from coinslot.catalog.tasks import Task
from coinslot.chassis.checks import Check
from coinslot.chassis.errors import SetupError
from coinslot.chassis.security import addresses
from coinslot.media_worker.processing.scratch import Scratch
from coinslot.media_worker.remote.servers import registry
from coinslot.media_worker.remote.spool import MAX_JSON_BYTES, Spool
from coinslot.media_worker.settings import Settings


def task_checks(tasks: Mapping[str, Task], settings: Settings) -> Iterator[Check]:
    for name, task in tasks.items():
        advice = f"Is its server running? Check tasks.{name}.url."
        yield Check(f"task {name}", partial(_check, name, task, settings), advice)


async def _check(name: str, task: Task, settings: Settings) -> str:
    calls_back = registry.SERVERS[task.kind].reports_by_webhook or (
        task.files and not settings.s3_bucket
    )
    if calls_back and _is_loopback(settings.url_for_tasks) and not _is_loopback(task.url):
        raise SetupError(
            f"Its server can't reach {settings.url_for_tasks}. Set COINSLOT_TASK_CALLBACK_URL."
        )
    spool = Spool(Scratch(settings.scratch_dir, settings.media_memory_bytes), MAX_JSON_BYTES)
    try:
        async with registry.new_client() as http:
            return await registry.SERVERS[task.kind](registry.connect(name, task, http)).check(
                spool
            )
    finally:
        await spool.clear()


def _is_loopback(url: str) -> bool:
    host = addresses.host_of(url, "url")
    return host in ("localhost", "::1") or host.startswith("127.")

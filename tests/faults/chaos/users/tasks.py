"""Users who run jobs on other servers, cancel some, and download what the rest make."""

from contextlib import suppress
from functools import partial
from uuid import uuid4

import aiohttp

from tests.fakes.task_servers.base import PICTURE
from tests.faults.chaos.auditor.tasks import RUN_SECONDS, Task
from tests.faults.chaos.backends import BREAK, TASK_SERVERS
from tests.faults.chaos.users.app import RETRIED
from tests.faults.chaos.users.editing import follow


async def _run(app, ending, name=None):
    wish = BREAK if ending == "failed" else "draw"
    task = Task(name or app.random.choice([*TASK_SERVERS]), f"{wish} {uuid4()}")
    body, key = {"task": task.name, "input": {"prompt": task.prompt}}, str(uuid4())
    job = await app.call(
        "POST", "/api/v1/jobs", (202,), json=body, headers={"idempotency-key": key}
    )
    app.diary.tasks[job["id"]] = task
    if ending == "cancelled":
        await app.wait(RUN_SECONDS / 2)
        await app.call("POST", f"/api/v1/jobs/{job['id']}/cancel", (200, 409))
    job = await follow(app, job)
    if job["status"] == "completed":
        task.delivered = [await _download(app, file["url"]) for file in job["files"]] == [PICTURE]
    return job["status"] == ending


async def _download(app, url):
    while True:
        with suppress(aiohttp.ClientError, TimeoutError):
            async with app.request("GET", url) as reply:
                if reply.status not in RETRIED:
                    return await reply.read()
        await app.wait(0.5)


ACTIVITIES = {
    **{f"task on {name}": partial(_run, ending="completed", name=name) for name in TASK_SERVERS},
    **{f"task, {ending}": partial(_run, ending=ending) for ending in ("cancelled", "failed")},
}

"""A catalog with a task on each fake server, and an app's end of it."""

from tests.clock import eventually
from tests.fakes.task_servers import fal, replicate
from tests.media_worker.editor import Job
from tests.stack import ok

KINDS = ("http", "cog", "replicate", "fal")
# Those whose predictions outlive a connection.
ASYNCHRONOUS = KINDS[1:]
KEY_ENV = "TEST_TASK_KEY"

_CATALOG = """
modules = []
default_tier = "basic"
units.credits = { label = "credits" }
units.jobs = { label = "jobs" }
welcome_credit = { credits = 100, jobs = 5 }
features = { hd = false }
tiers.tiny = { rank = 1, storage = "1 KB" }
tiers.basic = { rank = 0, export_retention_days = 2 }
tiers.pro = { rank = 2, priority = 2, features = { hd = true } }
"""


def catalog_for(servers):
    """`KIND` costs 4. `timed_KIND` costs 0.5 a second, for up to 60."""
    places = {
        "http": f'url = "{servers["http"].url}/run"',
        "cog": f'url = "{servers["cog"].url}"',
        "replicate": f'url = "{servers["replicate"].url}"\nmodel = "{replicate.MODEL}"',
        "fal": f'url = "{servers["fal"].url}"\nmodel = "{fal.MODEL}"',
    }

    def task(name, kind, terms):
        return f"""
            [tasks.{name}]
            kind = "{kind}"
            {places[kind]}
            key_env = "{KEY_ENV}"
            unit = "credits"
            fields = ["prompt", "image", "count", "steps"]
            input = {{ steps = 20 }}
            {terms}
        """

    fixed = "per_call = 4\nprice_factors = { count = { max = 4 } }"
    tasks = [task(kind, kind, fixed) for kind in KINDS]
    tasks += [task(f"timed_{kind}", kind, "per_second = 0.5\nmax_seconds = 60") for kind in KINDS]
    factors = "price_factors = { steps = { 20 = 3 }, prompt = { a = 1, b = 2.5 } }"
    tasks += [task("hd", "http", f'per_call = 1\nrequires = "hd"\n{factors}')]
    tasks += [task("scarce", "replicate", "per_call = 1\nconcurrency = 2")]
    return _CATALOG + "".join(tasks)


async def post(user, task, key=None, **values):
    headers = {"idempotency-key": key} if key else {}
    return await user.post("/api/v1/jobs", json={"task": task, "input": values}, headers=headers)


async def submit(user, task, **values):
    return Job(user, ok(await post(user, task, **values), 202)["id"])


async def started(user, task, server, **values):
    """A new job, and its prediction once the server has it."""
    before = len(server.predictions)
    job = await submit(user, task, **values)
    return job, (await eventually(lambda: server.predictions[before:]))[0]


async def known_to_us(stack, job, column="handle"):
    query = f"SELECT {column} FROM predictions WHERE job_id = $1 AND {column} IS NOT NULL"
    await eventually(lambda: stack.sql("media-worker", query, job.id))


async def in_time(stack, job, status, step=2):
    """Move the clock on in steps, until the job has the status."""

    async def reached():
        stack.clock.advance(step)
        found = await job.now()
        assert found["status"] in (status, "queued", "running"), found
        return found["status"] == status and found

    return await eventually(reached)


async def member_of(stack, tier):
    user, admin = await stack.sign_in(), await stack.sign_in_admin()
    grant = {"tier": tier, "reason": "purchase"}
    ok(await admin.post(f"/api/v1/admin/users/{user.id}/tiers", json=grant))
    return user

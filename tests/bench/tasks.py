"""Tasks: a worker's memory with many jobs in flight, a lone job's time, and ten times the jobs.

A job's time runs from just before its submission until an app that asks sees it completed.
"""

import asyncio
import statistics
import time
from functools import partial
from uuid import uuid4

import psutil

from coinslot.api.entitlement.v1 import usage_pb2
from coinslot.api.entitlement.v1.usage_pb2_grpc import UsageServiceStub
from coinslot.media_worker.limits import MAX_OPEN_JOBS
from tests.bench.media import watched
from tests.bench.rows import Row, alternately
from tests.clock import eventually
from tests.fakes.task_servers.base import KEY
from tests.fakes.task_servers.plain import PlainServer
from tests.fakes.task_servers.replicate import MODEL, FakeReplicate
from tests.media_worker.remote.client import submit
from tests.processes import Up

IN_FLIGHT = 500
IN_FLIGHT_SECONDS = 10
LONE_JOBS = 15
FEW_JOBS = 20
CLIENTS = 4
CATALOG = """
modules = []
default_tier = "basic"
units.credits.label = "credits"
welcome_credit.credits = 1000000
tiers.basic.rank = 0

[tasks.instant]
kind = "http"
url = "{plain}/run"
key_env = "TASK_KEY"
unit = "credits"
per_call = 1

[tasks.slow]
kind = "replicate"
url = "{replicate}"
model = "{model}"
key_env = "TASK_KEY"
unit = "credits"
per_call = 1
concurrency = {in_flight}
"""


async def completed(job, pause):
    while (status := (await job.now())["status"]) != "completed":
        assert status in ("queued", "running")
        await asyncio.sleep(pause)


async def submit_many(users, task, count):
    """No user gets more than their limit of open jobs."""

    async def some(numbers):
        return [await submit(users[number // MAX_OPEN_JOBS], task) for number in numbers]

    shares = await asyncio.gather(*(some(range(n, count, CLIENTS)) for n in range(CLIENTS)))
    return [job for share in shares for job in share]


async def all_completed(jobs):
    """One list for each user, so that asking takes little from the cores."""
    for user in {job.user for job in jobs}:
        while True:
            newest = (await user.get(f"/api/v1/jobs?limit={MAX_OPEN_JOBS}")).json()["jobs"]
            statuses = {job["status"] for job in newest}
            assert statuses <= {"queued", "running", "completed"}
            if statuses == {"completed"}:
                break
            await asyncio.sleep(0.05)


async def median_ms(step):
    times = []
    for _ in range(LONE_JOBS):
        # Long enough for the step before to be settled.
        await asyncio.sleep(0.1)
        started = time.perf_counter()
        await step()
        times.append(time.perf_counter() - started)
    return 1000 * statistics.median(times)


async def lone_job(up, user):
    usage = up.stub(UsageServiceStub)

    async def job():
        await completed(await submit(user, "instant"), 0.01)

    async def hold_and_capture():
        amount = {"user_id": user.id, "amount_milli": 1000}
        request = usage_pb2.HoldUsageRequest(unit="credits", idempotency_key=uuid4().hex, **amount)
        hold_id = (await usage.HoldUsage(request)).hold_id
        await usage.CaptureUsage(usage_pb2.CaptureUsageRequest(hold_id=hold_id, **amount))

    ours, base = await alternately(
        *(partial(median_ms, s) for s in (job, hold_and_capture)), rounds=3
    )
    path = (
        f"A lone job, against the greater of 250 ms and 10 holds with captures ({base:.1f} ms each)"
    )
    return Row(path, "ms", ours, max(250, 10 * base), at_most=1)


async def growth(users):
    async def seconds(count):
        started = time.perf_counter()
        await all_completed(await submit_many(users, "instant", count))
        return time.perf_counter() - started

    few, many = await alternately(*(partial(seconds, n * FEW_JOBS) for n in (1, 10)), rounds=3)
    return Row("10 times the jobs", "s", many, few, at_most=12)


async def memory(up, users, replicate):
    async def in_flight_and_then_all_ending():
        jobs = await submit_many(users, "slow", IN_FLIGHT)
        await eventually(lambda: len(replicate.running) == IN_FLIGHT, timeout=120)
        for prediction in replicate.running:
            await prediction.run(percent=50)
        await asyncio.sleep(IN_FLIGHT_SECONDS)
        for prediction in replicate.running:
            await prediction.succeed()
        await all_completed(jobs)

    worker = psutil.Process(up.pid_of("media-worker --role worker"))
    _, peak = await watched(in_flight_and_then_all_ending(), lambda: [worker])
    assert len(replicate.predictions) == IN_FLIGHT
    return Row(f"A worker's peak memory with {IN_FLIGHT} jobs in flight", "MB", peak, at_most=300)


async def measure(folder):
    async with PlainServer(run_seconds=0) as plain, FakeReplicate() as replicate:
        places = {"plain": plain.url, "replicate": replicate.url}
        catalog = folder / "catalog.toml"
        catalog.write_text(CATALOG.format(model=MODEL, in_flight=IN_FLIGHT, **places))
        env = {"COINSLOT_CATALOG": str(catalog), "COINSLOT_RATE_LIMITS": "off", "TASK_KEY": KEY}
        async with Up(folder / "data", **env) as up:
            users = [await up.sign_in() for _ in range(IN_FLIGHT // MAX_OPEN_JOBS)]
            return [
                await lone_job(up, users[0]),
                await growth(users),
                await memory(up, users, replicate),
            ]

"""Submitting a task's job, and what it costs."""

import asyncio

import pytest

from coinslot.media_worker.assets import unprobed
from tests.clock import eventually
from tests.fakes.task_servers.base import KEY, PICTURE
from tests.media_worker import asset_client
from tests.media_worker.editor import WORKER, charges, credit, transfer
from tests.media_worker.remote.client import (
    ASYNCHRONOUS,
    KINDS,
    in_time,
    known_to_us,
    member_of,
    post,
    started,
    submit,
)
from tests.needs import SIGN_IN
from tests.notifier.client import listening
from tests.stack import ok, refusal


async def test_each_kind_holds_the_price_stores_the_output_and_charges_once(user, servers):
    expected = []
    for kind in KINDS:
        job, prediction = await started(user, kind, servers[kind], prompt="ink", count=2, steps=999)
        assert prediction.input == {"prompt": "ink", "count": 2, "steps": 20}
        assert type(prediction.input["count"]) is int
        assert (await credit(user, "credits"))[1] == 8
        await prediction.succeed()
        done = await job.reaches("completed", kind="task", task=kind, unit="credits", cost=8)
        servers[kind].expire_links()
        [file] = done["files"]
        assert (file["content_type"], file["size_bytes"]) == ("image/png", len(PICTURE))
        assert (await transfer("GET", file["url"])).content == PICTURE
        fal = {"images": [{"url": file["url"], "content_type": "image/png"}], "seed": 7}
        assert done["output"] == (fal if kind == "fal" else file["url"])
        expected.append(("credits", 8, job.id))
        assert await charges(user) == sorted(expected)
        assert len(servers[kind].predictions) == 1
    history = ok(await user.get("/api/v1/credits/history"))["entries"]
    assert {e["reason"] for e in history if e["kind"] == "usage"} == {f"Task {k}" for k in KINDS}
    assert len(ok(await user.get("/api/v1/jobs?kind=task"))["jobs"]) == 4


@pytest.mark.services(*SIGN_IN, "media-worker", "notifier")
async def test_progress_arrives_on_the_event_stream(stack, user, servers):
    async with asyncio.timeout(20), listening(stack, user, "/api/v1/jobs/stream") as stream:

        async def hear(**facts):
            while not facts.items() <= (await stream.next()).data.items():
                pass

        for kind in ASYNCHRONOUS:
            job, prediction = await started(user, kind, servers[kind])
            await prediction.run(percent=40)
            await hear(id=job.id, task=kind, status="running", progress=0.4)
            await prediction.succeed()
            await hear(id=job.id, status="completed", progress=1)


async def test_bad_requests_are_refused_and_nothing_is_held(stack, user, servers):
    assert "replicate" in refusal(await post(user, "nonsense"), 400, "UNKNOWN_TASK")
    assert "input.seed" in refusal(await post(user, "cog", seed=1), 400)
    assert "input.count" in refusal(await post(user, "cog", count=-1), 400)
    assert "NUL" in refusal(await post(user, "cog", prompt="a\0"), 400)
    assert "input.image" in refusal(await post(user, "cog", image=servers["cog"].link()), 400)
    refusal(await user.post("/api/v1/jobs", json={"task": "cog", "input": "text"}), 400)
    assert "hd" in refusal(await post(user, "hd"), 403, "FEATURE_REQUIRED")
    assert await credit(user, "credits") == (100, 0)
    assert ok(await user.get("/api/v1/jobs"))["jobs"] == []
    ok(await post(await member_of(stack, "pro"), " HD "), 202)


@pytest.mark.services(*SIGN_IN, "media-worker", "session-proxy")
async def test_the_price_list_has_each_task_and_nothing_of_its_server(stack, servers):
    reply = await (await stack.sign_in()).get("/api/v1/prices")
    tasks = {task["name"]: task for task in ok(reply)["tasks"]}
    assert (tasks["cog"]["per_call"], tasks["cog"]["price_factors"]["count"]["max"]) == (4, 4)
    assert (tasks["timed_fal"]["per_second"], tasks["timed_fal"]["max_seconds"]) == (0.5, 60)
    assert tasks["hd"] == {
        "name": "hd",
        "unit": "credits",
        "requires": "hd",
        "locked": True,
        "per_call": 3,
        "fields": ["prompt", "image", "count"],
        "files": [],
        "price_factors": {"prompt": {"choices": {"a": 1, "b": 2.5}}},
    }
    assert "127.0.0.1" not in reply.text
    job = ok(await post(await member_of(stack, "pro"), "hd", prompt="b"), 202)
    assert job["cost"] == 7.5


async def test_a_repeat_is_one_job_and_racing_jobs_cannot_overspend(user, servers):
    replies = await asyncio.gather(*(post(user, "fal", "key", prompt="a") for _ in range(4)))
    assert len({ok(reply, 202)["id"] for reply in replies}) == 1
    refusal(await post(user, "fal", "key", prompt="b"), 409, "IDEMPOTENCY_KEY_REUSED")
    # 96 credits are left, and each of these holds 30.
    replies = await asyncio.gather(*(post(user, "timed_fal") for _ in range(5)))
    assert sorted(reply.status_code for reply in replies) == [202, 202, 202, 402, 402]
    await eventually(lambda: len(servers["fal"].predictions) == 4)
    assert await credit(user, "credits") == (6, 94)


@pytest.mark.parametrize("media_packages", [True, False])
async def test_a_file_is_one_of_the_users_own_assets(
    stack, user, servers, tmp_path, monkeypatch, media_packages
):
    monkeypatch.setattr(unprobed, "can_probe", lambda: media_packages)
    picture = asset_client.halves(tmp_path / "cat.png", (255, 0, 0), (0, 0, 255))
    asset = ok(await asset_client.upload(user, picture))
    assert (asset["kind"], bool(asset["thumbnail_url"])) == ("image", media_packages)
    _, prediction = await started(user, "cog", servers["cog"], image=[{"asset_id": asset["id"]}])
    received = await asset_client.picture_at(prediction.input["image"][0])
    assert asset_client.hue(received.getpixel((2, 2))) == "r"

    other = await stack.sign_in()
    theirs = refusal(await post(other, "cog", image={"asset_id": asset["id"]}), 400)
    assert theirs == refusal(await post(other, "cog", image={"asset_id": other.id}), 400)
    assert "input.image" in theirs
    (tmp_path / "page.png").write_text("<html><script>alert(1)</script>")
    refusal(await asset_client.upload(user, tmp_path / "page.png"), 400, "UNUSABLE_MEDIA")


async def test_a_timed_task_pays_its_reported_seconds_up_to_the_limit(stack, user, servers):
    expected = []
    for kind, seconds, cost in (("cog", 3.0001, 1.501), ("replicate", 500, 30), ("fal", 0, 0)):
        job, prediction = await started(user, f"timed_{kind}", servers[kind])
        stack.clock.advance(20)
        await prediction.succeed(seconds=seconds)
        await job.reaches("completed", cost=cost)
        expected += [("credits", cost, job.id)] * bool(cost)
    job, prediction = await started(user, "timed_http", servers["http"])
    stack.clock.advance(7)
    await prediction.succeed()
    await job.reaches("completed", cost=3.5)
    assert await charges(user) == sorted([*expected, ("credits", 3.5, job.id)])


async def test_a_failure_is_free_final_and_tells_no_secret(user, servers, caplog):
    for kind in KINDS:
        job, prediction = await started(user, f"timed_{kind}", servers[kind])
        await prediction.fail(f"crashed in /src/model.py with {KEY} at {prediction.webhook}", 9)
        failed = await job.reaches("failed", error_code="TASK_FAILED", cost=0, attempts=1)
        assert failed["last_error"] == "The model could not complete the job."
        assert len(servers[kind].predictions) == 1
    logged = str([vars(record) for record in caplog.records])
    assert "crashed in" in logged
    assert KEY not in logged
    assert "signature=" not in logged

    job, prediction = await started(user, "fal", servers["fal"])
    await prediction.fail("invalid prompt")
    refused = await job.reaches("failed", error_code="INPUT_REFUSED")
    assert "prompt: is out of range" in refused["last_error"]
    servers["replicate"].faults += [422, 401]
    await (await submit(user, "replicate")).reaches("failed", error_code="INPUT_REFUSED")
    await (await submit(user, "replicate")).reaches("failed", error_code="TASK_FAILED")
    assert await charges(user) == []


async def test_cancelling_is_free_at_a_fixed_price_or_before_the_work_begins(stack, user, servers):
    for task in (*KINDS, "timed_replicate", "timed_fal"):
        job, prediction = await started(user, task, servers[task.removeprefix("timed_")])
        if task in KINDS:
            await prediction.run()
        stack.clock.advance(5)
        assert ok(await job.cancel())["status"] == "cancelled"
        await prediction.ended.wait()
        assert prediction.status == "canceled"
    assert await charges(user) == []
    await stack.stop(WORKER)
    ok(await (await submit(user, "timed_cog")).cancel())
    assert await charges(user) == []


async def test_cancelling_a_timed_task_pays_only_for_the_time_until_then(stack, user, servers):
    expected = []
    for kind in KINDS:
        job, prediction = await started(user, f"timed_{kind}", servers[kind])
        if kind != "http":
            await prediction.run()
            await known_to_us(stack, job, "began_at")
        stack.clock.advance(8)
        prediction.seconds = 6
        # fal may run a job to its end regardless.
        servers[kind].ignores_cancellation = kind == "fal"
        ok(await job.cancel())
        await eventually(lambda: prediction.cancel_requested)  # noqa: B023
        await prediction.succeed(seconds=50)
        cost = 3 if kind in ("cog", "replicate") else 4
        expected.append(("credits", cost, job.id))
        assert await charges(user) == sorted(expected)
        cancelled = await job.reaches("cancelled", cost=cost)
        assert cancelled["files"] == []


async def test_a_cancellation_that_no_worker_hears_of_in_time_costs_no_more(stack, user, servers):
    begun, running = await started(user, "timed_replicate", servers["replicate"])
    await running.run()
    await known_to_us(stack, begun, "began_at")
    queued, waiting = await started(user, "timed_replicate", servers["replicate"])
    await known_to_us(stack, queued)
    await stack.stop(WORKER)
    stack.clock.advance(4)
    for job, prediction in ((begun, running), (queued, waiting)):
        ok(await job.cancel())
        await prediction.succeed(seconds=50)
    stack.clock.advance(50)
    await stack.start(WORKER)
    assert await charges(user) == [("credits", 2, begun.id)]


async def test_a_job_that_overruns_is_stopped_and_is_free(stack, user, servers):
    job, prediction = await started(user, "timed_replicate", servers["replicate"])
    await prediction.run()
    assert (await in_time(stack, job, "failed", step=600))["error_code"] == "TASK_TIMED_OUT"
    assert prediction.status == "canceled"
    assert await charges(user) == []


async def test_jobs_of_a_task_or_kind_that_is_gone_still_list_cancel_and_settle(
    stack, user, servers, settings
):
    done, prediction = await started(user, "fal", servers["fal"])
    await prediction.succeed()
    await done.reaches("completed")
    running, _ = await started(user, "timed_fal", servers["fal"])
    await stack.stop(WORKER)
    queued, forgotten, strange = [await submit(user, "fal") for _ in range(3)]
    retire = "UPDATE jobs SET kind = 'retired', task = '' WHERE id = $1"
    await stack.sql("media-worker", retire, strange.id)
    settings["catalog"].write_text(settings["catalog"].read_text().partition("[tasks.")[0])
    await stack.stop("media-worker")
    await stack.start("media-worker")

    async def listed():
        return (await user.get("/api/v1/jobs")).json().get("jobs")

    assert len(await eventually(listed)) == 5
    assert (await done.now())["files"][0]["url"]
    for job in (running, queued, strange):
        ok(await job.cancel())
    failed = await in_time(stack, forgotten, "failed", step=300)
    assert failed["error_code"] == "TASK_UNAVAILABLE"
    assert await charges(user) == [("credits", 4, done.id)]

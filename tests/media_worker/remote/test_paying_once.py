"""The operator buys one prediction for a job, whatever is lost on the way."""

import pytest

from tests.clock import eventually
from tests.media_worker.editor import WORKER, charges, transfer
from tests.media_worker.remote.client import (
    ASYNCHRONOUS,
    KINDS,
    in_time,
    known_to_us,
    member_of,
    started,
    submit,
)
from tests.stack import ok, refusal


async def test_another_worker_resumes_a_prediction_and_buys_none(stack, user, servers):
    runs = [await started(user, kind, servers[kind]) for kind in KINDS]
    for job, _ in runs[1:]:
        await known_to_us(stack, job)
    await stack.stop(WORKER)
    # As if the worker had died: its leases still stand.
    await stack.sql("media-worker", "UPDATE predictions SET due_at = due_at + '30 s'")
    for _, prediction in runs[1:]:
        await prediction.succeed()
    await stack.start(WORKER)
    assert (await in_time(stack, runs[0][0], "failed"))["error_code"] == "TASK_LOST"
    for job, _ in runs[1:]:
        assert (await job.reaches("completed", attempts=1))["files"]
    assert [server.submissions for server in servers.values()] == [1, 1, 1, 1]
    assert await charges(user) == sorted(("credits", 4, job.id) for job, _ in runs[1:])


async def test_a_worker_whose_lease_was_taken_changes_nothing(stack, user, servers):
    job, prediction = await started(user, "replicate", servers["replicate"])
    await known_to_us(stack, job)
    twin = await stack.twin()
    await twin.start(WORKER)
    taken = "UPDATE predictions SET worker = gen_random_uuid(), due_at = due_at - interval '1 h'"
    await stack.sql("media-worker", taken)
    await prediction.succeed()
    assert len((await in_time(stack, job, "completed"))["files"]) == 1
    kept = await stack.sql("media-worker", "SELECT key FROM files WHERE counted_bytes > 0")
    assert (len(kept), servers["replicate"].submissions) == (1, 1)
    assert await charges(user) == [("credits", 4, job.id)]


@pytest.mark.settings(drain_seconds=20)
async def test_a_stopping_worker_finishes_a_call_that_cannot_be_resumed(stack, user, servers):
    servers["http"].run_seconds = 0.5
    job, _ = await started(user, "http", servers["http"])
    await stack.stop(WORKER)
    await job.reaches("completed")


async def test_a_lost_reply_is_looked_up_or_else_fails_for_free(stack, user, servers):
    expected = []
    for kind in KINDS:
        servers[kind].faults.append("lose_reply")
        job, prediction = await started(user, kind, servers[kind])
        if kind in ("cog", "replicate"):
            await prediction.succeed()
            await job.reaches("completed")
            expected.append(("credits", 4, job.id))
        else:
            await job.reaches("failed", error_code="TASK_LOST")
        assert servers[kind].submissions == 1
    assert await charges(user) == sorted(expected)


async def test_a_lost_request_or_a_server_error_is_not_submitted_again(stack, user, servers):
    for fault in ("lose_request", 503):
        for server in servers.values():
            server.faults.append(fault)
        for job in [await submit(user, kind) for kind in KINDS]:
            await in_time(stack, job, "failed")
    assert [(s.submissions, s.predictions) for s in servers.values()] == [(2, [])] * 4
    assert await charges(user) == []


async def test_a_lookup_by_input_takes_no_other_jobs_prediction(stack, user, servers):
    replicate = servers["replicate"]
    replicate.shows_webhooks = False
    other, theirs = await started(await stack.sign_in(), "replicate", replicate, prompt="same")
    await theirs.succeed()
    await other.reaches("completed")
    replicate.faults += ["lose_request"]
    await in_time(stack, await submit(user, "replicate", prompt="same"), "failed", step=1)
    replicate.faults += ["lose_reply"]
    job, ours = await started(user, "replicate", replicate, prompt="same")
    await ours.succeed("ours")
    await job.reaches("completed", output="ours")


async def test_a_webhook_needs_its_jobs_signature_and_is_only_a_cue(stack, user, servers):
    runs = {kind: await started(user, kind, servers[kind]) for kind in ASYNCHRONOUS}
    claim = {"status": "succeeded", "output": "made up", "payload": "made up"}
    signature = runs["fal"][1].webhook.partition("?")[2]
    for query in ("", "signature=00", signature):
        url = f"{runs['cog'][1].webhook.partition('?')[0]}?{query}"
        refusal(await transfer("POST", url, json=claim), 403, "BAD_LINK")
    refusal(await transfer("POST", runs["cog"][1].webhook, content=b"{no"), 400)
    for kind in ("replicate", "fal"):
        ok(await transfer("POST", runs[kind][1].webhook, json=claim))
    for kind, (job, prediction) in runs.items():
        await prediction.succeed({"text": "real"})
        # Repeats, and news that comes late, change nothing.
        for late in (claim, {"status": "processing"}):
            ok(await transfer("POST", prediction.webhook, json=late))
        await job.reaches("completed", output={"text": "real"})
        ok(await transfer("POST", prediction.webhook, json=claim))
        servers[kind].sends_webhooks = False
    for kind in ("replicate", "fal"):
        job, prediction = await started(user, kind, servers[kind])
        await prediction.succeed()
        await job.reaches("completed")


async def test_a_busy_or_starting_server_is_waited_for(stack, user, servers):
    for kind, server in servers.items():
        server.run_seconds = 0
        server.faults += [409 if kind == "cog" else 429] * 3
    servers["cog"].health = "STARTING"
    jobs = {kind: await submit(user, kind) for kind in KINDS}
    await in_time(stack, jobs["fal"], "completed")
    assert servers["cog"].submissions == 0
    servers["cog"].health = "READY"
    for kind, job in jobs.items():
        assert (await in_time(stack, job, "completed"))["attempts"] == 1
        assert (servers[kind].submissions, len(servers[kind].predictions)) == (4, 1)


async def test_a_server_that_is_broken_down_or_restarted_fails_jobs_for_free(stack, user, servers):
    job, _ = await started(user, "cog", servers["cog"])
    await known_to_us(stack, job, "nullif(strpos(handle, ' '), 0)")
    servers["cog"].started_at = "2026-02-02T00:00:00+00:00"
    await job.reaches("failed", error_code="TASK_FAILED")
    servers["cog"].health = "SETUP_FAILED"
    await (await submit(user, "cog")).reaches("failed", error_code="TASK_UNAVAILABLE")
    await servers["http"].__aexit__()
    failed = await in_time(stack, await submit(user, "http"), "failed", step=20)
    assert failed["error_code"] == "TASK_UNAVAILABLE"
    assert await charges(user) == []


async def test_a_tasks_cap_holds_across_workers_and_is_filled_by_priority(stack, user, servers):
    replicate, pro = servers["replicate"], await member_of(stack, "pro")
    await (await stack.twin()).start(WORKER)
    jobs = [await submit(user, "scarce", prompt=f"basic {n}") for n in range(5)]
    await eventually(lambda: len(replicate.predictions) == 2)
    jobs.append(await submit(pro, "scarce", prompt="pro"))
    # A full task holds up no other.
    await started(user, "fal", servers["fal"])
    for count in range(3, 7):
        await replicate.running[0].succeed()
        await eventually(lambda: len(replicate.predictions) == count)  # noqa: B023
    order = [prediction.input["prompt"] for prediction in replicate.predictions[2:]]
    assert order == ["pro", "basic 2", "basic 3", "basic 4"]
    assert replicate.most_at_once == 2

"""Every user's jobs, for an administrator."""

from uuid import uuid4

from tests.media_worker.remote.client import in_time, started, submit
from tests.stack import ok, refusal

JOBS = "/api/v1/admin/jobs"


async def test_an_administrator_lists_counts_and_cancels_jobs(stack, servers, user):
    admin, other, cog = await stack.sign_in_admin(), await stack.sign_in(), servers["cog"]
    began = stack.clock.now()
    done, prediction = await started(user, "cog", cog, prompt="private words")
    await prediction.succeed()
    await in_time(stack, done, "completed")
    stack.clock.advance(1)
    running, _ = await started(user, "cog", cog)
    waiting = await submit(other, "cog")

    async def listed(**query):
        response = await admin.get(JOBS, params=query)
        assert "private words" not in response.text
        return [job["id"] for job in ok(response)["jobs"]]

    assert await listed() == [waiting.id, running.id, done.id]
    assert await listed(status="Open") == [waiting.id, running.id]
    assert await listed(status="completed") == [done.id]
    assert await listed(user_id=other.id) == [waiting.id]
    assert await listed(until=began.isoformat()) == []
    assert "open, queued" in refusal(await admin.get(JOBS, params={"status": "pending"}), 400)
    [counted] = ok(await admin.get("/api/v1/admin/job-statistics"))["statistics"]
    assert [counted[name] for name in ("task", "queued", "running", "completed")] == [
        "cog",
        1,
        1,
        1,
    ]
    assert 0 <= counted["median_seconds"] < (stack.clock.now() - began).total_seconds()

    for _ in range(2):
        job = ok(await admin.post(f"{JOBS}/{waiting.id}/cancel"))["job"]
        assert (job["status"], job["user_id"], job["costs"]["credits"]) == (
            "cancelled",
            other.id,
            0,
        )
    assert ok(await other.get("/api/v1/credits"))["credits"][0]["available"] == 100
    refusal(await admin.post(f"{JOBS}/{done.id}/cancel"), 409, "JOB_ENDED")
    refusal(await admin.post(f"{JOBS}/{uuid4()}/cancel"), 404)

    wanted = {"user_ids": [other.id, str(uuid4())]}
    found = ok(await admin.post("/api/v1/admin/users/look-up", json=wanted))["users"]
    assert [one["user_id"] for one in found] == [other.id]

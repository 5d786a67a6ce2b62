from tests.fakes import websites
from tests.notifier.webhooks.receiver import Receiver
from tests.stack import ok


async def test_a_job_is_one_webhook_however_it_ends(stack, project, start_worker):
    async with websites.serving() as site:
        hook = await Receiver.added(site, await stack.sign_in_admin(), "job.ended")
        cancelled = await project.start("/exports")
        for _ in range(2):
            await cancelled.cancel()
        completed = await project.start("/analysis")
        await start_worker()
        await completed.reaches("completed")
        jobs = ok(await project.user.get("/api/v1/jobs"))["jobs"]
        ended = await hook.data("job.ended", len(jobs))
    theirs = {"user_id": project.user.id, "error_code": None}
    assert [data for data in ended if data["kind"] != "previews"] == [
        theirs | {"job_id": cancelled.id, "kind": "export", "status": "cancelled"},
        theirs | {"job_id": completed.id, "kind": "analysis", "status": "completed"},
    ]

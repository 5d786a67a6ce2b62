"""What a guest has made follows them into the account that they sign in to."""

from tests.clock import eventually
from tests.media_worker.editor import PROJECTS, Job, Project
from tests.stack import ok


async def forgotten(stack, guest):
    async def gone():
        query = f"SELECT FROM projects WHERE user_id = '{guest.id}'"
        return not await stack.sql("media-worker", query)

    await eventually(gone)


async def test_a_job_that_runs_at_the_merge_ends_in_the_account(
    stack, clip, start_worker, tmp_path
):
    ada, guest = await stack.sign_in("ada"), await stack.sign_in_as_guest()
    ok(await guest.post("/api/v1/test-purchases", json={"product": "hobby_monthly"}))

    async def subscribed():
        return ok(await guest.get("/api/v1/users/me/billing"))["tier"] == "hobby"

    await eventually(subscribed)
    project = await Project.of(guest, clip)
    job = await project.start("/exports")
    await stack.sign_in("ada", guest_token=guest.token)
    await start_worker()
    await forgotten(stack, guest)
    export, _ = await Job(ada, job.id).exported(tmp_path)
    assert export["url"]
    assert len(await Project(ada, project.id).listed("clips")) == 1


async def test_guests_do_not_lift_an_accounts_limit_of_projects_without_end(stack):
    ada, counts = await stack.sign_in("ada"), []
    for _ in range(3):
        guest = await stack.sign_in_as_guest()
        for _ in range(3):
            ok(await guest.post(PROJECTS, json={}), 201)
        await stack.sign_in("ada", guest_token=guest.token)
        await forgotten(stack, guest)
        counts.append(len(ok(await ada.get(PROJECTS))["projects"]))
    assert counts == [3, 6, 6]

"""Users who upload a clip, and have it analysed and exported."""

from contextlib import suppress
from uuid import uuid4

from tests.faults.chaos.users.app import Surprise

# Routes, bodies and prices, for a clip of less than a minute.
_JOBS = [
    ("analysis", {"mode": "manual"}, {"jobs": 1000}),
    ("analysis", {"language": "en"}, {"jobs": 1000, "ai_minutes": 500}),
    ("exports", {"resolution": 480}, {"jobs": 1000}),
]


async def follow(app, job):
    """The job, once it has ended."""
    while job["status"] in ("queued", "running"):
        await app.wait(1)
        job = await app.call("GET", f"/api/v1/jobs/{job['id']}")
    return job


async def _edit(app):
    app.project = app.project or await _upload(app)
    route, body, costs = app.random.choice(_JOBS)
    key = {"idempotency-key": str(uuid4())}
    job = await app.call("POST", f"{app.project}/{route}", (202,), json=body, headers=key)
    app.diary.jobs[job["id"]] = costs
    if app.random.random() < 0.2:
        await app.call("POST", f"/api/v1/jobs/{job['id']}/cancel", (200, 409))
    await follow(app, job)
    return True


async def _upload(app):
    # Making a project has no idempotency key, so the app looks before it asks again.
    while not (projects := (await app.call("GET", "/api/v1/projects"))["projects"]):
        await app.try_once("POST", "/api/v1/projects", json={"name": "Trip"})
    project, footage = f"/api/v1/projects/{projects[0]['id']}", app.scene.clip.read_bytes()
    file = {"filename": "clip.mp4", "size_bytes": len(footage)}
    announced = await app.call("POST", f"{project}/clips", (201,), json=file)
    with suppress(Surprise):
        # If a reply was lost, the file is already there.
        await app.call("PUT", announced["upload_url"], data=footage)
    await app.call("POST", f"{project}/clips/{announced['clip']['id']}/confirm")
    return project


ACTIVITIES = {"editing job": _edit}

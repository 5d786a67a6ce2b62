"""An app's end of media-worker."""

import httpx

from tests.clock import eventually
from tests.media_worker.footage import Played
from tests.stack import ok

WORKER = "media-worker.worker"
PROJECTS = "/api/v1/projects"


async def transfer(method, url, **options):
    """With no token, as a signed URL is used."""
    async with httpx.AsyncClient(trust_env=False, verify=False, timeout=60) as http:
        return await http.request(method, url, **options)


async def credit(user, unit="ai_minutes"):
    """What is available, and what is held."""
    [found] = [c for c in ok(await user.get("/api/v1/credits"))["credits"] if c["unit"] == unit]
    return found["available"], found["held"]


async def charges(user):
    """Each charge as its unit, its amount and its job, once nothing is held."""

    async def settled():
        return not any(c["held"] for c in ok(await user.get("/api/v1/credits"))["credits"])

    await eventually(settled)
    entries = ok(await user.get("/api/v1/credits/history?limit=200"))["entries"]
    return sorted(
        (e["unit"], -e["amount"], e["reference"]) for e in entries if e["kind"] == "usage"
    )


class Project:
    def __init__(self, user, project_id):
        self.user, self.id = user, project_id
        self.path = f"{PROJECTS}/{project_id}"

    @classmethod
    async def of(cls, user, *files):
        project = cls(user, ok(await user.post(PROJECTS, json={"name": "Trip"}), 201)["id"])
        for file in files:
            ok(await project.upload(file))
        return project

    async def get(self, route="", **query):
        return await self.user.get(f"{self.path}{route}", params=query)

    async def post(self, route, key=None, **body):
        headers = {"idempotency-key": key} if key else {}
        return await self.user.post(f"{self.path}{route}", json=body, headers=headers)

    async def patch(self, route, **body):
        return await self.user.patch(f"{self.path}{route}", json=body)

    async def delete(self, route=""):
        return await self.user.delete(f"{self.path}{route}")

    async def listed(self, things):
        return ok(await self.get(f"/{things}"))[things]

    async def announce(self, size_bytes, filename="clip.mp4"):
        announced = ok(await self.post("/clips", filename=filename, size_bytes=size_bytes), 201)
        return announced["clip"]["id"], announced["upload_url"]

    async def confirm(self, clip_id):
        return await self.post(f"/clips/{clip_id}/confirm")

    async def upload(self, file):
        clip_id, url = await self.announce(file.stat().st_size, file.name)
        (await transfer("PUT", url, content=file.read_bytes())).raise_for_status()
        return await self.confirm(clip_id)

    async def start(self, route, **body):
        return Job(self.user, ok(await self.post(route, **body), 202)["id"])

    async def exported(self, folder, **settings):
        return await (await self.start("/exports", **settings)).exported(folder)

    async def previewed(self):
        async def ready():
            clips = await self.listed("clips")
            return all(clip["proxy_url"] for clip in clips) and clips

        return await eventually(ready, timeout=60)


class Job:
    def __init__(self, user, job_id):
        self.user, self.id = user, job_id
        self.path = f"/api/v1/jobs/{job_id}"

    async def now(self):
        return ok(await self.user.get(self.path))

    async def cancel(self):
        return await self.user.post(f"{self.path}/cancel")

    async def exported(self, folder):
        """The job's `export`, and its file."""
        export = (await self.reaches("completed"))["export"]
        file = folder / "export.mp4"
        file.write_bytes((await transfer("GET", export["url"])).raise_for_status().content)
        return export, Played(file)

    async def reaches(self, status, **facts):
        async def reached():
            job = await self.now()
            assert job["status"] in (status, "queued", "running"), job
            return (facts | {"status": status}).items() <= job.items() and job

        return await eventually(reached, timeout=90)

"""One of everything that a user can own, and which of them a route's ids stand for."""

import asyncio
import re

from tests.billing_ledger.invoices.studio import Studio
from tests.clock import eventually
from tests.media_worker import asset_client
from tests.media_worker.editor import WORKER, Project
from tests.notifier.client import notice, open_conversation, publish, subscribe
from tests.session_proxy.phone import Phone
from tests.stack import ok

# What a field stands for. In a path, the segment before an id says it instead.
_FIELDS = {
    "asset_id": "assets",
    "clip_ids": "clips",
    "draft_id": "drafts",
    "model_id": "models",
    "project_id": "projects",
    "session_id": "sessions",
    "user_id": "users",
}


def kind_in_path(template, name):
    """The word before the variable, if there is one."""
    found = re.search(rf"([\w-]+)/\{{{name}\}}", template)
    return found and found[1]


def kind_of_field(template, name):
    if name == "preset_id":
        return "preview" if template.endswith("/exports") else "analysis"
    return _FIELDS.get(name)


class Belongings:
    def __init__(self, user, model):
        self.user = user
        self.model = model
        # By kind.
        self.ids = {"users": user.id, "customers": user.id, "rebuild": user.id}

    @classmethod
    async def of_two(cls, stack, clip, model):
        studios = [await Studio.approved(stack) for _ in range(2)]
        for studio in studios:
            await studio.reserve()
        await studios[0].end_period()
        invoices = [await studio.invoice(status="open") for studio in studios]
        both = [cls(studio.user, model) for studio in studios]
        for one, studio, invoice in zip(both, studios, invoices, strict=True):
            one.ids |= {"resources": studio.path.rpartition("/")[2], "invoices": invoice["id"]}
            await one._fill_account(stack)
        await stack.start(WORKER)
        await asyncio.gather(*(one._fill_editor(clip) for one in both))
        await stack.stop(WORKER)
        return both

    async def _fill_account(self, stack):
        user = self.user

        async def made(path, **body):
            return ok(await user.post(f"/api/v1/{path}", json=body))

        await subscribe(stack, user, "creator")
        await publish(stack, notice(user, title="Hello"))
        phone = Phone(user, ok(await user.post("/jam/warmup"))["session_id"])
        ok(await phone.start(bars_per_chunk=1))
        self.ids |= {
            "sessions": phone.id,
            "api-keys": (await made("api-keys", name="Key"))["key"]["id"],
            "plan-requests": (await made("plan-requests", tier="viral"))["request"]["id"],
            "checkout": (await made("stripe/checkout", product="gpu_10_minutes"))["session_id"],
            "conversations": (await open_conversation(user))["id"],
            "notifications": ok(await user.get("/api/v1/notifications"))["notifications"][0]["id"],
        }

    async def _fill_editor(self, clip):
        user, project = self.user, await Project.of(self.user, clip)
        job = await project.start("/analysis", mode="manual")
        [analysis] = await eventually(lambda: project.listed("analyses"))

        async def made(path, **body):
            return ok(await user.post(path, json=body), 201)["id"]

        self.ids |= {
            "projects": project.id,
            "clips": (await project.listed("clips"))[0]["id"],
            "jobs": job.id,
            "analyses": analysis["id"],
            "assets": await asset_client.added(user, clip),
            "edits": await made(f"{project.path}/edits", end_ms=500),
            "captions": await made(f"{project.path}/captions", end_ms=500, text="Hello"),
            "drafts": await made(f"{project.path}/drafts", name="Draft"),
            "models": await made(f"{project.path}/models", **self.model.settings()),
            "analysis": await made("/api/v1/presets/analysis", name="Preset"),
            "preview": await made("/api/v1/presets/preview", name="Preset"),
        }

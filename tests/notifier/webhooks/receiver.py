"""The team's own server, on loopback."""

import json
from dataclasses import dataclass

from aiohttp import web

from tests.clock import eventually
from tests.stack import ok

WEBHOOKS = "/api/v1/admin/webhooks"
DELIVERIES = "/api/v1/admin/webhook-deliveries"


@dataclass
class Request:
    headers: dict
    body: bytes

    @property
    def event(self):
        return json.loads(self.body)


class Receiver:
    """One endpoint. It answers with `status` and `headers`, once `gate` lets it."""

    def __init__(self, site, admin):
        self.admin, self.requests = admin, []
        self.status, self.headers, self.gate = 204, {}, None
        path = f"/hook{len(site.pages)}"
        self.url, site.pages[path] = site.origin + path, self._answer

    @classmethod
    async def added(cls, site, admin, *types):
        receiver = cls(site, admin)
        reply = ok(await admin.post(WEBHOOKS, json={"url": receiver.url, "types": types}))
        receiver.id, receiver.secret = reply["id"], reply["secret"]
        return receiver

    async def _answer(self, request):
        self.requests.append(Request(dict(request.headers), await request.read()))
        if self.gate:
            await self.gate.wait()
        return web.Response(status=self.status, headers=self.headers)

    async def got(self, count):
        await eventually(lambda: len(self.requests) >= count)
        return self.requests[count - 1]

    async def data(self, kind, count=1):
        """The `data` of each event of a type, once there are this many."""

        def found():
            data = [one.event["data"] for one in self.requests if one.event["type"] == kind]
            return len(data) >= count and data

        return await eventually(found)

    async def log(self, **filters):
        reply = await self.admin.get(DELIVERIES, params={"webhook_id": self.id, **filters})
        return ok(reply)["deliveries"]

    async def latest(self, **wanted):
        """The newest delivery in the log, once its fields have these values."""

        async def there():
            return next((d for d in (await self.log())[:1] if wanted.items() <= d.items()), None)

        return await eventually(there)

    async def replay(self, chosen_id):
        reply = await self.admin.post(f"{DELIVERIES}/replay", json={"id": chosen_id})
        return ok(reply)["replayed"]

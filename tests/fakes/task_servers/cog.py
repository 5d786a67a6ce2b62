"""Cog's server, with faults on demand. `test_real_cog.py` runs the real one."""

import base64

from aiohttp import web

from tests.fakes.task_servers.base import PICTURE, FakeTaskServer


class FakeCog(FakeTaskServer):
    health = "READY"
    started_at = "2026-01-01T00:00:00+00:00"
    slots = 1

    def routes(self):
        return [
            web.get("/health-check", self._health),
            web.post("/predictions", self._create),
            web.post("/predictions/{id}/cancel", self._cancel),
        ]

    def default_output(self):
        return f"data:image/png;base64,{base64.b64encode(PICTURE).decode()}"

    def webhook_body(self, prediction):
        shown = {name: getattr(prediction, name) for name in ("id", "status", "logs", "output")}
        metrics = {} if prediction.seconds is None else {"predict_time": prediction.seconds}
        return shown | {"metrics": metrics, "error": prediction.error}

    async def begin(self, prediction):
        await prediction.run()
        await super().begin(prediction)

    async def _health(self, _request):
        return web.json_response({"status": self.health, "setup": {"started_at": self.started_at}})

    async def _create(self, request):
        body = await request.json()
        if len(self.running) >= self.slots:
            self.submissions += 1
            return web.json_response({"error": "At capacity", "status": "failed"}, status=409)
        prediction = self.start(request, body["input"], body["webhook"], body["id"])
        return web.json_response({"id": prediction.id, "status": "starting"}, status=202)

    async def _cancel(self, request):
        await self.find(request).cancel()
        return web.json_response({})

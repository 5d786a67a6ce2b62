"""Replicate's predictions API, as its documents and its Python client describe it."""

from datetime import datetime

from aiohttp import web

from tests.fakes.task_servers.base import FakeTaskServer, refusal

MODEL = "acme/restyle"
VERSION = "5c" * 32
PAGE = 100


class FakeReplicate(FakeTaskServer):
    # The documents don't say that a prediction shows its webhook, so both cases are tested.
    shows_webhooks = True

    def routes(self):
        return [
            web.post("/v1/predictions", self._create),
            web.post("/v1/{kind:models|deployments}/{owner}/{name}/predictions", self._create),
            web.get("/v1/{kind:models|deployments}/{owner}/{name}", self._model),
            web.get("/v1/predictions", self._list),
            web.get("/v1/predictions/{id}", self._get),
            web.post("/v1/predictions/{id}/cancel", self._cancel),
        ]

    def webhook_body(self, prediction):
        return self._shown(prediction) if prediction.ended.is_set() else None

    async def _model(self, request):
        if "{owner}/{name}".format(**request.match_info) != MODEL:
            raise refusal(404, "The requested resource could not be found.")
        return web.json_response(dict(request.match_info))

    async def _create(self, request):
        body = await request.json()
        if request.match_info:
            await self._model(request)
        elif body.get("version") != VERSION:
            raise refusal(422, "The specified version does not exist.")
        prediction = self.start(request, body["input"], body.get("webhook"))
        return web.json_response(self._shown(prediction), status=201)

    async def _list(self, request):
        since, start = request.query.get("created_after"), int(request.query.get("cursor", 0))
        found = [
            prediction
            for prediction in reversed(self.predictions)
            if not since or prediction.created_at >= datetime.fromisoformat(since)
        ]
        following = request.url.update_query(cursor=start + PAGE)
        results = [self._shown(prediction) for prediction in found[start : start + PAGE]]
        more = str(following) if found[start + PAGE :] else None
        return web.json_response({"previous": None, "next": more, "results": results})

    async def _get(self, request):
        return web.json_response(self._shown(self.find(request)))

    async def _cancel(self, request):
        await self.find(request).cancel()
        return await self._get(request)

    def _shown(self, prediction):
        url = f"{self.url}/v1/predictions/{prediction.id}"
        removed = (self.clock.now() - prediction.created_at).total_seconds() > 3600
        return {
            "id": prediction.id,
            "model": MODEL,
            "version": VERSION,
            "status": prediction.status,
            "input": prediction.input,
            "output": None if removed else prediction.output,
            "data_removed": removed and prediction.ended.is_set(),
            "error": prediction.error,
            "logs": prediction.logs,
            "metrics": {} if prediction.seconds is None else {"predict_time": prediction.seconds},
            "created_at": prediction.created_at.isoformat(),
            "started_at": None,
            "completed_at": None,
            "urls": {"get": url, "cancel": f"{url}/cancel"},
        } | ({"webhook": prediction.webhook} if self.shows_webhooks else {})

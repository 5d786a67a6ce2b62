"""fal's queue, as its documents and its Python client describe it."""

from aiohttp import web

from tests.fakes.task_servers.base import FakeTaskServer, refusal

# A request's URLs leave out what follows the app's name.
MODEL = "acme/restyle/fast"


class FakeFal(FakeTaskServer):
    scheme = "Key"

    def routes(self):
        request = "/acme/restyle/requests/{id}"
        return [
            web.post(f"/{MODEL}", self._submit),
            web.get(f"{request}/status", self._status),
            web.get(request, self._result),
            web.put(f"{request}/cancel", self._cancel),
        ]

    def default_output(self):
        return {"images": [{"url": self.link(), "content_type": "image/png"}], "seed": 7}

    def webhook_body(self, prediction):
        status = "OK" if prediction.status == "succeeded" else "ERROR"
        body = {"request_id": prediction.id, "status": status, "payload": prediction.output}
        return body if prediction.ended.is_set() else None

    async def _submit(self, request):
        prediction = self.start(request, await request.json(), request.query.get("fal_webhook"))
        url = f"{self.url}/acme/restyle/requests/{prediction.id}"
        urls = {"response_url": url, "status_url": f"{url}/status", "cancel_url": f"{url}/cancel"}
        return web.json_response({"request_id": prediction.id, "queue_position": 0, **urls})

    async def _status(self, request):
        prediction = self.find(request)
        wants_logs = request.query.get("logs") in ("1", "true")
        logs = [{"message": line} for line in prediction.logs.splitlines()] if wants_logs else None
        if prediction.status == "starting":
            return web.json_response({"status": "IN_QUEUE", "queue_position": 0}, status=202)
        if prediction.status == "processing":
            return web.json_response({"status": "IN_PROGRESS", "logs": logs}, status=202)
        metrics = {"inference_time": prediction.seconds}
        failure = {"error": prediction.error, "error_type": "runner_error"}
        body = {"status": "COMPLETED", "logs": logs, "metrics": metrics}
        return web.json_response(body | (failure if prediction.error else {}))

    async def _result(self, request):
        prediction = self.find(request)
        if prediction.status == "succeeded":
            return web.json_response(prediction.output, headers={"x-fal-billable-units": "1"})
        if isinstance(prediction.error, str) and prediction.error.startswith("invalid "):
            fault = {"loc": ["body", prediction.error.split()[1]], "msg": "is out of range"}
            return web.json_response({"detail": [fault]}, status=422)
        status = {"failed": 500, "canceled": 499}.get(prediction.status, 400)
        raise refusal(status, "The request has no result.")

    async def _cancel(self, request):
        if (prediction := self.find(request)).ended.is_set():
            return web.json_response({"status": "ALREADY_COMPLETED"}, status=400)
        await prediction.cancel()
        return web.json_response({"status": "CANCELLATION_REQUESTED"}, status=202)

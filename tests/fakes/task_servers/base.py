"""What the fake servers of tasks share. `predictions` has one entry for each run that was bought.

A prediction waits until a test moves it on. With `run_seconds`, it runs and succeeds by itself.
"""

import asyncio
import contextlib
import secrets
from collections import deque

import aiohttp
from aiohttp import web

from coinslot.chassis.clock import Clock
from coinslot.local.ports import LOOPBACK

KEY = "key-of-the-test-task-server"
PICTURE = b"\x89PNG\r\n\x1a\n" + bytes(range(256))


class Prediction:
    def __init__(self, server, values, webhook, prediction_id=None):
        self.id = prediction_id or secrets.token_hex(12)
        self.input, self.webhook = values, webhook
        self.created_at = server.clock.now()
        self.status, self.logs = "starting", ""
        self.output = self.error = self.seconds = None
        self.cancel_requested = False
        self.ended = asyncio.Event()
        self._server = server

    async def run(self, percent=None):
        logs = "" if percent is None else f"{percent:3}%|###   | {percent}/100 [00:01<00:01]\n"
        await self._become("processing", logs=self.logs + logs)

    async def succeed(self, output=None, seconds=1.0):
        output = self._server.default_output() if output is None else output
        await self._become("succeeded", output=output, seconds=seconds)

    async def fail(self, error="CUDA out of memory", seconds=1.0):
        await self._become("failed", error=error, seconds=seconds)

    async def cancel(self):
        self.cancel_requested = True
        if not self._server.ignores_cancellation:
            await self._become("canceled", seconds=self.seconds)

    async def _become(self, status, **facts):
        if not self.ended.is_set():
            vars(self).update(facts, status=status)
            if status != "processing":
                self.ended.set()
            await self._server.notify(self)


class FakeTaskServer:
    scheme = "Bearer"

    def __init__(self, clock=None, run_seconds=None):
        self.clock, self.run_seconds = clock or Clock(), run_seconds
        self.predictions = []
        self.most_at_once = 0
        # For the next submissions, one each: a status to answer with, `lose_request` or
        # `lose_reply`.
        self.faults = deque()
        self.submissions = 0
        self.sends_webhooks = True
        self.ignores_cancellation = False
        self._files, self._by_id, self._tasks = {}, {}, set()

    async def __aenter__(self):
        app = web.Application(middlewares=[self._check_key])
        app.add_routes([web.get("/files/{token}/{name}", self._file), *self.routes()])
        self._runner = web.AppRunner(
            app, access_log=None, shutdown_timeout=0.01, handler_cancellation=True
        )
        await self._runner.setup()
        await web.TCPSite(self._runner, LOOPBACK, 0, backlog=1024).start()
        self.url = f"http://{LOOPBACK}:{self._runner.addresses[0][1]}"
        self._http = aiohttp.ClientSession()
        return self

    async def __aexit__(self, *_):
        for task in self._tasks:
            task.cancel()
        await self._runner.cleanup()
        await self._http.close()

    @property
    def running(self):
        return [prediction for prediction in self.predictions if not prediction.ended.is_set()]

    def link(self, content=PICTURE, name="out.png", content_type="image/png"):
        """The URL of a file. `content` may be a handler instead."""
        token = secrets.token_hex(8)
        self._files[token] = content, content_type
        return f"{self.url}/files/{token}/{name}"

    def expire_links(self):
        self._files.clear()

    def default_output(self):
        return self.link()

    def webhook_body(self, prediction):
        """None if no webhook is sent for the prediction's state."""

    async def notify(self, prediction):
        if self.sends_webhooks and prediction.webhook and (body := self.webhook_body(prediction)):
            await self.send_webhook(prediction.webhook, body)

    async def send_webhook(self, url, body):
        """The status of the last try."""
        status = None
        for attempt in range(8):
            with contextlib.suppress(aiohttp.ClientError):
                async with self._http.post(url, json=body) as response:
                    if (status := response.status) < 500 and status != 429:
                        break
            await asyncio.sleep(0.1 * 2**attempt)
        return status

    def start(self, request, values, webhook, prediction_id=None):
        """Begin a prediction, unless a fault is due."""
        self.submissions += 1
        fault = self.faults.popleft() if self.faults else None
        if isinstance(fault, int):
            raise refusal(fault, "The server says no.")
        prediction = Prediction(self, values, webhook, prediction_id)
        if fault != "lose_request":
            self.predictions.append(prediction)
            self._by_id[prediction.id] = prediction
            self.most_at_once = max(self.most_at_once, len(self.running))
            self._tasks.add(task := asyncio.create_task(self.begin(prediction)))
            task.add_done_callback(self._tasks.discard)
        if fault:
            request.transport.abort()
        return prediction

    async def begin(self, prediction):
        if self.run_seconds is not None:
            await prediction.run()
            await asyncio.sleep(self.run_seconds)
            await prediction.succeed(seconds=self.run_seconds)

    def find(self, request):
        if prediction := self._by_id.get(request.match_info["id"]):
            return prediction
        raise refusal(404, "Not found.")

    @web.middleware
    async def _check_key(self, request, handler):
        is_file, given = request.path.startswith("/files/"), request.headers.get("authorization")
        if given != (None if is_file else f"{self.scheme} {KEY}"):
            raise refusal(401, "The key is wrong, or was sent where it has no business.")
        return await handler(request)

    async def _file(self, request):
        content, content_type = self._files.get(request.match_info["token"], (None, None))
        if content is None:
            raise web.HTTPNotFound
        if callable(content):
            return await content(request)
        return web.Response(body=content, content_type=content_type)


def refusal(status, detail):
    class Refusal(web.HTTPError):
        status_code = status

    return Refusal(text=f'{{"detail": "{detail}"}}', content_type="application/json")

"""The other companies: the stores and the servers that do the work, and what they witness."""

import asyncio
import json
import random
import time
from collections import Counter, defaultdict
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from decimal import Decimal

import aiohttp
from aiohttp import web

from coinslot.chassis.clock import Clock
from coinslot.local.simulator import Simulator
from tests.fakes import model_servers, revenuecat, transcription
from tests.fakes.app_store import FakeAppStore
from tests.fakes.play.server import FakePlay
from tests.fakes.stripe.server import WEBHOOK, FakeStripe, signature
from tests.faults.chaos import backends, offer
from tests.faults.chaos.auditor.sessions import Container
from tests.faults.chaos.auditor.tasks import Prediction
from tests.processes import coinslot
from tests.stack import GPU_API_KEY, serving_gpu

SCALEDOWN_SECONDS = 60
STORES_WITH_AN_API = ("stripe", "play", "revenuecat")


class _UnmovedClock(Clock):
    def move_to(self, _moment):
        """The fake Stripe asks for this at a renewal, whose time has come by itself here."""


class Moods:
    """An aiohttp middleware that misbehaves in the ways that are switched on."""

    def __init__(self, seed):
        self.on = Counter()
        self._random = random.Random(seed)

    async def __call__(self, request, handler):
        repeatable = request.content_type != "multipart/form-data"
        if repeatable:
            # So that the call can go on after its connection has been cut.
            await request.read()
        late = self._random.random() < 0.5
        if not late and (failure := await self._misbehave(request)) is not None:
            return failure
        reply = await handler(request)
        if self.on["repeat"] and repeatable:
            reply = await handler(request)
        failure = await self._misbehave(request) if late else None
        return reply if failure is None else failure

    async def _misbehave(self, request):
        if self.on["slow"]:
            await asyncio.sleep(self._random.uniform(0.5, 5))
        if not self.on["fail"]:
            return None
        if request.transport and self._random.random() < 0.5:
            request.transport.abort()
        return web.json_response({"error": {"type": "api_error"}}, status=500)


class Outside:
    def __init__(self, folder, seed):
        self.moods = {name: Moods(seed) for name in ("gpu", "model", "tasks", *STORES_WITH_AN_API)}
        self.stripe, self.apple = FakeStripe(_UnmovedClock()), FakeAppStore(Clock())
        self.play, self.revenuecat = FakePlay(Clock(), folder), revenuecat.FakeRevenueCat(Clock())
        for name in STORES_WITH_AN_API:
            getattr(self, name).faults.append(self.moods[name])
        self.model = backends.Model(self.moods["model"])
        self.task_servers = {
            kind: backends.task_server(kind, self.moods["tasks"]) for kind in backends.TASK_SERVERS
        }
        self.gpu = Simulator(GPU_API_KEY, Clock(), 0.3, SCALEDOWN_SECONDS)
        self.environment = {}
        # Notifications that the stores have yet to get a 200 for.
        self.letters = set()
        self.disruptions = []
        self._containers = {}
        self._from_apple = []
        self._random = random.Random(seed)

    async def witness(self, request, handler):
        """Notes each call that reaches for a container, however it then goes."""
        fields = await request.post() if request.method == "POST" else request.query
        session_id, now = fields.get("session_id"), time.time()
        if request.path == "/warmup":
            self._containers.setdefault(session_id, Container(fields.get("player"), now, now))
        container = self._containers.get(session_id)
        if container and request.path != "/status/peek" and not container.hung_up:
            container.until, container.hung_up = now, request.path == "/session/close"
            if not container.hung_up:
                container.called_at = now
                container.only_warmed &= request.path == "/warmup"
        return await handler(request)

    def records(self):
        """The fakes' part of the evidence."""
        card_payments = defaultdict(list)
        for intent in self.stripe.lists["payment_intent"]:
            if intent["status"] == "succeeded" and "customer" in intent:
                card_payments[intent["customer"]].append(intent["amount"])
        runs = (run for server in self.task_servers.values() for run in server.predictions)
        return {
            "disruptions": self.disruptions,
            "containers": self._measured_containers(),
            "answers": self.model.answers(),
            "predictions": [Prediction(run.input["prompt"], run.status) for run in runs],
            "unconsumed": {one for one in self.play.products if not self.play.is_consumed(one)},
            "card_payments": dict(card_payments),
        }

    def _measured_containers(self):
        for session_id, container in self._containers.items():
            times = json.loads(json.dumps(self.gpu.peek(session_id)), parse_float=Decimal)
            if start := times["billable_start_ts"]:
                last = times["closed_last_activity_ts"] or times["last_activity_ts"]
                container.used_milli = int((last - start) * 1000)
        return self._containers

    def queue_from_apple(self, kind, transaction, **renewal):
        self._from_apple.append(self.apple.notification(kind, transaction, **renewal))

    def send_notifications(self, http, urls):
        from_apple, self._from_apple = self._from_apple, []
        for store, path, events in [
            ("stripe", WEBHOOK, self.stripe.take_events()),
            ("apple", "/api/v1/apple/notifications", from_apple),
            ("play", "/api/v1/google/notifications", self.play.take_notifications()),
            ("revenuecat", revenuecat.WEBHOOK, self.revenuecat.take_events()),
        ]:
            repeats = store in self.moods and self.moods[store].on["repeat"]
            for event in events * (3 if repeats else 1):
                posting = self._post(http, urls, store, path, json.dumps(event).encode())
                self.letters.add(letter := asyncio.create_task(posting))
                letter.add_done_callback(self.letters.discard)

    def _proof(self, store, body):
        """The headers that show who sent a notification. Apple signs the body itself."""
        match store:
            case "stripe":
                return {"stripe-signature": signature(body)}
            case "play":
                return {"authorization": f"Bearer {self.play.push_token()}"}
            case "revenuecat":
                signed = {"x-revenuecat-webhook-signature": self.revenuecat.signature(body)}
                return signed | {"authorization": revenuecat.AUTHORIZATION}
        return {}

    async def _post(self, http, urls, store, path, body):
        """Late, out of order, and again until it is taken."""
        while True:
            await asyncio.sleep(self._random.uniform(0, 3))
            headers = {"content-type": "application/json"} | self._proof(store, body)
            url = self._random.choice(urls) + path
            with suppress(aiohttp.ClientError, TimeoutError):
                async with http.post(url, data=body, headers=headers) as reply:
                    if reply.status == 200:
                        return


@asynccontextmanager
async def running(folder, seed):
    outside = Outside(folder, seed)
    stores = [getattr(outside, name) for name in STORES_WITH_AN_API]
    async with AsyncExitStack() as resources:
        for server in (
            *stores,
            *outside.task_servers.values(),
            model_servers.serving(outside.model),
        ):
            await resources.enter_async_context(server)
        (folder / "catalog.toml").write_text(
            offer.catalog_text(outside.model, outside.task_servers)
        )
        gpu = serving_gpu(outside.gpu, [outside.witness, outside.moods["gpu"]])
        settings = {
            **{name: value for store in stores for name, value in store.settings.items()},
            **outside.apple.settings(folder),
            "catalog": folder / "catalog.toml",
            "gpu_url": await resources.enter_async_context(gpu),
            "gpu_api_key": GPU_API_KEY,
            "gpu_max_sessions": offer.TERMS.slots,
            "transcription_url": (await resources.enter_async_context(transcription.serving())).url,
            "transcription_api_key": transcription.API_KEY,
            "billing_tick_seconds": 1,
            "grace_seconds": 2,
            "min_start_seconds": 2,
            "job_lease_seconds": 8,
            # Or it would make up for a payment that went astray.
            "reconcile_hours": 0,
        }
        outside.environment = {f"COINSLOT_{k.upper()}": str(v) for k, v in settings.items()}
        outside.environment |= offer.KEYS
        status, output = await coinslot("stripe", "sync", **outside.environment)
        assert status == 0, output
        try:
            yield outside
        finally:
            for letter in outside.letters:
                letter.cancel()

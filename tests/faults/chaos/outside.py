"""The other companies: the GPU backend, Stripe, Apple and a transcriber, and what they witness."""

import asyncio
import json
import random
import time
from collections import Counter
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from decimal import Decimal

import aiohttp
from aiohttp import web

from coinslot import catalog
from coinslot.chassis.clock import Clock
from coinslot.local.simulator import Simulator
from tests.fakes import transcription
from tests.fakes.app_store import FakeAppStore
from tests.fakes.stripe.server import WEBHOOK, FakeStripe, signature
from tests.faults.chaos.auditor import Container, Terms
from tests.processes import coinslot
from tests.stack import GPU_API_KEY, serving_gpu

# Credit is scarce, so that sessions are cut off and refunds make debt.
TERMS = Terms(
    opening={"gpu_seconds": 20_000, "ai_minutes": 500_000, "jobs": 100_000},
    pack={"gpu_seconds": 15_000, "ai_minutes": 2_000},
    slots=8,
)
PACK = "chaos_pack"
SCALEDOWN_SECONDS = 60
_PRODUCT = f"""
[products.{PACK}]
label = "A small pack"
credits = {{ gpu_seconds = 15, ai_minutes = 2 }}
price = 2
apple_id = "{PACK}"
"""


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
    def __init__(self, seed):
        self.stripe, self.apple = FakeStripe(Clock()), FakeAppStore(Clock())
        self.moods = {"gpu": Moods(seed), "stripe": Moods(seed)}
        self.stripe.faults.append(self.moods["stripe"])
        self.gpu = Simulator(GPU_API_KEY, Clock(), 0.3, SCALEDOWN_SECONDS)
        self.environment = {}
        # Notifications that the stores have yet to get a 200 for.
        self.letters = set()
        self.disruptions = []
        self._containers = {}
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
        return await handler(request)

    def containers(self):
        for session_id, container in self._containers.items():
            times = json.loads(json.dumps(self.gpu.peek(session_id)), parse_float=Decimal)
            if start := times["billable_start_ts"]:
                last = times["closed_last_activity_ts"] or times["last_activity_ts"]
                container.used_milli = int((last - start) * 1000)
        return self._containers

    def send_stripes_events(self, http, urls):
        for event in self.stripe.take_events():
            for _ in range(3 if self.moods["stripe"].on["repeat"] else 1):
                self._send(self._post(http, urls, WEBHOOK, json.dumps(event).encode(), signed=True))

    def send_from_apple(self, http, urls, kind, transaction):
        body = json.dumps(self.apple.notification(kind, transaction)).encode()
        self._send(self._post(http, urls, "/api/v1/apple/notifications", body))

    def _send(self, posting):
        letter = asyncio.create_task(posting)
        self.letters.add(letter)
        letter.add_done_callback(self.letters.discard)

    async def _post(self, http, urls, path, body, signed=False):
        """Late, out of order, and again until it is taken."""
        while True:
            await asyncio.sleep(self._random.uniform(0, 3))
            headers = {"stripe-signature": signature(body)} if signed else {}
            url = self._random.choice(urls) + path
            with suppress(aiohttp.ClientError, TimeoutError):
                async with http.post(url, data=body, headers=headers) as reply:
                    if reply.status == 200:
                        return


@asynccontextmanager
async def running(folder, seed):
    outside = Outside(seed)
    terms = catalog.DEFAULT.read_text().replace("gpu_seconds = 600", "gpu_seconds = 20", 1)
    terms = terms.replace("ai_minutes = 30", "ai_minutes = 500", 1)
    (folder / "catalog.toml").write_text(terms + _PRODUCT)
    async with AsyncExitStack() as resources:
        await resources.enter_async_context(outside.stripe)
        gpu = serving_gpu(outside.gpu, [outside.witness, outside.moods["gpu"]])
        settings = {
            **outside.stripe.settings,
            **outside.apple.settings(folder),
            "catalog": folder / "catalog.toml",
            "gpu_url": await resources.enter_async_context(gpu),
            "gpu_api_key": GPU_API_KEY,
            "gpu_max_sessions": TERMS.slots,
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
        status, output = await coinslot("stripe", "sync", **outside.environment)
        assert status == 0, output
        try:
            yield outside
        finally:
            for letter in outside.letters:
                letter.cancel()

"""An app with a session, and ways to watch and trouble its GPU."""

import asyncio
import base64
import io
import json
import math
import struct
import wave
from dataclasses import dataclass
from datetime import timedelta
from decimal import Decimal

from aiohttp import web

from tests.clock import eventually
from tests.stack import ok


def _wav():
    file = io.BytesIO()
    with wave.open(file, "wb") as wav:
        wav.setparams((1, 2, 8000, 0, "NONE", ""))
        wav.writeframes(
            b"".join(struct.pack("<h", int(9000 * math.sin(n / 5))) for n in range(8000))
        )
    return file.getvalue()


LOOP = _wav()
TICK_SECONDS = 5


def encoded(encoding, fields):
    """The arguments of a POST that carries these fields. Bytes are files."""
    if encoding == "multipart":
        return {
            "files": {
                name: ("loop.wav", value) if isinstance(value, bytes) else (None, str(value))
                for name, value in fields.items()
            }
        }
    plain = {
        name: base64.b64encode(value).decode() if isinstance(value, bytes) else value
        for name, value in fields.items()
    }
    return {"json" if encoding == "json" else "data": plain}


def exact_milli(peek, until="closed_last_activity_ts"):
    """The time that the backend counted, from the backend's JSON and without floats."""
    times = json.loads(peek, parse_float=Decimal)
    return int((times[until] - times["billable_start_ts"]) * 1000)


async def balance(user):
    return ok(await user.get("/credits/balance"))["balance_seconds"]


async def set_credit(user, seconds):
    ok(await user.post("/credits/set", json={"seconds": seconds}))


class Phone:
    def __init__(self, user, session_id, encoding="multipart"):
        self.user = user
        self.id = session_id
        self._encoding = encoding

    @classmethod
    async def warm(cls, stack, credit=None, encoding="multipart", status=200):
        user = await stack.sign_in()
        if credit is not None:
            await set_credit(user, credit)
        return cls(user, ok(await user.post("/jam/warmup"), status)["session_id"], encoding)

    @classmethod
    async def queued(cls, stack):
        return await cls.warm(stack, status=202)

    async def post(self, route, **fields):
        options = encoded(self._encoding, {"session_id": self.id} | fields)
        return await self.user.post(f"/jam/{route}", **options)

    async def get(self, route, **fields):
        return await self.user.get(f"/jam/{route}", params={"session_id": self.id} | fields)

    async def start(self, **fields):
        return await self.post("start", **{"loop_audio": LOOP, "bpm": 120} | fields)

    async def status(self):
        return ok(await self.get("status"))

    async def keepalive(self):
        return ok(await self.post("status"))

    async def close(self):
        return ok(await self.post("close"))["total_charged"]

    async def reaches(self, state):
        """Poll as an app does."""

        async def arrived():
            status = await self.status()
            return status["billing_state"] == state and status

        return await eventually(arrived)


async def row_reaches(stack, session_id, condition):
    """Wait on the database, where a status call would do the work that is being tested."""
    sql = f"SELECT * FROM sessions WHERE id = $1 AND {condition}"
    return (await eventually(lambda: stack.sql("session-proxy", sql, session_id)))[0]


def next_tick(stack):
    now = stack.clock.now()
    return now + timedelta(seconds=TICK_SECONDS - round(now.timestamp() % TICK_SECONDS, 6))


async def pass_time(stack, phone, seconds):
    """Move the clock, and wait for the tick that falls due, or it would race with the test."""
    stack.clock.advance(seconds)
    await row_reaches(stack, phone.id, f"due_at = '{next_tick(stack)}'")


async def play(stack, phone, seconds):
    """Get a chunk after so many seconds, and have it metered."""
    await pass_time(stack, phone, seconds)
    assert ok(await phone.get("next"))["chunk"]
    return await phone.status()


async def ticks_until(stack, condition, step_seconds=0.1):
    """Let time pass in steps too small to matter, for work that waits to be tried again."""

    async def step():
        stack.clock.advance(step_seconds)
        return await condition()

    return await eventually(step)


@dataclass
class Heard:
    method: str
    path: str
    fields: list
    headers: dict

    def __getitem__(self, name):
        return dict(self.fields)[name]


async def fields_of(request):
    fields = []
    for name, value in (
        await request.post() if request.method == "POST" else request.query
    ).items():
        if isinstance(value, web.FileField):
            value.file.seek(0)
            value = value.file.read()
        fields.append((name, value))
    return fields


class Gpu:
    """Sits in front of the simulator, and hears all that reaches it."""

    def __init__(self, stack):
        self.heard = []
        self._faults = stack.gpu_faults
        self._faults.append(self._listen)

    def calls(self, path=None):
        """Calls to one route, or every call that touches a container."""
        return [c for c in self.heard if (c.path == path if path else c.path != "/status/peek")]

    def on(self, path, fault, session_id=None):
        """Put a middleware before one route, or before all if `path` is None."""

        async def selective(request, handler):
            theirs = session_id in (None, dict(await fields_of(request)).get("session_id"))
            if theirs and path in (None, request.path):
                return await fault(request, handler)
            return await handler(request)

        self._faults.append(selective)

    def answer(self, path, body=None, status=200, headers=None):
        async def fault(request, handler):
            return web.json_response(body, status=status, headers=headers)

        self.on(path, fault)

    def hang(self, path, session_id=None):
        """Keep calls waiting until the returned event is set."""
        release = asyncio.Event()

        async def fault(request, handler):
            await release.wait()
            return await handler(request)

        self.on(path, fault, session_id)
        return release

    def go_down(self):
        async def fault(request, handler):
            request.transport.abort()
            return web.Response()

        self.on(None, fault)

    def rewrite_peeks(self, rewrite):
        async def fault(request, handler):
            return web.json_response(rewrite(json.loads((await handler(request)).body)))

        self.on("/status/peek", fault)

    def recover(self):
        del self._faults[1:]

    async def _listen(self, request, handler):
        fields = await fields_of(request)
        self.heard.append(Heard(request.method, request.path, fields, request.headers))
        return await handler(request)

"""2 MB chunks through `/jam/next`, against fetching them straight from the backend.

The backend here answers each time with one ready-made chunk. The simulator's own synthesis would
slow both sides alike, and flatter the ratio.
"""

import base64
import json
import random
import sys
from functools import partial

import uvloop
from aiohttp import web

from coinslot.chassis.clock import Clock
from coinslot.local.ports import LOOPBACK, answers, free_port
from coinslot.local.simulator import Simulator
from coinslot.local.supervisor import Child, Supervisor
from tests.bench import load
from tests.bench.rows import Row, alternately
from tests.processes import Up

KEY = "key-of-the-bench-gpu"
CHUNK_BYTES = 2_000_000


def serve(port):
    audio = base64.b64encode(random.Random(0).randbytes(CHUNK_BYTES * 3 // 4)).decode()
    body = json.dumps({"ok": True, "chunk": {"index": 1, "audio_base64": audio}}).encode()

    @web.middleware
    async def ready_made(request, handler):
        if request.path != "/jam/next":
            return await handler(request)
        return web.Response(body=body, content_type="application/json")

    app = Simulator(KEY, Clock(), warmup_seconds=0).app()
    app.middlewares.insert(0, ready_made)
    web.run_app(app, host=LOOPBACK, port=port, access_log=None, loop=uvloop.new_event_loop())


async def measure(folder):
    port = free_port()
    env = {
        "COINSLOT_GPU_URL": f"http://{LOOPBACK}:{port}",
        "COINSLOT_GPU_API_KEY": KEY,
        "COINSLOT_RATE_LIMITS": "off",
    }
    backend = Child("backend", [sys.executable, "-m", __name__, str(port)])
    async with Supervisor(folder / "logs") as supervisor:
        await supervisor.start(backend, ready=lambda: answers(port, "/health"))
        async with Up(folder / "data", **env) as up:
            user = await up.sign_in()
            path = f"/jam/next?session_id={(await user.post('/jam/warmup')).json()['session_id']}"
            fetch = partial(load.per_second, connections=4, min_bytes=CHUNK_BYTES)
            ours, baseline = await alternately(
                partial(fetch, up.port, [load.get(path, authorization=f"Bearer {user.token}")]),
                partial(fetch, port, [load.get(path, x_api_key=KEY)]),
            )
    return [Row("2 MB chunks, against the backend alone", "/s", ours, baseline, at_least=0.2)]


if __name__ == "__main__":
    serve(int(sys.argv[1]))

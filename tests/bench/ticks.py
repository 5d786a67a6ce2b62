"""One billing tick over 2,000 open sessions, on one replica.

The backend here reports every session as just active, so that each tick charges each of them.
"""

import asyncio
import statistics
import sys
import time

import asyncpg
import uvloop
from aiohttp import web

from coinslot.local.ports import LOOPBACK, free_port, listens
from coinslot.local.supervisor import Child, Supervisor
from tests.bench.rows import Row
from tests.processes import Up

SESSIONS = 2000
TICK_SECONDS = 5
# A session that is being ticked is leased until after the next beat.
_DONE = """
    SELECT count(*) FROM session_proxy.sessions
    WHERE state = 'active' AND due_at = to_timestamp($1) AND last_receipt = readings_sent
      AND unreachable_since IS NULL
"""


def serve(port):
    started = {}

    async def warm_up(request):
        started[(await request.post())["session_id"]] = time.time()
        return web.json_response({"warmed": True})

    async def peek(request):
        times = {"billable_start_ts": started[request.query["session_id"]]}
        times |= {"last_activity_ts": time.time(), "idle_seconds": 0}
        return web.json_response({"billing_state": "active", **times})

    app = web.Application()
    app.add_routes([web.post("/warmup", warm_up), web.get("/status/peek", peek)])
    web.run_app(app, host=LOOPBACK, port=port, access_log=None, loop=uvloop.new_event_loop())


async def open_sessions(up, count):
    for _ in range(count):
        (await (await up.sign_in()).post("/jam/warmup")).raise_for_status()


async def next_tick_seconds(database):
    """From the next beat until the last session is charged. Infinite if it misses the beat after."""
    beat = (time.time() // TICK_SECONDS + 1) * TICK_SECONDS
    await asyncio.sleep(beat - time.time())
    while time.time() < beat + TICK_SECONDS:
        if await database.fetchval(_DONE, beat + TICK_SECONDS) == SESSIONS:
            return time.time() - beat
        await asyncio.sleep(0.05)
    return float("inf")


async def measure(folder):
    port = free_port()
    env = {
        "COINSLOT_GPU_URL": f"http://{LOOPBACK}:{port}",
        "COINSLOT_GPU_API_KEY": "unused",
        "COINSLOT_GPU_MAX_SESSIONS": str(SESSIONS),
    }
    backend = Child("backend", [sys.executable, "-m", __name__, str(port)])
    async with Supervisor(folder / "logs") as supervisor:
        await supervisor.start(backend, ready=lambda: listens(port))
        # They open under a slow tick, which would otherwise take the time that opening needs.
        async with Up(folder / "data", **env, COINSLOT_BILLING_TICK_SECONDS="300") as up:
            await asyncio.gather(*(open_sessions(up, SESSIONS // 8) for _ in range(8)))
        async with Up(folder / "data", **env) as up:
            database = await asyncpg.connect(up.environment["COINSLOT_DATABASE_URL"])
            await database.execute("UPDATE session_proxy.sessions SET due_at = now()")
            ticks = [await next_tick_seconds(database) for _ in range(7)]
            await database.close()
    path = "One tick over 2,000 sessions, against its interval"
    return [Row(path, "s", statistics.median(ticks[2:]), TICK_SECONDS, at_most=0.5)]


if __name__ == "__main__":
    serve(int(sys.argv[1]))

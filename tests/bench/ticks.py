"""One billing tick over 2,000 open sessions, on one replica.

The backend here reports every session as just active, so that each tick charges each of them.
"""

import asyncio
import statistics
import sys
import time
from datetime import UTC, datetime, timedelta
from uuid import uuid4

import asyncpg
import uvloop
from aiohttp import web

from coinslot.chassis.db.database import Database
from coinslot.local.ports import LOOPBACK, free_port, listens
from coinslot.local.supervisor import Child, Supervisor
from coinslot.session_proxy.jam.rows import row_of
from coinslot.session_proxy.jam.rules.credit import Credit
from coinslot.session_proxy.jam.rules.meter import Meter, Run
from coinslot.session_proxy.jam.rules.session import QueueEntry, Session, State, WarmupProgress
from coinslot.session_proxy.jam.tables import sessions
from tests.bench.debits import fund_users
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
    started = time.time()

    async def peek(_request):
        times = {"billable_start_ts": started, "last_activity_ts": time.time(), "idle_seconds": 0}
        return web.json_response({"billing_state": "active", **times})

    app = web.Application()
    app.add_routes([web.get("/status/peek", peek)])
    web.run_app(app, host=LOOPBACK, port=port, access_log=None, loop=uvloop.new_event_loop())


async def open_sessions(up):
    """Written straight into the table, since signing 2,000 users up is not what is measured."""
    users, now = await fund_users(up, SESSIONS), datetime.now(UTC)
    meter = Meter(Run(0, 0, now, timedelta(seconds=600)))
    running = {"state": State.ACTIVE, "holds_slot": True, "meter": meter}
    parts = QueueEntry(0, now), Credit(0), WarmupProgress(claimed=True)
    rows = [row_of(Session(uuid4(), user, now, now, *parts, **running)) for user in users]
    url = up.environment["COINSLOT_DATABASE_URL"]
    async with Database(url, "session-proxy") as database, database.transaction() as tx:
        await tx.execute(sessions.insert(), rows)


async def next_tick_seconds(database):
    """From the next beat until the last session is charged. Infinite if that takes an interval."""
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
        async with Up(folder / "data", **env) as up:
            await open_sessions(up)
            database = await asyncpg.connect(up.environment["COINSLOT_DATABASE_URL"])
            ticks = [await next_tick_seconds(database) for _ in range(7)]
            await database.close()
    path = "One tick over 2,000 sessions, against its interval"
    return [Row(path, "s", statistics.median(ticks[2:]), TICK_SECONDS, at_most=0.5)]


if __name__ == "__main__":
    serve(int(sys.argv[1]))

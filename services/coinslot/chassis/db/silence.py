"""Drops connections that have gone silent, as when a server's process freezes or packets are lost.

The server's own time limits are no help then. Nor would a short limit here do: a statement may
rightly wait for a lock, and a migration may take an hour. So the server is asked, on another
connection, whether it is working on the statement.
"""

import asyncio
import logging
import math
import time

import asyncpg

from coinslot.chassis.db.connections import CONNECT_TIMEOUT_SECONDS, Connection, Connections
from coinslot.chassis.telemetry import metrics

log = logging.getLogger(__name__)

ASK_AFTER_SECONDS = 2.0
LOOK_SECONDS = 1.0
# Time for the server to report that its own limit has ended a statement.
_MARGIN_SECONDS = 2

# It leaves out a process that has long been waiting for its client.
_WORKING = """
    SELECT pid FROM pg_stat_activity
    WHERE usename = session_user AND (
        (state LIKE 'idle%' OR wait_event = 'ClientRead')
        AND state_change < now() - $1 * interval '1 s'
    ) IS NOT TRUE
"""

_DROPPED = metrics.counter(
    "coinslot.database.silent_connections", "Connections that were dropped for giving no answer."
)


class SilenceWatch:
    def __init__(self, connections: Connections, statement_timeout_seconds: int) -> None:
        self._connections = connections
        self._longest_seconds = (statement_timeout_seconds or math.inf) + _MARGIN_SECONDS
        self.dropped_at = -math.inf

    async def run(self) -> None:
        while True:
            await asyncio.sleep(LOOK_SECONDS)
            long_ago = time.monotonic() - ASK_AFTER_SECONDS
            late = {
                connection: since
                for connection in self._connections
                if (since := connection.waiting_since) is not None and since < long_ago
            }
            for host in {connection.host for connection in late}:
                working = await self._working_at(host)
                for connection, since in late.items():
                    if connection.host == host and connection.waiting_since == since:
                        self._judge(connection, time.monotonic() - since, working)

    async def _working_at(self, host: str) -> set[int] | None:
        """The processes that are at work. None if the server is there, but can't say."""
        working: set[int] | None = set()
        try:
            async with self._connections.spare(host) as spare:
                working = None
                rows = await spare.fetch(
                    _WORKING, ASK_AFTER_SECONDS / 2, timeout=CONNECT_TIMEOUT_SECONDS
                )
                return {pid for (pid,) in rows}
        except (OSError, asyncpg.TargetServerAttributeNotMatched):
            return working
        except (asyncpg.PostgresError, asyncpg.InterfaceError, asyncpg.InternalClientError):
            return None

    def _judge(self, connection: Connection, seconds: float, working: set[int] | None) -> None:
        if seconds < self._longest_seconds and (working is None or connection.pid in working):
            return
        log.warning("dropped a silent database connection", extra={"pid": connection.pid})
        _DROPPED.add(1)
        self.dropped_at = time.monotonic()
        connection.terminate()
        # The idle connections may be as silent, and each would cost a call to find out.
        self._connections.retire()

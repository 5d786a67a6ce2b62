"""Drops connections that have gone silent, as when a server's process freezes or packets are lost.

The server's own time limits are no help then. Nor would one short limit here do: a statement may
rightly wait for a lock, and a migration may take an hour. So the server is asked, on another
connection, what the process is doing. One that froze at work looks as if it were still working,
so work has a short limit of its own.
"""

import asyncio
import logging
import math
import time
from contextlib import suppress
from weakref import WeakKeyDictionary

import asyncpg

from coinslot.chassis.db.connections import CONNECT_TIMEOUT_SECONDS, Connection, Connections
from coinslot.chassis.telemetry import metrics

log = logging.getLogger(__name__)

ASK_AFTER_SECONDS = 2.0
LOOK_SECONDS = 1.0
# How long a statement may work without waiting for anyone, unless it is bulk work.
WORK_SECONDS = 5.0
# Time for the server to report that its own limit has ended a statement.
_MARGIN_SECONDS = 2

# Each process that has a statement, and whether it waits for a lock's holder or for a standby.
# A process that has long been waiting for its client has none.
_BUSY = """
    SELECT pid, CASE WHEN wait_event_type = 'Lock' THEN pg_blocking_pids(pid) <> '{}'
                     ELSE wait_event IS NOT DISTINCT FROM 'SyncRep' END
    FROM pg_stat_activity
    WHERE usename = session_user AND (
        (state LIKE 'idle%' OR wait_event = 'ClientRead')
        AND state_change < now() - $1 * interval '1 s'
    ) IS NOT TRUE
"""
_SERVER_ERRORS = (asyncpg.PostgresError, asyncpg.InterfaceError, asyncpg.InternalClientError)

_DROPPED = metrics.counter(
    "coinslot.database.silent_connections", "Connections that were dropped for giving no answer."
)


class SilenceWatch:
    def __init__(self, connections: Connections, statement_timeout_seconds: int) -> None:
        self._connections = connections
        self._limited = statement_timeout_seconds > 0
        self._longest_seconds = (statement_timeout_seconds or math.inf) + _MARGIN_SECONDS
        self._blocked_at = WeakKeyDictionary[Connection, float]()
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
                await self._look_at(host, {c: at for c, at in late.items() if c.host == host})

    async def _look_at(self, host: str, late: dict[Connection, float]) -> None:
        busy = await self._busy_at(host)
        silent = [
            connection
            for connection, since in late.items()
            if connection.waiting_since == since and self._is_silent(connection, since, busy)
        ]
        for connection in silent:
            self._drop(connection)
        if at_work := [connection.pid for connection in silent if connection.pid in (busy or ())]:
            await self._cancel(host, at_work)

    async def _busy_at(self, host: str) -> dict[int, bool] | None:
        """The rows of `_BUSY`. None if the server is there, but can't say."""
        busy: dict[int, bool] | None = {}
        try:
            async with self._connections.spare(host) as spare:
                busy = None
                rows = await spare.fetch(
                    _BUSY, ASK_AFTER_SECONDS / 2, timeout=CONNECT_TIMEOUT_SECONDS
                )
                return {row[0]: row[1] for row in rows}
        except (OSError, asyncpg.TargetServerAttributeNotMatched):
            return busy
        except _SERVER_ERRORS:
            return None

    def _is_silent(
        self, connection: Connection, since: float, busy: dict[int, bool] | None
    ) -> bool:
        now = time.monotonic()
        if now - since >= self._longest_seconds:
            return True
        if busy is not None and connection.pid not in busy:
            return True
        if busy is None or busy[connection.pid]:
            self._blocked_at[connection] = now
        worked_seconds = now - max(since, self._blocked_at.get(connection, since))
        return self._limited and not connection.in_bulk and worked_seconds >= WORK_SECONDS

    def _drop(self, connection: Connection) -> None:
        log.warning("dropped a silent database connection", extra={"pid": connection.pid})
        _DROPPED.add(1)
        self.dropped_at = time.monotonic()
        connection.terminate()
        # The idle connections may be as silent, and each would cost a call to find out.
        self._connections.retire()

    async def _cancel(self, host: str, pids: list[int]) -> None:
        """A process that was only slow would work on, beside the retry, and keep its locks."""
        cancel = "SELECT pg_cancel_backend(pid) FROM unnest($1::int[]) AS pid"
        with suppress(OSError, asyncpg.TargetServerAttributeNotMatched, *_SERVER_ERRORS):
            async with self._connections.spare(host) as spare:
                await spare.execute(cancel, pids, timeout=CONNECT_TIMEOUT_SECONDS)

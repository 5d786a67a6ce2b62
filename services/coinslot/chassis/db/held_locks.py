"""Finds transactions that keep rows of this service's tables locked.

PostgreSQL hides the start of another role's transaction, but not its locks. So a transaction's age
is the time for which it has been seen.
"""

import asyncio
import time
from typing import NamedTuple

from coinslot.chassis.clock import Clock
from coinslot.chassis.db.database import Database
from coinslot.chassis.errors import SetupError
from coinslot.chassis.telemetry import metrics

# No transaction of a service takes this long.
STUCK_SECONDS = 5
_MEASURE_SECONDS = 10

# Reads and vacuums lock no row. A transaction that is waiting for a lock is not the cause.
_HOLDERS = """
    SELECT virtualtransaction, pid, string_agg(DISTINCT relname, ', ')
    FROM pg_locks JOIN pg_class ON pg_class.oid = relation
    WHERE database = (SELECT oid FROM pg_database WHERE datname = current_database())
        AND relnamespace = (SELECT oid FROM pg_namespace WHERE nspname = current_schema())
        AND relkind = 'r' AND mode NOT IN ('AccessShareLock', 'ShareUpdateExclusiveLock')
        AND virtualtransaction NOT IN (SELECT virtualtransaction FROM pg_locks WHERE NOT granted)
    GROUP BY virtualtransaction, pid
"""
_OLDEST = metrics.meter.create_gauge(
    "coinslot.locks.oldest_seconds",
    description="How long the oldest transaction that locks this service's rows has been seen.",
)


class Holder(NamedTuple):
    pid: int
    tables: str
    seconds: float


class HeldLocks:
    def __init__(self, database: Database, clock: Clock) -> None:
        self._database = database
        self._clock = clock
        self._first_seen: dict[str, float] = {}

    async def measure(self) -> None:
        _OLDEST.set(max((holder.seconds for holder in await self._look()), default=0))
        await self._clock.sleep(_MEASURE_SECONDS)

    async def check(self) -> str:
        """For `doctor`. It watches the transactions that are open until they end, or are stuck."""
        holders = await self._look()
        while holders:
            if stuck := [holder for holder in holders if holder.seconds >= STUCK_SECONDS]:
                raise SetupError(" ".join(map(_advice, stuck)))
            await asyncio.sleep(0.1)
            holders = await self._look(only_known=True)
        return "no transaction keeps rows locked"

    async def _look(self, *, only_known: bool = False) -> list[Holder]:
        rows, now, known = await self._database.fetch(_HOLDERS), time.monotonic(), self._first_seen
        rows = [row for row in rows if row[0] in known or not only_known]
        self._first_seen = {name: known.get(name, now) for name, _, _ in rows}
        return [Holder(pid, tables, now - self._first_seen[name]) for name, pid, tables in rows]


def _advice(holder: Holder) -> str:
    return (
        f"Server process {holder.pid} keeps rows of {holder.tables} locked, and their users wait. "
        f"End its transaction, or run `SELECT pg_terminate_backend({holder.pid})`."
    )

"""Records when Coinslot could serve sessions, so that all other time is free.

A service can't record its own outage, so each replica records the opposite. It writes a heartbeat
whenever the gateway checks its health or passes it a call. A heartbeat proves that the gateway, the
replica and the database all worked. Time that no replica's heartbeats cover is an outage.
"""

import asyncio
import time
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from uuid import uuid4

from sqlalchemy.dialects.postgresql import insert

from coinslot.chassis.clock import Clock
from coinslot.chassis.db.database import Database
from coinslot.chassis.errors import Transient
from coinslot.session_proxy.jam.rules import spans
from coinslot.session_proxy.jam.rules.outages import SHORTEST_OUTAGE
from coinslot.session_proxy.jam.rules.spans import Span
from coinslot.session_proxy.jam.tables import uptime

# Far longer than any container waits for activity.
KEPT = timedelta(days=1)

# The least time between two writes, and between two reads.
_PAUSE_SECONDS = 0.5
_NEWEST = "SELECT began_at, ended_at, live_until FROM uptime ORDER BY ended_at DESC LIMIT 200"


class Uptime:
    """Silences are timed in real time, so moving the injected clock is not an outage."""

    def __init__(self, database: Database, clock: Clock) -> None:
        self._database = database
        self._clock = clock
        self._heard = asyncio.Event()
        # The row of this replica's current span, and its last heartbeat on each clock.
        self._id = uuid4()
        self._beat_ts = 0.0
        self._beat_at = clock.now()
        self._stored: tuple[Span, ...] = ()
        self._live_since: list[datetime] = []
        self._read_ts = 0.0
        self._reading = asyncio.Lock()

    def gateway_heard(self) -> None:
        self._heard.set()

    async def beat(self) -> None:
        await self._heard.wait()
        self._heard.clear()
        beat_ts, now = time.time(), self._clock.now()
        if not self._is_up():
            self._id, self._beat_at = uuid4(), now
        # This write may be held up by an outage that has already begun. So it ends the span at the
        # previous heartbeat, and its `live_until` is counted from before the write.
        latest = {"ended_at": self._beat_at, "live_until": datetime.now(UTC) + SHORTEST_OUTAGE}
        row = insert(uptime).values(id=self._id, began_at=now, **latest)
        async with self._database.transaction() as tx:
            await tx.execute(row.on_conflict_do_update(uptime.primary_key, set_=latest))
        self._beat_ts, self._beat_at, self._read_ts = beat_ts, now, 0
        await asyncio.sleep(_PAUSE_SECONDS)

    async def stop(self) -> None:
        """End this replica's span. If that fails, the span ends at an earlier heartbeat."""
        if self._is_up():
            end = uptime.update().values(ended_at=self._clock.now(), live_until=None)
            with suppress(Transient, TimeoutError):
                async with asyncio.timeout(1), self._database.transaction() as tx:
                    await tx.execute(end.filter_by(id=self._id))

    async def outages(self) -> tuple[Span, ...]:
        """Coinslot's recent outages. If one is still going on, it ends now."""
        async with self._reading:
            if not 0 <= time.time() - self._read_ts < _PAUSE_SECONDS:
                read_ts, rows = time.time(), await self._database.fetch(_NEWEST)
                real_now = datetime.now(UTC)
                self._stored = spans.merged(Span(began, ended) for began, ended, _ in rows)
                self._live_since = [began for began, _, until in rows if until and until > real_now]
                self._read_ts = read_ts
        now = self._clock.now()
        live = (Span(began_at, now) for began_at in self._live_since)
        return spans.gaps([*self._stored, *live], Span(now - KEPT, now), SHORTEST_OUTAGE)

    async def forget_old_spans(self) -> None:
        before = self._clock.now() - KEPT
        async with self._database.transaction() as tx:
            await tx.execute(uptime.delete().where(uptime.c.ended_at < before))

    def _is_up(self) -> bool:
        return time.time() - self._beat_ts <= SHORTEST_OUTAGE.total_seconds()

"""Records when Coinslot could serve sessions, so that all other time is free.

A service can't record its own outage, so each replica records the opposite: spans in which it had
steady proof that the gateway, the replica and the database all worked. The proof is an app's call,
or a health check by the gateway and then a heartbeat written to the database. Any failure, or a
silence, ends a span at its last proof. Time that no replica's span covers is an outage.
"""

import asyncio
import math
import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime, timedelta
from uuid import UUID, uuid4

from coinslot.chassis.clock import Clock
from coinslot.chassis.db.database import Database
from coinslot.chassis.errors import Transient
from coinslot.session_proxy.jam.rules import spans
from coinslot.session_proxy.jam.rules.spans import Span
from coinslot.session_proxy.jam.tables import uptime

# Far longer than any container waits for activity.
KEPT = timedelta(days=1)

# The least time between two heartbeats, and between two reads. The gateway checks every 0.5 s.
_PAUSE_SECONDS = 0.4
# A killed process can't end its span. Spans under this replica's own name are from before its
# restart, so they are read as ended.
_NEWEST = """
    SELECT id, began_at, ended_at, CASE WHEN replica = $1 THEN NULL ELSE live_until END live_until
    FROM uptime ORDER BY ended_at DESC LIMIT 200
"""
_WRITE = """
    INSERT INTO uptime (id, began_at, ended_at, live_until, replica) VALUES ($1, $2, $3, $4, $5)
    ON CONFLICT (id) DO UPDATE SET ended_at = $3, live_until = $4
"""


@dataclass
class _Row:
    """One replica's span."""

    began_at: datetime
    # The latest proof.
    ended_at: datetime
    # Until this real time, the span counts as still going on. None once it is known to have ended.
    live_until: datetime | None = None
    id: UUID = field(default_factory=uuid4)


class Uptime:
    """Silences are timed in real time, so moving the injected clock is not an outage."""

    def __init__(
        self, database: Database, clock: Clock, silence_seconds: float, replica: str
    ) -> None:
        self._database = database
        self._replica = replica
        self._clock = clock
        self._silence = timedelta(seconds=silence_seconds)
        self._heard = asyncio.Event()
        self._heard_at = clock.now()
        # This replica's latest spans, which it knows better than their rows do.
        self._own = deque([_Row(clock.now(), clock.now())], maxlen=10)
        self._written: list[_Row] = []
        # When the gateway was last known to be reachable from outside, and whether it now is not.
        self.reached_at = clock.now()
        self._cut_off = False
        self._stored: list[_Row] = []
        self._read_ts = -math.inf
        self._reading = asyncio.Lock()
        # The outages, and the span of this replica's that they hold for while it is live.
        self._found: tuple[Span, ...] = ()
        self._found_during: _Row | None = None

    def gateway_checked(self, healthy: bool) -> None:
        if healthy:
            self._heard_at = self._clock.now()
            self._heard.set()
        else:
            self._end_span()

    @contextmanager
    def reading_for_app(self) -> Iterator[None]:
        """Wrap the first query of an app's call. Success is proof, and failure is an outage."""
        with self._ending_span_on_failure():
            yield
        self.reached()
        self._extend_span(self._clock.now())
        self.gateway_checked(healthy=True)

    def reached(self) -> None:
        self.reached_at, self._cut_off = self._clock.now(), False

    def cut_off(self, since: datetime) -> None:
        """Apps can't reach the gateway, so its health checks prove nothing until `reached`."""
        span = self._own[-1]
        span.ended_at = max(span.began_at, min(span.ended_at, since))
        self._cut_off = True
        self._end_span()

    async def beat(self) -> None:
        await self._heard.wait()
        self._heard.clear()
        heard_at, stale_at = self._heard_at, self._real_now() + self._silence
        with self._ending_span_on_failure():
            await self._write()
        if self._is_live(stale_at) and not self._cut_off:
            self._extend_span(heard_at)
        await asyncio.sleep(_PAUSE_SECONDS)

    async def stop(self) -> None:
        """Tell the other replicas at once. If that fails, they learn it from the silence."""
        self._end_span()
        with suppress(Transient, TimeoutError):
            async with asyncio.timeout(1):
                await self._write()

    async def outages(self) -> tuple[Span, ...]:
        """Coinslot's recent outages. If one is still going on, it ends now."""
        if time.monotonic() - self._read_ts >= _PAUSE_SECONDS:
            await self._read()
        current = self._own[-1]
        if self._found_during is not current or not self._is_live(current.live_until):
            now, rows = self._clock.now(), {row.id: row for row in (*self._stored, *self._own)}
            covered = (
                Span(row.began_at, now if self._is_live(row.live_until) else row.ended_at)
                for row in rows.values()
            )
            self._found = spans.gaps(covered, Span(now - KEPT, now))
            self._found_during = current
        return self._found

    async def forget_old_spans(self) -> None:
        before = self._clock.now() - KEPT
        async with self._database.transaction() as tx:
            await tx.execute(uptime.delete().where(uptime.c.ended_at < before))

    def _real_now(self) -> datetime:
        return datetime.fromtimestamp(self._clock.real_timestamp(), UTC)

    def _is_live(self, until: datetime | None) -> bool:
        """An end that is too far off was set before PostgreSQL's clock stepped back."""
        return until is not None and timedelta(0) < until - self._real_now() < 2 * self._silence

    def _extend_span(self, proven_at: datetime) -> None:
        if not self._is_live(self._own[-1].live_until):
            self._end_span()
            self._own.append(_Row(self._clock.now(), self._clock.now()))
        span = self._own[-1]
        span.ended_at = max(span.ended_at, proven_at)
        span.live_until = self._real_now() + self._silence

    def _end_span(self) -> None:
        self._own[-1].live_until = None

    @contextmanager
    def _ending_span_on_failure(self) -> Iterator[None]:
        try:
            yield
        except Transient:
            self._end_span()
            raise

    async def _write(self) -> None:
        """The latest span is written even if it is unchanged, to try the database."""
        rows = [replace(row) for row in self._own]
        for row in rows:
            if row is rows[-1] or row not in self._written:
                await self._database.fetch(
                    _WRITE, row.id, row.began_at, row.ended_at, row.live_until, self._replica
                )
        self._written = rows

    async def _read(self) -> None:
        """The sessions of a tick share one read."""
        asked_ts = time.monotonic()
        async with self._reading:
            if self._read_ts < asked_ts:
                rows = await self._database.fetch(_NEWEST, self._replica)
                self._stored = [_Row(**row) for row in rows]
                self._read_ts, self._found_during = time.monotonic(), None

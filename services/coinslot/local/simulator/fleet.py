"""GPU containers as the backend tracks them, with the habits that make billing from it hard."""

import asyncio
import itertools
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass, field

from coinslot.chassis.clock import Clock
from coinslot.local.simulator.errors import Refusal
from coinslot.local.simulator.jam import Jam

MAX_REMEMBERED_SESSIONS = 10_000
# The end of a boot counts as activity, this long after the start of billing.
BOOT_ACTIVITY_SECONDS = 0.56


@dataclass
class Session:
    """One session's record. It outlives the container, and nothing tells it when that goes."""

    billable_start_ts: float | None = None
    last_activity_ts: float | None = None
    closed_ts: float | None = None
    closed_last_activity_ts: float | None = None
    jam_running: bool = False
    preempted: bool = False
    second_booting: bool = False
    jam: Jam | None = None
    serving: asyncio.Lock = field(default_factory=asyncio.Lock)

    @property
    def billing_state(self) -> str:
        if self.closed_ts is not None:
            return "closed"
        return "warming" if self.billable_start_ts is None else "active"

    def current_jam(self) -> Jam:
        if self.jam is None:
            raise Refusal("No active jam")
        return self.jam

    def start_jam(self, jam: Jam) -> None:
        if self.jam is not None:
            raise Refusal("Jam already running")
        self.jam, self.jam_running = jam, True

    def stop_jam(self) -> None:
        self.jam, self.jam_running = None, False


class Fleet:
    """A container for each session: started by any call, gone after a window of silence."""

    def __init__(self, clock: Clock, warmup_seconds: float, window_seconds: float) -> None:
        self.cold_starts = 0
        self.warmup_seconds = warmup_seconds
        self._clock = clock
        self._window_seconds = window_seconds
        self._sessions: dict[str, Session] = {}

    @property
    def containers(self) -> int:
        """How many are up. Nothing limits that, and a closed session's container lingers."""
        return sum(map(self._is_up, self._sessions.values()))

    @asynccontextmanager
    async def one_call_at_a_time(self, session_id: str) -> AsyncIterator[None]:
        async with self._sessions.setdefault(session_id, Session()).serving:
            yield

    async def boot_second_container(self, session_id: str) -> None:
        """The boot clears the session's times, while the first container goes on serving."""
        session = self._sessions[session_id]
        session.billable_start_ts = session.last_activity_ts = None
        session.second_booting = True
        await self._boot(session)
        session.second_booting = False

    async def use(self, session_id: str) -> Session:
        """Count a call as activity. Closed sessions are served like any other."""
        session = self._sessions.get(session_id)
        if session is None or not self._is_up(session):
            return await self._reach(session_id)
        session.last_activity_ts = self._now()
        return session

    async def close(self, session_id: str) -> Session:
        """Record the first close. It is not activity, but it does need a container to run in."""
        session = await self._reach(session_id)
        if session.closed_ts is None:
            session.closed_ts = self._now()
            session.closed_last_activity_ts = session.last_activity_ts
        return session

    def peek(self, session_id: str) -> dict[str, object]:
        """Read the record alone. An unknown id looks just like one that is warming."""
        session = self._sessions.get(session_id) or Session()
        start, last_activity = session.billable_start_ts, session.last_activity_ts
        end, elapsed, idle = None, 0.0, None
        if start is not None and last_activity is not None:
            now = self._now()
            end = last_activity + self._window_seconds
            elapsed = min(now, end) - start  # The provider's bill: a close does not stop it.
            idle = now - last_activity
        return {
            "session_id": session_id,
            "billing_state": session.billing_state,
            "warmed": start is not None,
            "jam_running": session.jam_running,
            "billable_start_ts": start,
            "last_activity_ts": last_activity,
            "closed_ts": session.closed_ts,
            "closed_last_activity_ts": session.closed_last_activity_ts,
            "billable_end_estimated_ts": end,
            "billable_elapsed_seconds": elapsed,
            "idle_seconds": idle,
            "scaledown_window_seconds": self._window_seconds,
        }

    def preempt(self, session_id: str) -> None:
        self._sessions[session_id].preempted = True

    async def _reach(self, session_id: str) -> Session:
        """Find the session's container, or start one."""
        session = self._sessions.setdefault(session_id, Session())
        if not self._is_up(session):
            session.billable_start_ts = session.last_activity_ts = None
            await self._boot(session)
            session.stop_jam()
            session.preempted = False
        return session

    async def _boot(self, session: Session) -> None:
        self.cold_starts += 1
        self._sweep()
        await asyncio.sleep(self.warmup_seconds)
        now = session.last_activity_ts = self._now()
        session.billable_start_ts = now - min(BOOT_ACTIVITY_SECONDS, self.warmup_seconds)

    def _is_up(self, session: Session) -> bool:
        if session.second_booting:
            return True
        if session.preempted or session.last_activity_ts is None:
            return False
        return self._now() < session.last_activity_ts + self._window_seconds

    def _sweep(self) -> None:
        """Free the audio of vanished containers, and the oldest of their records if need be."""
        gone = {
            session_id: session
            for session_id, session in self._sessions.items()
            if not self._is_up(session) and not session.serving.locked()
        }
        for session in gone.values():
            session.jam = None
        excess = max(0, len(self._sessions) - MAX_REMEMBERED_SESSIONS)
        for session_id in itertools.islice(gone, excess):
            del self._sessions[session_id]

    def _now(self) -> float:
        return self._clock.now().timestamp()

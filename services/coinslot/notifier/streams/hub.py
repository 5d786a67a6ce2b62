"""This replica's open streams, and the three loops that wake them."""

import asyncio
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from uuid import UUID

from coinslot.chassis.clock import Clock
from coinslot.chassis.errors import RateLimited
from coinslot.chassis.telemetry import metrics
from coinslot.chassis.work.wakeup import Wakeup
from coinslot.notifier.streams.log import EventLog
from coinslot.notifier.streams.wakeups import Wakeups

HEARTBEAT = timedelta(seconds=15)
SWEEP_SECONDS = 3

_open_streams = metrics.meter.create_up_down_counter(
    "coinslot.streams.open", description="Event streams that are open."
)


class TooManyStreams(RateLimited):
    code = "TOO_MANY_STREAMS"


@dataclass(eq=False, slots=True)
class Listener:
    """The hub's record of one open stream. Events wait in the log, and never here."""

    heartbeat_at: datetime
    # The highest event number that the user is known to have.
    head: int = 0
    woken: asyncio.Event = field(default_factory=asyncio.Event)


class Hub:
    def __init__(self, log: EventLog, wakeups: Wakeups, clock: Clock, max_per_user: int) -> None:
        self._log = log
        self._wakeups = wakeups
        self._clock = clock
        self._max_per_user = max_per_user
        self._listeners: dict[UUID, list[Listener]] = {}
        self._users_changed = Wakeup(clock)
        self._announced = Wakeup(clock)

    @contextmanager
    def listening(self, user_id: UUID) -> Iterator[Listener]:
        own = self._listeners.setdefault(user_id, [])
        if len(own) >= self._max_per_user:
            raise TooManyStreams(
                f"You have {len(own)} streams open, which is the limit. Close one first.",
                retry_after_seconds=HEARTBEAT.seconds,
            )
        listener = Listener(self._clock.now() + HEARTBEAT)
        own.append(listener)
        _open_streams.add(1)
        self._users_changed.wake()
        try:
            yield listener
        finally:
            _open_streams.add(-1)
            own.remove(listener)
            if not own:
                del self._listeners[user_id]

    async def follow_users(self) -> None:
        """Keep one NATS subscription for each user who has a stream here."""
        added = await self._wakeups.listen(set(self._listeners), self._wake, self._announced.wake)
        await self._check(added)
        await self._users_changed.wait(SWEEP_SECONDS)

    async def sweep(self) -> None:
        """Make up for lost wake-ups, with one look at the log for all of the streams."""
        await self._announced.wait(SWEEP_SECONDS)
        await self._check(list(self._listeners))

    async def beat(self) -> None:
        await self._clock.sleep(1)
        now = self._clock.now()
        for own in self._listeners.values():
            for listener in own:
                if listener.heartbeat_at <= now:
                    listener.woken.set()

    async def _check(self, user_ids: Collection[UUID]) -> None:
        if user_ids:
            for user_id, head in (await self._log.heads(list(user_ids))).items():
                self._wake(user_id, head)

    def _wake(self, user_id: UUID, head: int) -> None:
        for listener in self._listeners.get(user_id, ()):
            if head > listener.head:
                listener.head = head
                listener.woken.set()

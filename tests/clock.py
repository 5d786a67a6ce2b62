"""Moving time and waiting on conditions."""

import asyncio
import contextlib
import inspect
import time
import weakref
from datetime import UTC, datetime, timedelta

from coinslot.chassis.clock import Clock


class ManualClock(Clock):
    """Stands still until it is advanced; advancing wakes every loop that sleeps on it."""

    def __init__(self, start=None):
        self._now = start or datetime.now(UTC).replace(microsecond=0)
        self._moved = asyncio.Event()
        self._last_seen = weakref.WeakKeyDictionary()

    def now(self):
        return self._now

    def advance(self, seconds=0, **span):
        self.move_to(self._now + timedelta(seconds=seconds, **span))

    def move_to(self, moment):
        self._now = moment
        self._moved.set()
        self._moved = asyncio.Event()

    async def sleep(self, seconds):
        # A loop that was busy when the clock moved is owed that wake-up.
        task = asyncio.current_task()
        moved = self._last_seen.get(task, self._moved)
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(min(seconds, 5)):
                await asyncio.sleep(0) if moved.is_set() else await moved.wait()
        self._last_seen[task] = self._moved


async def eventually(condition, timeout=30):
    """Poll a function, plain or async, until it returns something true, and return that."""
    deadline = time.monotonic() + timeout
    pause = 0.01
    while True:
        result = condition()
        if inspect.isawaitable(result):
            result = await result
        if result:
            return result
        if time.monotonic() > deadline:
            raise AssertionError(f"still {result!r} after {timeout} s")
        await asyncio.sleep(pause := min(1.3 * pause, 0.2))

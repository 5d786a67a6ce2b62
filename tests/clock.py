"""Moving time and waiting on conditions."""

import asyncio
import inspect
import time
import weakref
from datetime import UTC, datetime, timedelta

from coinslot.chassis.clock import Clock


class ManualClock(Clock):
    """Stands still until it is moved. A sleep ends when either this clock or the real one says."""

    def __init__(self, start=None):
        self._now = start or datetime.now(UTC).replace(microsecond=0)
        self._sleepers = {}
        self._woke_at = weakref.WeakKeyDictionary()

    def now(self):
        return self._now

    def advance(self, seconds=0, **span):
        self.move_to(self._now + timedelta(seconds=seconds, **span))

    def move_to(self, moment):
        self._now = moment
        for alarm, until in self._sleepers.items():
            if until <= moment:
                alarm.set()

    async def sleep(self, seconds):
        # Counted from the loop's last waking, in case the clock moved while it was busy.
        task, alarm = asyncio.current_task(), asyncio.Event()
        until = self._woke_at.get(task, self._now) + timedelta(seconds=seconds)
        self._sleepers[alarm] = until
        timer = asyncio.get_running_loop().call_later(
            0 if until <= self._now else min(seconds, 5), alarm.set
        )
        try:
            await alarm.wait()
        finally:
            timer.cancel()
            del self._sleepers[alarm]
        self._woke_at[task] = self._now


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

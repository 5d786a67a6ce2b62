"""Moving time and waiting on conditions."""

import asyncio
import contextlib
import inspect
import time
from datetime import UTC, datetime, timedelta

from coinslot.chassis.clock import Clock


class ManualClock(Clock):
    """Stands still until it is advanced; advancing wakes every loop that sleeps on it."""

    def __init__(self, start=None):
        self._now = start or datetime.now(UTC).replace(microsecond=0)
        self._moved = asyncio.Event()

    def now(self):
        return self._now

    def advance(self, seconds=0, **span):
        self.move_to(self._now + timedelta(seconds=seconds, **span))

    def move_to(self, moment):
        self._now = moment
        self._moved.set()
        self._moved = asyncio.Event()

    async def sleep(self, seconds):
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(min(seconds, 0.5)):
                await self._moved.wait()


async def eventually(condition, timeout=30):
    """Poll a function, plain or async, until it returns something true, and return that."""
    deadline = time.monotonic() + timeout
    while True:
        result = condition()
        if inspect.isawaitable(result):
            result = await result
        if result:
            return result
        if time.monotonic() > deadline:
            raise AssertionError(f"still {result!r} after {timeout} s")
        await asyncio.sleep(0.02)

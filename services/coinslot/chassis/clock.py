"""Time, injected so that tests can move it."""

import asyncio
import time
from datetime import UTC, datetime


class Clock:
    """This machine's wall clock, in UTC."""

    def now(self) -> datetime:
        return datetime.fromtimestamp(self.real_timestamp(), UTC)

    def real_timestamp(self) -> float:
        """`now` in epoch seconds, for timing what really happens. A test's clock leaves it be."""
        return time.time()

    async def sleep(self, seconds: float) -> None:
        """Pause a loop. It may return early: whoever needs a moment to have come asks `now`."""
        await asyncio.sleep(seconds)

"""Time, injected so that tests can move it."""

import asyncio
from datetime import UTC, datetime


class Clock:
    """The wall clock, in UTC."""

    def now(self) -> datetime:
        return datetime.now(UTC)

    async def sleep(self, seconds: float) -> None:
        """Pause a loop. It may return early: whoever needs a moment to have come asks `now`."""
        await asyncio.sleep(seconds)

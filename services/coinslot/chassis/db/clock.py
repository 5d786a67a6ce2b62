"""The clock that all of a deployment's replicas agree on."""

import time

from coinslot.chassis.clock import Clock
from coinslot.chassis.db.database import Database

# How far a machine's clock may be from PostgreSQL's before that is reported.
MAX_SKEW_SECONDS = 5

_SYNCHRONIZE_SECONDS = 2
_DATABASE_TIME = "SELECT extract(epoch FROM clock_timestamp())::float"


class DatabaseClock(Clock):
    """PostgreSQL's time, carried on between readings by the monotonic clock.

    Services run on it. So every replica means the same by a lease or a due time, and a step of
    one machine's wall clock changes nothing.
    """

    def __init__(self, database: Database) -> None:
        self._database = database
        self._offset_seconds = time.time() - time.monotonic()

    def real_timestamp(self) -> float:
        return time.monotonic() + self._offset_seconds

    async def synchronize(self) -> None:
        """Move no further than the reading proves, so that a slow reply doesn't set time back."""
        asked = time.monotonic()
        [(theirs,)] = await self._database.fetch(_DATABASE_TIME)
        least, most = theirs - time.monotonic(), theirs - asked
        self._offset_seconds = min(max(self._offset_seconds, least), most)

    async def follow(self) -> None:
        await self.sleep(_SYNCHRONIZE_SECONDS)
        await self.synchronize()

    async def find_fault(self) -> str | None:
        """Certificates, S3's signatures and the log still depend on the machine's own clock."""
        skew_seconds = time.time() - self.real_timestamp()
        if abs(skew_seconds) <= MAX_SKEW_SECONDS:
            return None
        side = "ahead of" if skew_seconds > 0 else "behind"
        return f"Its clock is {abs(skew_seconds):.0f} s {side} PostgreSQL's. Run NTP on both."

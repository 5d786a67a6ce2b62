"""How the backend's timestamps become time to charge.

There are two clocks, and they may disagree. `*_us` is the backend's, in microseconds, and is only
ever subtracted from itself. A `datetime` is ours.
"""

from dataclasses import dataclass, replace
from datetime import datetime, timedelta

# How long before a container scales down its session is closed.
_CLOSE_AHEAD = timedelta(seconds=30)
# How long before it scales down the container is no longer called, even to close the session.
_CALL_AHEAD = timedelta(seconds=5)


@dataclass(frozen=True, slots=True)
class Run:
    """One container's start and last activity, as a peek reported them."""

    start_us: int
    activity_us: int
    # The moment of `activity_us` on our clock: never early, and late by at most one reply's trip.
    active_at: datetime
    # How long the container stays up without activity.
    window: timedelta
    jam_running: bool = False
    closed: bool = False

    @property
    def used_us(self) -> int:
        return max(0, self.activity_us - self.start_us)

    @property
    def close_by(self) -> datetime:
        return self.active_at + self.window - min(_CLOSE_AHEAD, self.window / 4)

    def can_be_called(self, now: datetime) -> bool:
        """Whether the container is still there. If not, a call would rent a new one."""
        return now < self.active_at + self.window - min(_CALL_AHEAD, self.window / 20)


@dataclass(frozen=True, slots=True)
class Meter:
    """A session's use: its current run, plus its use of containers that were replaced."""

    run: Run
    carried_us: int = 0

    def observe(self, seen: Run) -> "Meter":
        """Apply a peek. Peeks may repeat, and may arrive out of order."""
        if (seen.start_us, seen.activity_us) < (self.run.start_us, self.run.activity_us):
            return self
        if seen.start_us > self.run.start_us:
            return Meter(seen, self.carried_us + self.run.used_us)
        if seen.activity_us == self.run.activity_us:
            seen = replace(seen, active_at=min(seen.active_at, self.run.active_at))
        return Meter(seen, self.carried_us)

    @property
    def used_milli(self) -> int:
        """What can be charged: the time up to the last activity, rounded down."""
        return (self.carried_us + self.run.used_us) // 1000

    def idle_milli(self, now: datetime) -> int:
        """The time since the last activity. It is held, and charged only if activity follows."""
        return max(0, (now - self.run.active_at) // timedelta(milliseconds=1))

"""How the backend's timestamps become time to charge.

There are two clocks, and they may disagree. `*_us` is the backend's, in microseconds, and is only
ever subtracted from itself. A `datetime` is ours.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from datetime import datetime, timedelta

from coinslot.session_proxy.jam.rules import spans
from coinslot.session_proxy.jam.rules.spans import Span

# How long a container stays up without activity, unless the backend says otherwise.
USUAL_WINDOW = timedelta(seconds=600)

_MICROSECOND = timedelta(microseconds=1)
# The most by which `Run.active_at` can be late: the time-out of a peek.
_MAX_LATENESS = timedelta(seconds=3)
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
    def started_at(self) -> datetime:
        return self.active_at - self.used_us * _MICROSECOND

    @property
    def close_by(self) -> datetime:
        return self.active_at + self.window - min(_CLOSE_AHEAD, self.window / 4)

    def can_be_called(self, now: datetime) -> bool:
        """Whether the container is still there. If not, a call would rent a new one."""
        return now < self.active_at + self.window - min(_CALL_AHEAD, self.window / 20)


@dataclass(frozen=True, slots=True)
class Meter:
    """A session's use: the time up to its last activity, without outages."""

    run: Run
    # What to add to the run's time: the use of replaced containers, less all time that was free.
    carried_us: int = 0
    # The outages since the last activity, merged. Earlier outages are in `carried_us`.
    outages: tuple[Span, ...] = ()
    replacements: int = 0

    @classmethod
    def starting_after(cls, warm_up: Run) -> "Meter":
        """The backend counts the end of the warm-up as activity, but the warm-up is free."""
        return cls(warm_up, -warm_up.used_us)

    def excluding(self, outages: Iterable[Span]) -> "Meter":
        recent = [span for span in outages if span.ended_at > self.run.active_at]
        return replace(self, outages=spans.merged([*self.outages, *recent])) if recent else self

    def observe(self, seen: Run) -> "Meter":
        """Apply a peek. Peeks may repeat, and may arrive out of order."""
        run, carried_us, replacements = self.run, self.carried_us, self.replacements
        if (seen.start_us, seen.activity_us) < (run.start_us, run.activity_us):
            return self
        new_us = seen.activity_us - run.activity_us
        if seen.start_us > run.start_us:
            new_us, carried_us = seen.used_us, carried_us + run.used_us
            replacements += 1
        elif new_us == 0:
            seen = replace(seen, active_at=min(seen.active_at, run.active_at))
        if not self.outages:
            return Meter(seen, carried_us, (), replacements)
        new = Span(seen.active_at - new_us * _MICROSECOND, seen.active_at)
        free_us = spans.overlap(self.outages, new) // _MICROSECOND
        later = tuple(span for span in self.outages if span.ended_at > seen.active_at)
        return Meter(seen, carried_us - free_us, later, replacements)

    def with_last_chunk(self, chunk_at: datetime | None, seen: Run | None) -> "Meter":
        """Count up to the current run's last chunk, if the peek `seen` has lost that run's times.

        The backend clears the times when it boots a second container, though the first may go on
        serving. A chunk that could have come from the new container is ignored.
        """
        run = self.run
        if chunk_at is None or chunk_at <= run.active_at:
            return self
        if seen and (seen.start_us <= run.start_us or chunk_at > seen.started_at - _MAX_LATENESS):
            return self
        activity_us = run.activity_us + (chunk_at - run.active_at) // _MICROSECOND
        return self.observe(replace(run, activity_us=activity_us, active_at=chunk_at))

    @property
    def used_milli(self) -> int:
        """What can be charged, rounded down."""
        return (self.carried_us + self.run.used_us) // 1000

    def idle_milli(self, now: datetime) -> int:
        """The time since the last activity. It is held, and charged only if activity follows."""
        idle = now - self.run.active_at - spans.overlap(self.outages, Span(self.run.active_at, now))
        return max(0, idle // timedelta(milliseconds=1))

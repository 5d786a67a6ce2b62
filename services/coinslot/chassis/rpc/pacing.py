"""Slows a caller who floods, so that everyone else's calls don't queue behind theirs.

A rate limit alone does not do that. A refusal costs nearly as much as a read, and a flooder answers
a quick refusal with another call. A call that waits here costs nothing, and keeps its connection
from sending the next.
"""

import asyncio
import time
from collections.abc import Callable
from uuid import UUID

from cachetools import TTLCache

from coinslot.chassis.errors import Forbidden, RateLimited, Unauthenticated
from coinslot.chassis.telemetry import metrics

CALLS_A_SECOND = 50
# So many seconds' worth of calls may come at once.
BURST_SECONDS = 4
# Well under the 15 s of a route.
MAX_WAIT_SECONDS = 5
# A user's call is paced only if this many of their calls are already under way.
UNPACED_AT_ONCE = 2

_SLOWED = metrics.counter("coinslot.calls.slowed", "Calls that waited because their caller floods.")

# A user, or the network of a caller who is not signed in.
Source = UUID | str


class TooManyAtOnce(RateLimited):
    def __init__(self) -> None:
        super().__init__(
            f"Too many calls at once: send at most {CALLS_A_SECOND} a second.",
            retry_after_seconds=MAX_WAIT_SECONDS,
        )


def is_paced_refusal(failure: Exception) -> bool:
    """These refusals are too quick to overlap, and no rate limit bounds their number."""
    unbounded = isinstance(failure, Unauthenticated | Forbidden | RateLimited)
    return unbounded and not isinstance(failure, TooManyAtOnce)


class Pacer:
    def __init__(self, on_slowed: Callable[[Source], None]) -> None:
        self._on_slowed = on_slowed
        self._under_way: dict[UUID, int] = {}
        # When each source's calls so far would be done, had they come at their pace.
        self._done_at = TTLCache[Source, float](100_000, BURST_SECONDS + MAX_WAIT_SECONDS)

    def enter(self, user_id: UUID) -> bool:
        """Count a call as under way until `leave`, and say whether it must be paced."""
        others = self._under_way.get(user_id, 0)
        self._under_way[user_id] = others + 1
        return others >= UNPACED_AT_ONCE

    def leave(self, user_id: UUID) -> None:
        if others := self._under_way.pop(user_id) - 1:
            self._under_way[user_id] = others

    async def wait_for_turn(self, source: Source, allowed_a_second: float = 0) -> bool:
        """False if the turn is too far off. That answer is slow too, or the flood would grow."""
        now = time.monotonic()
        done_at = max(self._done_at.get(source, now), now)
        done_at += 1 / max(allowed_a_second, CALLS_A_SECOND)
        wait_seconds = done_at - now - BURST_SECONDS
        if in_time := wait_seconds <= MAX_WAIT_SECONDS:
            self._done_at[source] = done_at
        if wait_seconds > 0:
            _SLOWED.add(1)
            self._on_slowed(source)
            await asyncio.sleep(min(wait_seconds, MAX_WAIT_SECONDS))
        return in_time

"""Counts calls in windows of a minute, across a service's replicas."""

import ipaddress
import math
from collections import Counter
from collections.abc import Awaitable, Callable
from contextlib import suppress
from uuid import UUID

from coinslot.chassis.clock import Clock
from coinslot.chassis.contract import DEFAULT_PER_MINUTE, Rpc
from coinslot.chassis.db.database import Database
from coinslot.chassis.errors import RateLimited, Transient, Unavailable
from coinslot.chassis.rpc.call import Call
from coinslot.chassis.security.policy import Policy

# A route with a lower limit guards something, such as a password, and is counted exactly.
EXACT_BELOW_PER_MINUTE = 300

_WINDOW_SECONDS = 60
_SHARE_SECONDS = 1
_ADD = """
    INSERT INTO call_counts AS counted (minute, key, calls)
    SELECT $1, * FROM unnest($2::text[], $3::bigint[])
    ON CONFLICT (minute, key) DO UPDATE SET calls = counted.calls + excluded.calls
    RETURNING key, calls
"""
_SLOWED = "slowed"
_MOST_SLOWED = """
    SELECT split_part(key, ' ', 2), sum(calls) FROM call_counts
    WHERE split_part(key, ' ', 1) = $1 AND minute >= $2 GROUP BY 1 ORDER BY 2 DESC LIMIT 3
"""


class RateLimiter:
    def __init__(
        self,
        database: Database,
        policy: Policy,
        tier_of: Callable[[UUID], Awaitable[str]],
        clock: Clock,
    ) -> None:
        self._database = database
        self._policy = policy
        self._tier_of = tier_of
        self._clock = clock
        self._minute = 0
        # Calls on all replicas as far as this one knows, and its own that the others can't see yet.
        self._calls = Counter[str]()
        self._unshared = Counter[str]()

    async def check(self, rpc: Rpc, call: Call) -> None:
        """Count a call, and refuse it if it is one too many."""
        user_id = call.caller.user_id
        if rpc.route is None or not (user_id or call.address):
            return
        second = self._enter_minute()
        limits = self._limits(rpc)
        key = f"{rpc.short_name} {user_id or network_of(call.address)}"
        calls = self._calls[key] = self._calls[key] + 1
        if (rpc.per_minute or DEFAULT_PER_MINUTE) >= EXACT_BELOW_PER_MINUTE:
            self._unshared[key] += 1
        elif calls <= max(limits.values()):
            # While the database takes no writes, this replica's own count stands.
            with suppress(Unavailable):
                [(_, calls)] = await self._database.fetch(_ADD, self._minute, [key], [1])
        # Under the lowest limit the tier makes no difference, so most calls never look it up.
        if calls > min(limits.values()) and calls > (limit := await self._pick(limits, user_id)):
            wait_seconds = math.ceil(_WINDOW_SECONDS - second)
            raise RateLimited(
                f"This route allows {limit} calls a minute. Try again in {wait_seconds} s.",
                retry_after_seconds=wait_seconds,
            )

    def most_a_second(self, rpc: Rpc) -> float:
        """What the route's highest limit allows."""
        return max(self._limits(rpc).values()) / _WINDOW_SECONDS

    def count_slowed(self, source: UUID | str) -> None:
        """Keep who floods among the counts, for `doctor`."""
        self._enter_minute()
        self._unshared[f"{_SLOWED} {source}"] += 1

    async def share(self) -> None:
        """Add this replica's counts to the others', and learn the totals."""
        await self._clock.sleep(_SHARE_SECONDS)
        calls, ours, self._unshared = self._calls, self._unshared, Counter()
        if ours:
            # Sorted, so that two replicas lock rows in the same order.
            keys = sorted(ours)
            rows = await self._database.fetch(_ADD, self._minute, keys, [ours[k] for k in keys])
            for key, total in rows:
                calls[key] = max(calls[key], total + self._unshared[key])

    async def forget_past_minutes(self) -> None:
        minute = int(self._clock.now().timestamp() // _WINDOW_SECONDS)
        await self._database.fetch("DELETE FROM call_counts WHERE minute < $1", minute - 1)

    def _enter_minute(self) -> float:
        """Start afresh if the minute is a new one, and give the second within it."""
        minute, second = divmod(self._clock.now().timestamp(), _WINDOW_SECONDS)
        if minute != self._minute:
            self._minute, self._calls, self._unshared = int(minute), Counter(), Counter()
        return second

    def _limits(self, rpc: Rpc) -> dict[str, int]:
        """By tier. The empty name, which is always there, is for any other."""
        set_by_admin = self._policy.rate_limits
        for_route = set_by_admin.get(str(rpc.route), {})
        if "" in for_route:
            return for_route
        if rpc.per_minute:
            return {"": rpc.per_minute} | for_route
        return {"": DEFAULT_PER_MINUTE} | set_by_admin.get("", {}) | for_route

    async def _pick(self, limits: dict[str, int], user_id: UUID | None) -> int:
        if user_id is None or len(limits) == 1:
            return limits[""]
        try:
            return limits.get(await self._tier_of(user_id), limits[""])
        except Transient:
            return max(limits.values())


async def describe_floods(database: Database, clock: Clock) -> str:
    """For `doctor`. A flood that is being slowed is no fault of the deployment."""
    last_minute = int(clock.now().timestamp() // _WINDOW_SECONDS) - 1
    rows = await database.fetch(_MOST_SLOWED, _SLOWED, last_minute)
    slowed = ", ".join(f"{calls} calls of {source}" for source, calls in rows)
    return f"slowed {slowed} in the last two minutes" if rows else "nobody is being slowed"


def network_of(address: str) -> str:
    """One subscriber has a whole /64 of IPv6 addresses."""
    if ":" not in address:
        return address
    parsed = ipaddress.IPv6Address(address)
    return str(parsed.ipv4_mapped or ipaddress.IPv6Network((int(parsed), 64), strict=False))

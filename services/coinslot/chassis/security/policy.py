"""This replica's copy of auth's policy: ended sign-ins, suspended users, and rate limits."""

import asyncio
import contextlib
from uuid import UUID

from coinslot.api.auth.v1.policy_pb2 import GetPolicyRequest
from coinslot.api.auth.v1.policy_pb2_grpc import PolicyServiceStub
from coinslot.chassis.clock import Clock
from coinslot.chassis.errors import Unavailable
from coinslot.chassis.telemetry import tracing

REFRESH_SECONDS = 2


class Policy:
    """While auth is down, the last copy stays in force."""

    def __init__(self, auth: PolicyServiceStub, clock: Clock) -> None:
        self._auth = auth
        self._clock = clock
        self._cursor = ""
        self._loaded = asyncio.Event()
        # Ended sign-ins, each with the time by which its tokens have expired anyway.
        self.revoked: dict[str, int] = {}
        # The set is changed in place, so a service may keep a reference to it.
        self.suspended: set[UUID] = set()
        # Calls a minute, by route and then by tier. An empty name stands for any.
        self.rate_limits: dict[str, dict[str, int]] = {}

    async def refresh(self) -> None:
        request = GetPolicyRequest(cursor=self._cursor)
        with tracing.periodic_span("periodic.policy"):
            reply = await self._auth.GetPolicy(
                request, timeout=REFRESH_SECONDS, wait_for_ready=True
            )
        now = self._clock.now().timestamp()
        known = self.revoked | {r.sign_in_id: r.until.seconds + 1 for r in reply.revocations}
        self.revoked = {sign_in: until for sign_in, until in known.items() if until > now}
        for user in reply.suspensions:
            change = self.suspended.add if user.suspended else self.suspended.discard
            change(UUID(user.user_id))
        self.rate_limits = {}
        for limit in reply.rate_limits:
            self.rate_limits.setdefault(limit.route, {})[limit.tier] = limit.per_minute
        self._cursor = reply.cursor
        self._loaded.set()

    async def require_loaded(self) -> None:
        """A replica that has just started must not take an ended sign-in for a good one."""
        if not self._loaded.is_set():
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._loaded.wait(), 2 * REFRESH_SECONDS)
        if not self._loaded.is_set():
            raise Unavailable("auth has not answered since this replica started.")

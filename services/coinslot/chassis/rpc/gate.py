"""Decides whether a call may go on to its handler."""

import asyncio
import contextlib
import ipaddress
from collections.abc import AsyncIterator, Iterator
from uuid import UUID

from cachetools import TTLCache

from coinslot.api.auth.v1.policy_pb2_grpc import PolicyServiceStub
from coinslot.api.entitlement.v1 import entitlement_pb2
from coinslot.api.entitlement.v1.entitlement_pb2_grpc import EntitlementServiceStub
from coinslot.chassis.clock import Clock
from coinslot.chassis.contract import Rpc
from coinslot.chassis.db.database import Database
from coinslot.chassis.errors import Error, Forbidden, NotFound, Unauthenticated, Unavailable
from coinslot.chassis.rpc.call import Call
from coinslot.chassis.rpc.client import Peers
from coinslot.chassis.rpc.pacing import Pacer, TooManyAtOnce
from coinslot.chassis.rpc.rate_limits import RateLimiter, network_of
from coinslot.chassis.security import policy
from coinslot.chassis.security.access import Caller, admits
from coinslot.chassis.security.tokens import TokenExpired, TokenVerifier
from coinslot.chassis.settings import ServiceSettings

FRESH_PASSWORD_SECONDS = 300
LARGE_REQUEST_BYTES = 1024 * 1024
# While it is parsed and passed on, a request takes up to seven times its size.
LARGE_REQUESTS_BYTES = 96 * 1024 * 1024

_ENTITLEMENTS_KEPT_SECONDS = 2
_NO_USER = UUID(int=0)


class TokenRevoked(Unauthenticated):
    code = "TOKEN_REVOKED"
    default_detail = "This sign-in has ended. Sign in again."


class AddressNotAllowed(Forbidden):
    code = "ADDRESS_NOT_ALLOWED"
    default_detail = "Administration is not allowed from this address."


class PasswordNeeded(Forbidden):
    code = "FRESH_PASSWORD_NEEDED"
    default_detail = "This needs your password again."


class Gate:
    def __init__(
        self,
        settings: ServiceSettings,
        verifier: TokenVerifier,
        peers: Peers,
        database: Database,
        clock: Clock,
    ) -> None:
        self.verifier = verifier
        self._clock = clock
        self._admin_networks = settings.admin_networks
        self._limiting = settings.rate_limits
        self.policy = policy.Policy(peers.stub(PolicyServiceStub), clock)
        self._entitlement = peers.stub(EntitlementServiceStub)
        self._entitlements = TTLCache[UUID, entitlement_pb2.GetEntitlementsResponse](
            20_000, _ENTITLEMENTS_KEPT_SECONDS, timer=lambda: clock.now().timestamp()
        )
        self._streams: dict[asyncio.Timeout, Caller] = {}
        self._relays: dict[asyncio.Timeout, Caller] = {}
        self._draining = False
        self._large_bytes = 0
        self.limiter = RateLimiter(database, self.policy, self._tier_of, clock)
        self.pacer = Pacer(self.limiter.count_slowed)

    async def identify(self, rpc: Rpc, call: Call) -> None:
        if not rpc.access.public:
            call.caller = await self.verifier.caller(call.metadata.get("authorization", ""))
            if call.caller.sign_in_id:
                await self.policy.require_loaded()
            if fault := self._fault_of(call.caller):
                raise fault
        if not admits(rpc, call.caller):
            raise Forbidden
        if self._limiting:
            await self.limiter.check(rpc, call)
        if rpc.flag:
            entitlements = await self._entitlements_of(call.caller.user_id or _NO_USER)
            if rpc.flag not in entitlements.flags:
                raise NotFound("There is no such route.")

    async def pace(self, rpc: Rpc, user_id: UUID) -> None:
        """For a call that overlaps others of its user. It never allows less than the rate limit."""
        allowed_a_second = self.limiter.most_a_second(rpc)
        if self._limiting and not await self.pacer.wait_for_turn(user_id, allowed_a_second):
            raise TooManyAtOnce

    async def pace_refusal(self, call: Call) -> None:
        """Only the refusal waits, so others who call from the same address are not slowed."""
        source = call.caller.user_id or network_of(call.address)
        if self._limiting and source and not call.caller.service:
            await self.pacer.wait_for_turn(source)

    def check_admin(self, rpc: Rpc, call: Call) -> None:
        self.check_admin_address(call)
        age_seconds = self._clock.now().timestamp() - call.caller.password_given_at
        if rpc.access.fresh_password and age_seconds >= FRESH_PASSWORD_SECONDS:
            raise PasswordNeeded

    def check_admin_address(self, call: Call) -> None:
        if self._admin_networks and not (
            call.address
            and any(ipaddress.ip_address(call.address) in net for net in self._admin_networks)
        ):
            raise AddressNotAllowed

    @contextlib.contextmanager
    def room_for(self, size_bytes: int) -> Iterator[None]:
        """Bounds the memory that large requests hold while they are worked on."""
        if self._large_bytes and self._large_bytes + size_bytes > LARGE_REQUESTS_BYTES:
            raise Unavailable("This replica is busy with other large requests.")
        self._large_bytes += size_bytes
        try:
            yield
        finally:
            self._large_bytes -= size_bytes

    @contextlib.asynccontextmanager
    async def while_signed_in(self, caller: Caller) -> AsyncIterator[None]:
        """End the block, quietly, when the caller's token expires or is revoked."""
        if self._draining:
            # It was still being admitted when the others were ended, and would hold up the stop.
            raise Unavailable("This replica is stopping.")
        try:
            async with asyncio.timeout(None) as stream:
                self._streams[stream] = caller
                yield
        except TimeoutError:
            if not stream.expired():
                raise
        finally:
            self._streams.pop(stream, None)

    @contextlib.asynccontextmanager
    async def unless_revoked(self, caller: Caller) -> AsyncIterator[None]:
        """For work that ends by itself: it may outlast its token and finish in a drain."""
        try:
            async with asyncio.timeout(None) as relay:
                self._relays[relay] = caller
                yield
        except TimeoutError:
            if not relay.expired():
                raise
            raise TokenRevoked from None
        finally:
            self._relays.pop(relay, None)

    def end_streams(self, *, everyone: bool = False) -> None:
        for relay, caller in list(self._relays.items()):
            if caller.sign_in_id in self.policy.revoked:
                del self._relays[relay]
                relay.reschedule(0)
        self._draining |= everyone
        for stream, caller in list(self._streams.items()):
            if everyone or self._fault_of(caller):
                del self._streams[stream]
                stream.reschedule(0)

    async def keep_current(self) -> None:
        try:
            await self.policy.refresh()
        finally:
            self.end_streams()
        await self._clock.sleep(policy.REFRESH_SECONDS)

    def _fault_of(self, caller: Caller) -> type[Error] | None:
        if self._clock.now().timestamp() >= caller.expires_at:
            return TokenExpired
        return TokenRevoked if caller.sign_in_id in self.policy.revoked else None

    async def _tier_of(self, user_id: UUID) -> str:
        return (await self._entitlements_of(user_id)).tier

    async def _entitlements_of(self, user_id: UUID) -> entitlement_pb2.GetEntitlementsResponse:
        known = self._entitlements.get(user_id)
        if known is None:
            request = entitlement_pb2.GetEntitlementsRequest(user_id=str(user_id))
            known = await self._entitlement.GetEntitlements(request, timeout=2)
            self._entitlements[user_id] = known
        return known

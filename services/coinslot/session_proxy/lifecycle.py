"""What an app can do with a session. The worker does the slow parts; these only wait for it."""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from uuid import UUID

from coinslot.api.entitlement.v1.entitlement_pb2 import GetEntitlementsRequest
from coinslot.api.entitlement.v1.entitlement_pb2_grpc import EntitlementServiceStub
from coinslot.chassis.clock import Clock
from coinslot.chassis.errors import Error, Transient
from coinslot.session_proxy import errors
from coinslot.session_proxy.backend import LONG_TIMEOUT_SECONDS
from coinslot.session_proxy.billing import Billing
from coinslot.session_proxy.ledger import Ledger
from coinslot.session_proxy.metering import CreditWarning
from coinslot.session_proxy.session import CloseReason, Session, State
from coinslot.session_proxy.slots import Slots
from coinslot.session_proxy.store import Store

WARMUP_WAIT_SECONDS = LONG_TIMEOUT_SECONDS + 15
CLOSE_WAIT_SECONDS = 5
STATUS_WAIT_SECONDS = 1

_FIRST_POLL_SECONDS = 0.01
_LONGEST_POLL_SECONDS = 0.2


@dataclass(frozen=True, slots=True)
class Status:
    session: Session
    elapsed_milli: int
    remaining_milli: int
    jam_running: bool = False
    warning: CreditWarning = CreditWarning.NONE
    queue_position: int = 0


@dataclass(frozen=True)
class Lifecycle:
    store: Store
    slots: Slots
    billing: Billing
    ledger: Ledger
    entitlement: EntitlementServiceStub
    clock: Clock
    min_start_milli: int

    async def warm_up(self, user_id: UUID, extras: str) -> tuple[Session, int]:
        """The user's session once it is active or queued, and its place in the queue."""
        session = await self._rejoin(user_id) or await self._open(user_id, extras)
        # A failure is told once its slot is free, or else a quick retry would queue behind it.
        session = await self._wait(
            session, lambda s: s.state is State.ACTIVE or not s.holds_slot, WARMUP_WAIT_SECONDS
        )
        if session.state is State.WARMING:
            raise errors.BackendTimedOut("The warm-up is still under way.")
        session = await self._poll(session)
        if session.state is State.CLOSED:
            raise await self._why_not_warm(session)
        return session, await self.slots.queue_position(session)

    async def find(self, session_id: UUID, user_id: UUID | None) -> Session:
        """A user's own session; or, with no user, anyone's."""
        session = await self.store.get(session_id)
        if session is None or user_id not in (None, session.user_id):
            raise errors.SessionNotFound
        return session

    async def current(self, session_id: UUID, user_id: UUID) -> Session:
        """As `find`, but if it says active, then the session's GPU may be called."""
        return await self._checked(await self.find(session_id, user_id))

    async def require_active(self, session_id: UUID, user_id: UUID) -> None:
        """The backend serves closed sessions too, so this is all that stands before it."""
        session = await self.current(session_id, user_id)
        if session.state is not State.ACTIVE:
            raise errors.SessionNotActive(session.state, session.close_reason)

    async def status(self, session: Session) -> Status:
        session = await self._poll(session)
        if session.state is State.ACTIVE:
            session = await self.billing.refresh(session)
        if session.state is State.CLOSED:
            session = await self._wait(session, lambda s: s.settled, STATUS_WAIT_SECONDS)
        now = self.clock.now()
        elapsed, remaining = session.elapsed_milli(now), session.remaining_milli(now)
        if session.state is State.ACTIVE and session.meter:
            warning = session.warning_at(remaining, in_grace=session.grace_ends_at is not None)
            return Status(session, elapsed, remaining, session.meter.run.jam_running, warning)
        with suppress(Transient):
            remaining = await self.ledger.available_milli(session.user_id)
        position = await self.slots.queue_position(session)
        return Status(session, elapsed, remaining, queue_position=position)

    async def close(self, session: Session, extras: str = "") -> Session:
        """End the session, and return it once its charge is final."""
        session = await self.store.change(
            session.id, lambda s: s.closed(CloseReason.CLIENT, self.clock.now(), extras)
        )
        session = await self._wait(session, lambda s: s.settled, CLOSE_WAIT_SECONDS)
        if not session.settled:
            raise errors.ChargePending
        return session

    async def evict(self, user_id: UUID) -> None:
        """End the session of a user who may no longer have one."""
        if session := await self.store.open_session_of(user_id):
            await self.close(session)

    async def _rejoin(self, user_id: UUID) -> Session | None:
        session = await self.store.open_session_of(user_id)
        if session is None:
            return None
        session = await self._poll(await self._checked(session))
        if session.state is not State.CLOSED:
            return session
        # Its hold would count against the credit that the next session needs.
        await self._wait(session, lambda s: s.settled, CLOSE_WAIT_SECONDS)
        return None

    async def _open(self, user_id: UUID, extras: str) -> Session:
        balance = await self.ledger.balance(user_id)
        tier = await self.entitlement.GetEntitlements(GetEntitlementsRequest(user_id=str(user_id)))
        available, enforced = balance.available_milli, not tier.enforcement_off
        short = enforced and available < max(self.min_start_milli, 1)
        if short and not await self.slots.includes_time(user_id):
            raise errors.InsufficientCredits(self.min_start_milli, balance)
        return await self.slots.request(
            user_id, tier.priority, available, enforced=enforced, extras=extras
        )

    async def _why_not_warm(self, session: Session) -> Error:
        match session.close_reason:
            case CloseReason.BACKEND_ERROR:
                failure = (
                    errors.BackendTimedOut if session.warmup_timed_out else errors.BackendFailed
                )
                return failure(f"The warm-up of {session.id} failed.")
            case CloseReason.INSUFFICIENT_CREDITS:
                balance = await self.ledger.balance(session.user_id)
                return errors.InsufficientCredits(self.min_start_milli, balance)
        return errors.SessionNotActive(session.state, session.close_reason)

    async def _checked(self, session: Session) -> Session:
        # Ticks normally get here first, but not just after every replica was down.
        overdue = session.overdue(self.clock.now())
        return await self.billing.refresh(session) if overdue else session

    async def _poll(self, session: Session) -> Session:
        if session.polled(self.clock.now()) == session:
            return session
        return await self.store.change(session.id, lambda s: s.polled(self.clock.now()))

    async def _wait(
        self, session: Session, done: Callable[[Session], bool], seconds: float
    ) -> Session:
        """The session when it is `done`, or as it last stood. Any replica may be doing the work."""
        loop = asyncio.get_running_loop()
        deadline, pause = loop.time() + seconds, _FIRST_POLL_SECONDS
        while not done(session) and loop.time() < deadline:
            await self.clock.sleep(pause)
            pause = min(pause * 1.5, _LONGEST_POLL_SECONDS)
            session = await self.find(session.id, None)
        return session

"""What an app can do with a session. The worker does the slow steps, and a request waits for it."""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from uuid import UUID

from coinslot.api.entitlement.v1.entitlement_pb2 import GetEntitlementsRequest
from coinslot.api.entitlement.v1.entitlement_pb2_grpc import EntitlementServiceStub
from coinslot.chassis.clock import Clock
from coinslot.chassis.errors import Error, Transient
from coinslot.session_proxy.jam import errors
from coinslot.session_proxy.jam.backend import LONG_TIMEOUT_SECONDS
from coinslot.session_proxy.jam.ledger import LedgerClient
from coinslot.session_proxy.jam.metering import Metering
from coinslot.session_proxy.jam.rules import charging, queueing
from coinslot.session_proxy.jam.rules.credit import Credit, CreditWarning
from coinslot.session_proxy.jam.rules.session import CloseReason, Session, State
from coinslot.session_proxy.jam.slots import Slots
from coinslot.session_proxy.jam.store import SessionStore
from coinslot.session_proxy.jam.uptime import Uptime

WARMUP_WAIT_SECONDS = LONG_TIMEOUT_SECONDS + 15
CLOSE_WAIT_SECONDS = 5
STATUS_WAIT_SECONDS = 1

_FIRST_POLL_SECONDS = 0.01
_LONGEST_POLL_SECONDS = 0.2


@dataclass(frozen=True, slots=True)
class SessionStatus:
    session: Session
    elapsed_milli: int
    remaining_milli: int
    jam_running: bool = False
    warning: CreditWarning = CreditWarning.NONE
    queue_position: int = 0


@dataclass(frozen=True)
class Lifecycle:
    store: SessionStore
    slots: Slots
    metering: Metering
    uptime: Uptime
    ledger: LedgerClient
    entitlement: EntitlementServiceStub
    clock: Clock
    min_start_milli: int

    async def warm_up(self, user_id: UUID, extras: str) -> tuple[Session, int]:
        """The user's session once it is active or queued, and its place in the queue."""
        session = await self._rejoin(user_id) or await self._open(user_id, extras)
        # A failure is reported only once its slot is free, or a quick retry would have to queue.
        session = await self._wait(
            session, lambda s: s.state is State.ACTIVE or not s.holds_slot, WARMUP_WAIT_SECONDS
        )
        if session.state is State.WARMING:
            raise errors.BackendTimedOut("The warm-up is still under way.")
        session = await self._poll(session)
        if session.state is State.CLOSED:
            raise await self._warmup_error(session)
        return session, await self.slots.queue_position(session)

    async def find(self, session_id: UUID, user_id: UUID | None) -> Session:
        """A user's own session; or, with no user, anyone's."""
        session = await self.store.get(session_id)
        if session is None or user_id not in (None, session.user_id):
            raise errors.SessionNotFound
        return session

    async def current(self, session_id: UUID, user_id: UUID) -> Session:
        """As `find`, with deadlines applied: if the result is active, its GPU may be called."""
        with self.uptime.reading_for_app():
            session = await self.find(session_id, user_id)
        return await self.metering.refresh_if_overdue(session)

    async def require_active(self, session_id: UUID, user_id: UUID) -> Session:
        """The backend serves closed sessions too, so only this check refuses them."""
        session = await self.current(session_id, user_id)
        if session.state is not State.ACTIVE:
            raise errors.SessionNotActive(session.state, session.close_reason)
        return session

    async def status(self, session: Session) -> SessionStatus:
        session = await self._poll(session)
        if session.state is State.ACTIVE:
            session = await self.metering.refresh(session)
        if session.state is State.CLOSED:
            session = await self._wait(session, lambda s: s.settled, STATUS_WAIT_SECONDS)
        now = self.clock.now()
        elapsed = charging.elapsed_milli(session, now)
        remaining = charging.remaining_milli(session, now)
        if session.state is State.ACTIVE and session.meter:
            in_grace = session.credit.grace_ends_at is not None
            warning = charging.warning_at(session, remaining, in_grace=in_grace)
            return SessionStatus(
                session, elapsed, remaining, session.meter.run.jam_running, warning
            )
        with suppress(Transient):
            remaining = await self.ledger.available_milli(session.user_id)
        position = await self.slots.queue_position(session)
        return SessionStatus(session, elapsed, remaining, queue_position=position)

    async def close(self, session: Session, extras: str = "") -> Session:
        """End the session, and return it once its charge is final."""
        session = await self.store.change(
            session.id, lambda s: s.closed(CloseReason.CLIENT, self.clock.now(), extras)
        )
        session = await self._wait(session, lambda s: s.settled, CLOSE_WAIT_SECONDS)
        if not session.settled:
            raise errors.ChargePending
        return session

    async def close_session_of(self, user_id: UUID) -> None:
        """End the open session of a user who was suspended or deleted."""
        if session := await self.store.open_session_of(user_id):
            await self.close(session)

    async def _rejoin(self, user_id: UUID) -> Session | None:
        with self.uptime.reading_for_app():
            session = await self.store.open_session_of(user_id)
        if session is None:
            return None
        session = await self._poll(await self.metering.refresh_if_overdue(session))
        if session.state is not State.CLOSED:
            return session
        # Until the old session is settled, its hold counts against the credit for the new one.
        await self._wait(session, lambda s: s.settled, CLOSE_WAIT_SECONDS)
        return None

    async def _open(self, user_id: UUID, extras: str) -> Session:
        balance = await self.ledger.balance(user_id)
        tier = await self.entitlement.GetEntitlements(GetEntitlementsRequest(user_id=str(user_id)))
        available, enforced = balance.available_milli, not tier.enforcement_off
        short = enforced and available < max(self.min_start_milli, 1)
        if short and not await self.slots.includes_time(user_id):
            raise errors.InsufficientCredits(self.min_start_milli, balance)
        return await self.slots.request(user_id, tier.priority, Credit(available, enforced), extras)

    async def _warmup_error(self, session: Session) -> Error:
        match session.close_reason:
            case CloseReason.BACKEND_ERROR:
                timed_out = session.warmup.warmup_timed_out
                failure = errors.BackendTimedOut if timed_out else errors.BackendFailed
                return failure(f"The warm-up of {session.id} failed.")
            case CloseReason.INSUFFICIENT_CREDITS:
                balance = await self.ledger.balance(session.user_id)
                return errors.InsufficientCredits(self.min_start_milli, balance)
        return errors.SessionNotActive(session.state, session.close_reason)

    async def _poll(self, session: Session) -> Session:
        if queueing.polled(session, self.clock.now()) == session:
            return session
        return await self.store.change(session.id, lambda s: queueing.polled(s, self.clock.now()))

    async def _wait(
        self, session: Session, done: Callable[[Session], bool], seconds: float
    ) -> Session:
        """Poll the row until `done` or the time is up, since any replica may be doing the work."""
        loop = asyncio.get_running_loop()
        deadline, pause = loop.time() + seconds, _FIRST_POLL_SECONDS
        while not done(session) and loop.time() < deadline:
            await self.clock.sleep(pause)
            pause = min(pause * 1.5, _LONGEST_POLL_SECONDS)
            session = await self.find(session.id, None)
        return session

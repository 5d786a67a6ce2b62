"""Starts the GPU of a session that has a slot."""

import asyncio
import logging
from uuid import UUID

from coinslot.chassis.clock import Clock
from coinslot.chassis.errors import Transient
from coinslot.chassis.work.background import logging_failure
from coinslot.session_proxy.jam.backend import GpuBackend
from coinslot.session_proxy.jam.errors import BackendFailed, BackendTimedOut
from coinslot.session_proxy.jam.ledger import LedgerClient
from coinslot.session_proxy.jam.rules import queueing, warming
from coinslot.session_proxy.jam.rules.meter import Run
from coinslot.session_proxy.jam.rules.session import CloseReason, Session, State
from coinslot.session_proxy.jam.store import LEASE, SessionStore

log = logging.getLogger(__name__)

# A warm-up is attempted again only if its worker died, never because it failed.
MAX_ATTEMPTS = 3


class Warmup:
    def __init__(
        self,
        store: SessionStore,
        backend: GpuBackend,
        ledger: LedgerClient,
        clock: Clock,
        min_start_milli: int,
    ) -> None:
        self._store = store
        self._backend = backend
        self._ledger = ledger
        self._clock = clock
        self._min_start_milli = min_start_milli

    async def run(self, session: Session) -> None:
        if reason := await self._reason_to_close(session):
            await self._store.change(
                session.id, lambda s: warming.failed(s, reason, self._clock.now())
            )
            return
        session = await self._store.change(
            session.id, lambda s: warming.begun(s, self._clock.now())
        )
        if session.state is not State.WARMING:
            # Meanwhile the app has closed the session, or another replica has warmed it.
            return
        try:
            run, seconds, interrupted = await self._start_renewing_lease(session)
        except (BackendFailed, BackendTimedOut) as error:
            log.warning("warm-up failed", extra={"session_id": session.id, "cause": error.detail})
            now, slow = self._clock.now(), isinstance(error, BackendTimedOut)
            await self._store.change(
                session.id,
                lambda s: warming.failed(s, CloseReason.BACKEND_ERROR, now, timed_out=slow),
            )
        else:
            await self._store.change(
                session.id,
                lambda s: warming.succeeded(
                    s, run, seconds, self._clock.now(), interrupted=interrupted
                ),
            )

    async def _reason_to_close(self, session: Session) -> CloseReason | None:
        if session.warmup.warmup_attempts >= MAX_ATTEMPTS:
            return CloseReason.BACKEND_ERROR
        if not session.queue.waited or session.warmup.warmup_attempts or not session.needs_credit:
            return None
        try:
            available = await self._ledger.available_milli(session.user_id)
        except Transient:
            # Nobody can start without the ledger, so the session keeps its slot while it is polled.
            if queueing.abandoned(session, self._clock.now()):
                return CloseReason.IDLE
            raise
        return CloseReason.INSUFFICIENT_CREDITS if available < self._min_start_milli else None

    async def _start_renewing_lease(self, session: Session) -> tuple[Run, float, bool]:
        """A warm-up takes much longer than a lease, so the lease is renewed until it ends."""
        starting = asyncio.create_task(self._start(session))
        try:
            while not (await asyncio.wait([starting], timeout=LEASE.length.total_seconds() / 4))[0]:
                await self._renew_lease(session.id)
            return starting.result()
        finally:
            starting.cancel()

    async def _renew_lease(self, session_id: UUID) -> None:
        with logging_failure("renew_lease"):
            await self._store.change(session_id, lambda s: s.due(self._clock.now() + LEASE.length))

    async def _start(self, session: Session) -> tuple[Run, float, bool]:
        """The container's run, its warm-up's seconds, and whether a failure delayed the news."""
        # An earlier attempt may have started the GPU, and a second warm-up would count as activity.
        retrying = session.warmup.warmup_attempts > 1
        run = await self._backend.peek_with_retries(session.id) if retrying else None
        seconds, interrupted = 0.0, run is not None
        if run is None:
            seconds = await self._backend.warm_up(session.id, session.extras)
            try:
                run = await self._backend.peek(session.id)
            except Transient:
                run, interrupted = await self._backend.peek_with_retries(session.id), True
        if run is None or run.closed or not run.can_be_called(self._clock.now()):
            raise BackendFailed("the backend has no running container for the session")
        return run, seconds, interrupted

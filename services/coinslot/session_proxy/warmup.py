"""Starts the GPU of a session that has a slot."""

import asyncio
import logging
from uuid import UUID

from coinslot.chassis.clock import Clock
from coinslot.chassis.errors import Transient
from coinslot.chassis.work.background import logging_failure
from coinslot.session_proxy.backend import Backend
from coinslot.session_proxy.errors import BackendFailed, BackendTimedOut
from coinslot.session_proxy.ledger import Ledger
from coinslot.session_proxy.metering import Run
from coinslot.session_proxy.session import CloseReason, Session, State
from coinslot.session_proxy.store import LEASE, Store

log = logging.getLogger(__name__)

# Only a worker's death leads to another attempt.
MAX_ATTEMPTS = 3


class Warmup:
    def __init__(
        self, store: Store, backend: Backend, ledger: Ledger, clock: Clock, min_start_milli: int
    ) -> None:
        self._store = store
        self._backend = backend
        self._ledger = ledger
        self._clock = clock
        self._min_start_milli = min_start_milli

    async def run(self, session: Session) -> None:
        if reason := await self._reason_not_to(session):
            await self._store.change(session.id, lambda s: s.not_warmed(reason, self._clock.now()))
            return
        session = await self._store.change(session.id, lambda s: s.warmup_begun(self._clock.now()))
        if session.state is not State.WARMING:
            # Since it was claimed, its app has closed it or another replica has warmed it.
            return
        try:
            run, seconds = await self._while_leased(session)
        except (BackendFailed, BackendTimedOut) as error:
            log.warning("warm-up failed", extra={"session_id": session.id, "cause": error.detail})
            now, slow = self._clock.now(), isinstance(error, BackendTimedOut)
            await self._store.change(
                session.id, lambda s: s.not_warmed(CloseReason.BACKEND_ERROR, now, timed_out=slow)
            )
        else:
            await self._store.change(
                session.id, lambda s: s.warmed(run, seconds, self._clock.now())
            )

    async def _reason_not_to(self, session: Session) -> CloseReason | None:
        if session.warmup_attempts >= MAX_ATTEMPTS:
            return CloseReason.BACKEND_ERROR
        if not session.waited or session.warmup_attempts or not session.needs_credit:
            return None
        try:
            available = await self._ledger.available_milli(session.user_id)
        except Transient:
            # Nobody else can start either, so it keeps the slot for as long as its app polls.
            if session.abandoned(self._clock.now()):
                return CloseReason.IDLE
            raise
        return CloseReason.INSUFFICIENT_CREDITS if available < self._min_start_milli else None

    async def _while_leased(self, session: Session) -> tuple[Run, float]:
        """A warm-up outlasts its lease many times over, so renew that until the GPU is up."""
        starting = asyncio.create_task(self._start(session))
        try:
            while not (await asyncio.wait([starting], timeout=LEASE.total_seconds() / 4))[0]:
                await self._renew_lease(session.id)
            return starting.result()
        finally:
            starting.cancel()

    async def _renew_lease(self, session_id: UUID) -> None:
        with logging_failure("renew_lease"):
            await self._store.change(session_id, lambda s: s.due(self._clock.now() + LEASE))

    async def _start(self, session: Session) -> tuple[Run, float]:
        # A dead worker may have got this far, and warming a warm GPU is activity that costs money.
        run = (
            await self._backend.peek_patiently(session.id) if session.warmup_attempts > 1 else None
        )
        seconds = 0.0
        if run is None:
            seconds = await self._backend.warm_up(session.id, session.extras)
            run = await self._backend.peek_patiently(session.id)
        if run is None or run.closed or not run.can_be_called(self._clock.now()):
            raise BackendFailed("the backend has no running container for the session")
        return run, seconds

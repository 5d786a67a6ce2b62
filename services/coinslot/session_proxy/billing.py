"""Carries a session's use from the backend to the ledger: while it runs, and a last time."""

import logging
from datetime import timedelta

from coinslot.catalog import GPU_SECONDS
from coinslot.chassis.clock import Clock
from coinslot.chassis.errors import Transient
from coinslot.chassis.telemetry import metrics
from coinslot.chassis.work.background import logging_failure
from coinslot.session_proxy.backend import Backend
from coinslot.session_proxy.ledger import Ledger
from coinslot.session_proxy.metering import Run
from coinslot.session_proxy.session import Session, State
from coinslot.session_proxy.settings import Settings
from coinslot.session_proxy.slots import Slots
from coinslot.session_proxy.store import Store

log = logging.getLogger(__name__)

_unenforced = metrics.counter(
    "coinslot.billing.unenforced", "Work let through without the credit for it."
)


class Billing:
    def __init__(
        self,
        store: Store,
        slots: Slots,
        backend: Backend,
        ledger: Ledger,
        clock: Clock,
        settings: Settings,
    ) -> None:
        self._store = store
        self._slots = slots
        self._backend = backend
        self._ledger = ledger
        self._clock = clock
        self._interval = timedelta(seconds=settings.billing_tick_seconds)
        self._grace = timedelta(seconds=settings.grace_seconds)

    async def tick(self, session: Session) -> None:
        began = self._clock.now()
        await self.refresh(session)
        await self._store.change_among_others(session.id, lambda s: s.ticked(began, self._interval))

    async def refresh(self, session: Session) -> Session:
        """Bring an active session up to date, which may close it. It survives either outage."""
        session = await self._observe(session)
        if session.state is not State.ACTIVE:
            return session
        now = self._clock.now()
        reading = session.reading(now)
        with logging_failure("record_reading"):
            receipt = await self._ledger.record(session, reading)
            return await self._store.change_among_others(
                session.id, lambda s: s.billed(reading.sequence, receipt, now, self._grace)
            )
        return session

    async def settle(self, session: Session) -> None:
        """Finish a closed session. The slot goes first, so that it never waits for the ledger."""
        if session.holds_slot:
            session = await self._slots.release(session.id, *await self._hang_up(session))
        if not session.settled:
            reading = session.reading(self._clock.now())
            receipt = await self._ledger.record(session, reading)
            await self._store.change(session.id, lambda s: s.paid(receipt))
            if not session.enforced and receipt.charged_milli < reading.used_milli:
                _unenforced.add(1, {"unit": GPU_SECONDS})

    async def _observe(self, session: Session) -> Session:
        contended = session.may_be_idle(self._clock.now()) and await self._slots.contended(
            session.user_id
        )
        try:
            run = await self._backend.peek(session.id)
        except Transient as error:
            log.warning("peek failed", extra={"session_id": session.id, "cause": error.detail})
            return await self._store.change_among_others(
                session.id, lambda s: s.unseen(self._clock.now())
            )
        now = self._clock.now()
        return await self._store.change_among_others(
            session.id, lambda s: s.seen(run, now, contended=contended)
        )

    async def _hang_up(self, session: Session) -> list[Run]:
        """Close the session on the backend if it is safe to, and return what was seen of it.

        Only the backend knows the last activity, so an outage fails this step, and it is tried
        again. Once that has gone on too long, the charge stops at the last that we know of.
        """
        seen: list[Run | None] = []
        try:
            run = await self._backend.peek_patiently(session.id)
            seen.append(run)
            if run and not run.closed and run.can_be_called(self._clock.now()):
                await self._backend.close(session.id, session.close_reason or "", session.extras)
                # The close itself may have started a new container, and only a peek would tell.
                seen.append(await self._backend.peek_patiently(session.id))
        except Transient as error:
            if session.waits_for_backend(self._clock.now()):
                raise
            log.warning("close failed", extra={"session_id": session.id, "cause": error.detail})
        return [run for run in seen if run]

"""Reports a session's use from the backend to the ledger, at each tick and at the end."""

import logging
from collections.abc import Awaitable
from datetime import timedelta

from coinslot.catalog import GPU_SECONDS
from coinslot.chassis.clock import Clock
from coinslot.chassis.errors import Transient
from coinslot.chassis.telemetry import metrics
from coinslot.chassis.work.background import logging_failure
from coinslot.session_proxy.jam.backend import GpuBackend
from coinslot.session_proxy.jam.closer import Closer
from coinslot.session_proxy.jam.ledger import LedgerClient
from coinslot.session_proxy.jam.rules import charging, running
from coinslot.session_proxy.jam.rules.meter import Run
from coinslot.session_proxy.jam.rules.running import Peek
from coinslot.session_proxy.jam.rules.session import Session, State
from coinslot.session_proxy.jam.slots import Slots
from coinslot.session_proxy.jam.store import Rule, SessionStore
from coinslot.session_proxy.jam.uptime import Uptime
from coinslot.session_proxy.settings import Settings

log = logging.getLogger(__name__)

_unenforced = metrics.counter(
    "coinslot.billing.unenforced", "Work let through without the credit for it."
)


class Metering:
    def __init__(
        self,
        store: SessionStore,
        slots: Slots,
        backend: GpuBackend,
        closer: Closer,
        ledger: LedgerClient,
        uptime: Uptime,
        clock: Clock,
        settings: Settings,
    ) -> None:
        self._store = store
        self._slots = slots
        self._backend = backend
        self._closer = closer
        self._ledger = ledger
        self._uptime = uptime
        self._clock = clock
        self._interval = timedelta(seconds=settings.billing_tick_seconds)
        self._grace = timedelta(seconds=settings.grace_seconds)
        self._margin = timedelta(seconds=settings.ledger_outage_margin_seconds)

    def seconds_to_next_tick(self) -> float:
        now = self._clock.now()
        return (running.next_tick(now, self._interval) - now).total_seconds()

    async def tick(self, session: Session) -> None:
        began = self._clock.now()
        await self.refresh(session, then=lambda s: running.ticked(s, began, self._interval))

    async def refresh(self, session: Session, then: Rule = lambda s: s) -> Session:
        """Update an active session, which may close it. The backend or the ledger may be down.

        If the session stays active, `then` is applied in the last write, which saves one.
        """
        session = await self._observe(session)
        if session.state is not State.ACTIVE:
            return session
        now = self._clock.now()
        reading = charging.reading(session, now)
        with logging_failure("record_reading"):
            reply = await self._ledger.record(session, reading)
            return await self._store.change_in_batch(
                session.id,
                lambda s: then(charging.billed(s, reading.sequence, reply, now, self._grace)),
            )
        return await self._store.change_in_batch(
            session.id, lambda s: then(charging.not_billed(s, now, self._margin))
        )

    async def refresh_if_overdue(self, session: Session) -> Session:
        """Apply a deadline that has passed since the last tick."""
        now = self._clock.now()
        if running.overdue(session, now) or charging.beyond_known_credit(
            session, now, self._margin
        ):
            return await self.refresh(session)
        return session

    async def settle(self, session: Session) -> None:
        """Finish a closed session. Its slot is freed first, in case the ledger is down."""
        if session.holds_slot:
            session = await self._slots.release(session.id, await self._close_on_backend(session))
        if not session.settled:
            reading = charging.reading(session, self._clock.now())
            reply = await self._ledger.record(session, reading)
            await self._store.change(session.id, lambda s: charging.settled(s, reply))
            if not session.credit.enforced and reply.charged_milli < reading.used_milli:
                _unenforced.add(1, {"unit": GPU_SECONDS})

    async def _observe(self, session: Session) -> Session:
        contended = running.may_be_idle(session, self._clock.now()) and await self._slots.contended(
            session.user_id
        )
        try:
            peek = await self._as_peek(self._backend.peek(session.id))
        except Transient as error:
            log.warning("peek failed", extra={"session_id": session.id, "cause": error.detail})
            return await self._store.change_in_batch(
                session.id, lambda s: running.peek_failed(s, self._clock.now())
            )
        now = self._clock.now()
        return await self._store.change_in_batch(
            session.id, lambda s: running.peeked(s, peek, now, contended=contended)
        )

    async def _close_on_backend(self, session: Session) -> list[Peek]:
        """Make the first try at closing the session on the backend, and return the last peeks.

        Only the backend knows the last activity, so a failed peek fails this step, and it is tried
        again. After a minute, the charge stops at the last activity that a peek saw.
        """
        peeks: list[Peek] = []
        try:
            peeks.append(await self._as_peek(self._backend.peek_with_retries(session.id)))
            if await self._closer.try_once(session, peeks[0]):
                # The close itself may have started a new container, and only a peek would tell.
                peeks.append(await self._as_peek(self._backend.peek_with_retries(session.id)))
        except Transient as error:
            log.warning("peek failed", extra={"session_id": session.id, "cause": error.detail})
            if not peeks:
                await self._closer.try_once(session, None)
            if running.waits_for_backend(session, self._clock.now()):
                raise
        return peeks

    async def _as_peek(self, answer: Awaitable[Run | None]) -> Peek:
        asked_at = self._clock.now()
        return Peek(await answer, asked_at, await self._uptime.outages())

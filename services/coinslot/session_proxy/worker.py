"""Takes up each session that is due. No request has to live for a session to move on."""

from datetime import timedelta
from uuid import UUID

from coinslot.chassis.clock import Clock
from coinslot.chassis.telemetry import tracing
from coinslot.chassis.work.background import Background
from coinslot.chassis.work.wakeup import Wakeup
from coinslot.session_proxy.billing import Billing
from coinslot.session_proxy.session import Session, State
from coinslot.session_proxy.store import Store
from coinslot.session_proxy.warmup import Warmup

_CLAIM_BATCH = 500
_POLL_SECONDS = 0.25
_RETRY = timedelta(seconds=1)


class Worker:
    def __init__(
        self,
        store: Store,
        warmup: Warmup,
        billing: Billing,
        background: Background,
        clock: Clock,
        work: Wakeup,
    ) -> None:
        self._store = store
        self._background = background
        self._clock = clock
        self._work = work
        self._busy: set[UUID] = set()
        self._steps = {
            State.QUEUED: self._expire,
            State.WARMING: warmup.run,
            State.ACTIVE: billing.tick,
            State.CLOSED: billing.settle,
        }

    async def dispatch(self) -> None:
        """Give each due session a task of its own, so that one which hangs delays no other."""
        due = await self._store.claim_due(_CLAIM_BATCH, busy=tuple(self._busy))
        for session in due:
            self._busy.add(session.id)
            self._background.spawn(f"session.{session.state}", self._step(session))
        if len(due) < _CLAIM_BATCH:
            await self._work.wait(_POLL_SECONDS)

    async def _step(self, session: Session) -> None:
        attributes = {"session.id": str(session.id)}
        began = self._clock.now()
        try:
            traced = tracing.periodic_span if session.state is State.ACTIVE else tracing.span
            with traced(f"session.{session.state}", attributes=attributes):
                await self._steps[session.state](session)
        except Exception:
            await self._store.change(session.id, lambda s: s.due(began + _RETRY))
            raise
        finally:
            self._busy.discard(session.id)
            self._work.wake()

    async def _expire(self, session: Session) -> None:
        await self._store.change(session.id, lambda s: s.expired(self._clock.now()))
